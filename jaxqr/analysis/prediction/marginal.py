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
from jaxqr.analysis.prediction.averaged_rows import heading_for, rows_over, settings_in
from jaxqr.analysis.prediction.covariates import bracket, compared_values, is_continuous
from jaxqr.analysis.prediction.scales import own_scale, transformation_to
from jaxqr.design import Design, Rows, build_rows
from jaxqr.errors import InputError, warn
from jaxqr.panel import is_nested_in
from jaxqr.support.checks import choice

RESULT_COLUMNS = ("quantile", "variable", "comparison", "estimate", "se", "lower", "upper", "p_value")


class Comparison(NamedTuple):
    """The fitted rows before and after a change in one covariate."""

    label: str
    before: Rows
    after: Rows
    change: Any
    """The size of the change: one number, or one for each row."""


class Effect(NamedTuple):
    """An average effect at one quantile. Its variance is sources'sources + gradient' own gradient."""

    estimate: float
    sources: np.ndarray
    gradient: np.ndarray
    own: np.ndarray
    degrees_of: Callable[[np.ndarray], np.ndarray]
    """A function from such gradients, as rows, to the degrees of freedom of their meat."""


class Averaged(NamedTuple):
    """A sum of quantiles over some versions of the fitted rows."""

    sides: list[tuple[Rows, np.ndarray]]
    """Each version of the rows, with what their quantiles are multiplied by."""
    weights: np.ndarray
    """The fitted rows' weights in the population that is averaged over."""
    scale: str

    @classmethod
    def of_rows(cls, design: Design, rows: Rows, scale: str) -> "Averaged":
        """The mean of these rows' quantiles."""
        return cls([(rows, design.weights / design.weights.sum())], design.weights, scale)

    @classmethod
    def of_change(
        cls, design: Design, before: Rows, after: Rows, change: Any, weights: np.ndarray, scale: str
    ) -> "Averaged":
        """The mean of the quantile `after` less that `before`, over the size of the `change` between them."""
        share = weights / weights.sum() / change
        if not design.is_measured or transformation_to(design, scale):
            return cls([(before, -share), (after, share)], weights, scale)
        # The quantile is linear, so it takes the rows' difference, in which a large intercept costs no digits.
        pairs = zip(before.groupings, after.groupings, strict=True)
        groupings = tuple(replace(new, columns=new.columns - old.columns) for old, new in pairs)
        difference = Rows(after.index, after.fixed - before.fixed, after.offset - before.offset, groupings)
        return cls([(difference, share)], weights, scale)


Average = Callable[[Any, Averaged], Iterator[Effect]]
"""A model's function that gives an `Averaged` sum at each quantile, with its error by the given one-way intervals."""


def covariance_of(effects: Sequence[Effect]) -> np.ndarray:
    """The covariance of several effects at one quantile."""
    sources = np.array([each.sources for each in effects])
    gradients = np.array([each.gradient for each in effects])
    return sources @ sources.T + gradients @ effects[0].own @ gradients.T


def marginal_effects(
    intervals: Intervals,
    average: Average,
    variables: str | Sequence[str] | None,
    at: Mapping[str, Any] | None,
    over: Any,
    confidence: float,
) -> pd.DataFrame:
    """Tabulate the effects, by quantile level, variable, comparison and combination of the values in `at`."""
    design = intervals.clusters.design
    if variables is None:
        variables = design.covariates
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names:
        raise InputError("The model has no covariate whose effect could be shown.")
    grid = settings_in(design, at)
    weights = design.weights * rows_over(design, over)
    records = []
    doubts: tuple[str, ...] = ()
    for values in product(*grid.values()):
        setting = dict(zip(grid, values, strict=True))
        frame = design.frame.assign(**setting)
        shown = {heading_for(name, "at", RESULT_COLUMNS): each for name, each in setting.items()}
        for name in names:
            covariate = choice("variable", name, design.covariates)
            for label, before, after, change in _comparisons(design, frame, covariate):
                doubts = doubts or before.doubts or after.doubts
                averaged = Averaged.of_change(design, before, after, change, weights, own_scale(design))
                inferences = _inferences(intervals, average, averaged, confidence)
                for quantile, inference in zip(intervals.quantiles, inferences, strict=True):
                    records.append({"quantile": quantile, "variable": name, "comparison": label, **shown, **inference})
    warn(*doubts)
    table = pd.DataFrame(records).sort_values("quantile", kind="stable", ignore_index=True)
    table.attrs = {"interval": intervals.description, "level": confidence}
    return table


def _inferences(
    intervals: Intervals, average: Average, averaged: Averaged, confidence: float
) -> Iterator[dict[str, Any]]:
    """Yield an averaged effect's estimate, error, interval and p-value at each quantile."""
    by_way = [average(way, averaged) for way in intervals.ways]
    for p_index, effects in enumerate(zip(*by_way, strict=True)):
        effect = effects[0]  # The ways differ only in their errors.
        error = combined(intervals, [_error_of(each) for each in effects])
        noise: float = intervals.bread_noise(p_index, effect.gradient[None]).item()
        yield t_inference(effect.estimate, error.variance, with_bread(error.degrees, noise), confidence)


def _error_of(effect: Effect) -> Error:
    variance = max(covariance_of([effect]).item(), 0)
    return Error(variance, effect.degrees_of(effect.gradient[None]).item())


def _comparisons(design: Design, frame: pd.DataFrame, name: str) -> Iterator[Comparison]:
    """The slope of a continuous covariate; each value of a discrete one against its reference."""
    if is_continuous(design, name):
        before, after, gap = bracket(design, frame, name, 1e-6)
        yield Comparison("slope", before, after, gap)
        return
    first, *others = compared_values(design, name)
    reference = build_rows(design, frame.assign(**{name: first}))
    for value in others:
        after = build_rows(design, frame.assign(**{name: value}))
        yield Comparison(f"{value} vs {first}", reference, after, 1.0)


def sampling_of_levels(
    intervals: Intervals, slopes: Sequence[np.ndarray], covariances: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The sources of error from sampling a factor's levels, where no clusters show it: by its fitted covariance."""
    design = intervals.clusters.design
    units = intervals.clusters.units
    sources = []
    for grouping, slope, covariance in zip(design.groupings, slopes, covariances, strict=True):
        clusters_show_it = intervals.robust and is_nested_in(grouping.codes, units.codes)
        if not clusters_show_it:
            sources.append((slope @ square_root(covariance)).ravel())
    return sources
