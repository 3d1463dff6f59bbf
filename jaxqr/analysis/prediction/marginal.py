"""Marginal effects: how a covariate moves a count's quantile p + exp(eta), or a measurement's, over the rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.across_quantiles import square_root
from jaxqr.analysis.inference.degrees import with_bread
from jaxqr.analysis.inference.intervals import Intervals, t_inference
from jaxqr.analysis.inference.two_way import Error, combined
from jaxqr.analysis.prediction.covariates import bracket, compared_values, is_continuous, settable
from jaxqr.design import Design, Rows, build_rows
from jaxqr.errors import InputError, warn
from jaxqr.panel import lies_within
from jaxqr.support.checks import choice

RESULT_COLUMNS = ("quantile", "variable", "comparison", "estimate", "se", "lower", "upper", "p_value")
Comparison = tuple[str, Rows, Rows, Any]
"""A label, the rows before and after, and the size of the change."""


class Effect(NamedTuple):
    """An average effect at one quantile. Its variance is sources'sources + gradient' own gradient."""

    estimate: float
    sources: np.ndarray
    gradient: np.ndarray
    own: np.ndarray
    degrees_of: Callable[[np.ndarray], np.ndarray]
    """From some such gradients, as rows, to their meat's degrees of freedom."""


Average = Callable[[Any, Rows, Rows, Any], Iterator[Effect]]
"""A model's average effect of a comparison at each quantile, with its error by the given one-way intervals."""


def covariance_of(effects: Sequence[Effect]) -> np.ndarray:
    """Of several at one quantile."""
    sources, gradients = np.array([each.sources for each in effects]), np.array([each.gradient for each in effects])
    return sources @ sources.T + gradients @ effects[0].own @ gradients.T


def marginal_effects(
    intervals: Intervals,
    average: Average,
    variables: str | Sequence[str] | None,
    at: Mapping[str, Any] | None,
    confidence: float,
) -> pd.DataFrame:
    """One row for each quantile level, variable, comparison and combination of the values in `at`."""
    design = intervals.clusters.design
    names = design.covariates if variables is None else [variables] if isinstance(variables, str) else list(variables)
    if not names:
        raise InputError("The model has no covariate whose effect could be shown.")
    grid = settings_in(design, at)
    records, doubts = [], tuple[str, ...]()
    for values in product(*grid.values()):
        setting = dict(zip(grid, values, strict=True))
        frame, shown = design.frame.assign(**setting), {_heading(name): each for name, each in setting.items()}
        for name in names:
            for label, *change in _comparisons(design, frame, choice("variable", name, design.covariates)):
                doubts = doubts or change[0].doubts or change[1].doubts
                by_way = [average(way, *change) for way in intervals.ways]
                for position, (quantile, *effects) in enumerate(zip(intervals.quantiles, *by_way, strict=True)):
                    error = combined(intervals, list(map(_error_of, effects)))
                    noise: float = intervals.bread_noise(position, effects[0].gradient[None]).item()
                    degrees = with_bread(error.degrees, noise)
                    inference = t_inference(effects[0].estimate, error.variance, degrees, confidence)
                    records.append({"quantile": quantile, "variable": name, "comparison": label, **shown, **inference})
    warn(*doubts)
    return pd.DataFrame(records).sort_values("quantile", kind="stable", ignore_index=True)


def _error_of(effect: Effect) -> Error:
    return Error(max(covariance_of([effect]).item(), 0), effect.degrees_of(effect.gradient[None]).item())


def settings_in(design: Design, at: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    if not isinstance(at := {} if at is None else at, Mapping):
        raise InputError(f'at must give columns their values, as in {{"age": [20, 40]}}, not {at!r}.')
    return {choice("A column in at", name, settable(design)): _listed(each) for name, each in at.items()}


def _listed(values: Any) -> list[Any]:
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    if not listed:
        raise InputError("Each column in at needs at least one value.")
    return listed


def _heading(name: str) -> str:
    return f"at_{name}" if name in RESULT_COLUMNS else name


def _comparisons(design: Design, frame: pd.DataFrame, name: str) -> Iterator[Comparison]:
    """The slope of a continuous covariate; each value of a discrete one against its reference."""
    if is_continuous(design, name):
        yield "slope", *bracket(design, frame, name, 1e-6)
        return
    first, *others = compared_values(design, name)
    reference = build_rows(design, frame.assign(**{name: first}))
    for value in others:
        yield f"{value} vs {first}", reference, build_rows(design, frame.assign(**{name: value})), 1.0


def signed_rows(design: Design, before: Rows, after: Rows) -> list[tuple[Rows, int]]:
    """Rows whose quantiles, with these signs, add up to the change.

    A measurement's is linear, so it takes the rows' difference, in which a large intercept costs no digits.
    """
    if not design.is_measured:
        return [(before, -1), (after, 1)]
    pairs = zip(before.groupings, after.groupings, strict=True)
    groupings = tuple(replace(new, columns=new.columns - old.columns) for old, new in pairs)
    return [(Rows(after.index, after.fixed - before.fixed, after.offset - before.offset, groupings), 1)]


def sampling_of_levels(
    intervals: Intervals, slopes: Sequence[np.ndarray], covariances: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Where no clusters show how a factor's levels vary, its fitted covariance gives the sources of error."""
    design, units = intervals.clusters.design, intervals.clusters.units
    return [
        (each @ square_root(covariance)).ravel()
        for grouping, each, covariance in zip(design.groupings, slopes, covariances, strict=True)
        if not (intervals.robust and lies_within(grouping.codes, units.codes))
    ]
