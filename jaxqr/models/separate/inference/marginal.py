"""The paper's model's average quantile over the fitted rows, with its error."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.prediction.marginal import Averaged, Effect, sampling_of_levels
from jaxqr.analysis.prediction.scales import with_slopes_in_eta
from jaxqr.design import Rows
from jaxqr.models.separate.inference.intervals import SeparateIntervals
from jaxqr.models.separate.inference.linear import linear_mean


class _Side(NamedTuple):
    """One version of the fitted rows, and what it adds to the sum. The arrays are (quantiles, rows)."""

    rows: Rows
    values: np.ndarray
    derivatives: np.ndarray
    """The derivative of each value in its eta."""

    def effect_slopes(self, p_index: int) -> list[np.ndarray]:
        """The gradient of the values' sum in each factor's effects, (levels, effects)."""
        return [membership(each, self.derivatives[p_index]) @ each.columns for each in self.rows.groupings]


def average(intervals: SeparateIntervals, averaged: Averaged) -> Iterator[Effect]:
    """The average at each quantile level, with its error by the delta method."""
    posterior = intervals.posterior
    sides = []
    for rows, share in averaged.sides:
        linear = linear_mean(posterior, rows)
        to_scale = with_slopes_in_eta(posterior.design, averaged.scale, linear.copy)
        values, derivatives = to_scale(linear, rows.index)
        sides.append(_Side(rows, share * values, share * derivatives))
    for p_index in range(len(posterior.quantiles)):
        by_row = np.sum([side.values[p_index] for side in sides], axis=0)
        gradient = sum(side.derivatives[p_index] @ side.rows.fixed for side in sides)
        by_side = [side.effect_slopes(p_index) for side in sides]
        slopes = [np.sum(of_factor, axis=0) for of_factor in zip(*by_side, strict=True)]
        yield _with_error(intervals, p_index, by_row, averaged.weights, np.atleast_2d(gradient), slopes)


def _with_error(
    intervals: SeparateIntervals,
    p_index: int,
    by_row: np.ndarray,
    weights: np.ndarray,
    gradient: np.ndarray,
    slopes: Sequence[np.ndarray],
) -> Effect:
    """A sum over the rows, as an estimate for the population that their subjects were drawn from.

    `gradient` is the sum's in beta, and `slopes` are its gradients in each factor's effects, (levels, effects).
    """
    posterior = intervals.posterior
    parts = [np.tensordot(draws[p_index], each, 2) for draws, each in zip(posterior.effect_draws, slopes, strict=True)]
    effect_part = np.sum(parts, axis=0).reshape(1, -1) if parts else None
    (total,), (leftover,) = intervals.through_effects(p_index, gradient, effect_part)
    error_sources, from_model = intervals.split(p_index)
    sources = leftover
    if intervals.robust:
        sources = error_sources @ total
        # Another sample of clusters changes the sum in two ways, which correlate: through beta, and by its own rows.
        sources[: len(intervals.clusters.units.levels)] += intervals.clusters.scatter_of_mean(by_row, weights)
    covariances = [posterior.covariances(factor)[p_index].mean(axis=(0, 1)) for factor in range(len(slopes))]
    sources = np.concatenate([sources, *sampling_of_levels(intervals, slopes, covariances)])
    return Effect(by_row.sum(), sources, total, from_model, partial(intervals.meat_degrees, p_index))
