"""Marginal effects on the count scale: how a covariate moves the quantile p + exp(eta), averaged over the rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.uncertainty import Uncertainty
from jaxqr.analysis.prediction.covariates import bracket, compared_values, is_continuous, settable
from jaxqr.analysis.prediction.linear import linear_mean
from jaxqr.analysis.prediction.quantiles import check_countable
from jaxqr.checks import choice
from jaxqr.design import Design, Rows, build_rows
from jaxqr.errors import InputError
from jaxqr.panel import lies_within

RESULT_COLUMNS = ("quantile", "variable", "comparison", "estimate", "se", "lower", "upper", "p_value")
Comparison = tuple[str, Rows, Rows, Any]
"""A label, the rows before and after, and the size of the change."""
Average = Callable[[Rows, Rows, Any], Iterator[tuple[float, float, float]]]
"""A model's average effect of a comparison: each level, the estimate and its variance."""


def marginal_effects(
    intervals: Intervals,
    average: Average,
    variables: str | Sequence[str] | None,
    at: Mapping[str, Any] | None,
    level: float,
) -> pd.DataFrame:
    """One row for each quantile level, variable, comparison and combination of the values in `at`."""
    design = intervals.clusters.design
    names = design.covariates if variables is None else [variables] if isinstance(variables, str) else list(variables)
    at = {} if at is None else at
    if not names:
        raise InputError("The model has no covariate whose effect could be shown.")
    if not isinstance(at, Mapping):
        raise InputError(f'at must give columns their values, as in {{"age": [20, 40]}}, not {at!r}.')
    grid = {choice("A column in at", name, settable(design)): _listed(each) for name, each in at.items()}
    records = []
    for values in product(*grid.values()):
        setting = dict(zip(grid, values, strict=True))
        frame, shown = design.frame.assign(**setting), {_heading(name): each for name, each in setting.items()}
        for name in names:
            for label, *change in _comparisons(design, frame, choice("variable", name, design.covariates)):
                for quantile, estimate, variance in average(*change):
                    inference = intervals.inference(estimate, variance, level)
                    records.append({"quantile": quantile, "variable": name, "comparison": label, **shown, **inference})
    return pd.DataFrame(records).sort_values("quantile", kind="stable", ignore_index=True)


def _listed(values: Any) -> list[Any]:
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    if not listed:
        raise InputError("Each column in at needs at least one value.")
    return listed


def _heading(name: str) -> str:
    return f"at_{name}" if name in RESULT_COLUMNS else name


def _comparisons(design: Design, frame: pd.DataFrame, name: str) -> Iterator[Comparison]:
    """The slope of a continuous covariate; each value of a discrete one against its first."""
    if is_continuous(design, name):
        yield "slope", *bracket(design, frame, name, 1e-6)
        return
    first, *others = compared_values(design, name)
    reference = build_rows(design, frame.assign(**{name: first}))
    for value in others:
        yield f"{value} vs {first}", reference, build_rows(design, frame.assign(**{name: value})), 1.0


def average(uncertainty: Uncertainty, before: Rows, after: Rows, change: Any) -> Iterator[tuple[float, float, float]]:
    """Each level with its average effect, and that effect's variance by the delta method."""
    posterior, weights = uncertainty.posterior, uncertainty.posterior.design.weights
    share = weights / weights.sum() / change
    sides = [
        (rows, sign * share * np.exp(check_countable(linear_mean(posterior, rows), rows.index)))
        for rows, sign in ((before, -1), (after, 1))
    ]
    for position, quantile in enumerate(posterior.quantiles):
        by_row = sides[0][1][position] + sides[1][1][position]
        gradient = sum(terms[position] @ rows.fixed for rows, terms in sides)
        slopes = [
            membership(old, sides[0][1][position]) @ old.columns + membership(new, sides[1][1][position]) @ new.columns
            for old, new in zip(before.groupings, after.groupings, strict=True)
        ]
        yield quantile, by_row.sum(), _variance(uncertainty, position, by_row, np.atleast_2d(gradient), slopes)


def _variance(
    uncertainty: Uncertainty, position: int, by_row: np.ndarray, gradient: np.ndarray, slopes: Sequence[np.ndarray]
) -> float:
    """Of a sum over the rows, as an estimate for the population that their subjects were drawn from.

    `gradient` is the sum's in beta, and `slopes` are its gradients in each factor's effects, (levels, effects).
    """
    posterior = uncertainty.posterior
    parts = [np.tensordot(draws[position], each, 2) for draws, each in zip(posterior.effect_draws, slopes, strict=True)]
    effect_part = np.sum(parts, axis=0).reshape(1, -1) if parts else None
    if uncertainty.robust:
        # Another sample of clusters changes the sum in two ways, which correlate: through beta, and by its own rows.
        (total,), _ = uncertainty.through_effects(position, gradient, effect_part)
        error_factors, unseen = uncertainty.split(position)
        sources = error_factors @ total
        sources[: len(uncertainty.clusters.units.levels)] += uncertainty.clusters.scatter_of_mean(by_row)
        variance = sources @ sources + total @ unseen @ total
    else:
        (variance,) = uncertainty.variance(position, gradient, effect_part)
    covariances = [posterior.covariances(factor)[position].mean(axis=(0, 1)) for factor in range(len(slopes))]
    return variance + sampling_of_levels(uncertainty, slopes, covariances)


def sampling_of_levels(intervals: Intervals, slopes: Sequence[np.ndarray], covariances: Sequence[np.ndarray]) -> float:
    """Where no clusters show how a factor's levels vary, its fitted covariance does."""
    design, units = intervals.clusters.design, intervals.clusters.units
    return sum(
        np.sum(each @ covariance * each)
        for grouping, each, covariance in zip(design.groupings, slopes, covariances, strict=True)
        if not (intervals.robust and lies_within(grouping.codes, units.codes))
    )
