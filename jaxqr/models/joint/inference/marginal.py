"""A joint fit's average quantile over the fitted rows, for subjects of typical spread, with its error.

The average is a mean over the draws of the effects. Its error comes from the delta method, with its gradients in the
curve and in the effects.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.prediction.marginal import Averaged, Effect, sampling_of_levels
from jaxqr.analysis.prediction.scales import with_slopes_in_eta
from jaxqr.design import Rows
from jaxqr.models.joint.fitting.parameters import coefficient_estimates
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.predictive import Predictive


class _Linearised(NamedTuple):
    """An average at one quantile, with its gradients."""

    by_row: np.ndarray
    """Each fitted row's part of the average."""
    in_curve: np.ndarray
    in_effects: list[np.ndarray]
    """For each factor, (levels, effects), on its random columns as the user gave them."""


def average(predictive: Predictive, intervals: JointIntervals, averaged: Averaged) -> Iterator[Effect]:
    """Yield the average at each quantile, with its error."""
    posterior = intervals.posterior
    sides = [(rows, share * _moments(predictive, intervals, rows, averaged.scale)) for rows, share in averaged.sides]
    roots = intervals.working.user_roots if intervals.working else []
    effect_covariances = [root @ root.T for root in roots]
    for p_index in range(len(posterior.quantiles)):
        linearised = _linearise(posterior, p_index, sides)
        shared, own = intervals.curve_errors(p_index)
        sources = shared @ linearised.in_curve
        if intervals.robust:
            _add_robust_sources(sources, intervals, linearised, averaged.weights)
        elif roots:
            sources += _scatter_of_effects(posterior, linearised) / np.sqrt(len(sources))
        of_levels = sampling_of_levels(intervals, linearised.in_effects, effect_covariances)
        yield Effect(
            estimate=linearised.by_row.sum(),
            sources=np.concatenate([sources, *of_levels]),
            gradient=linearised.in_curve,
            own=own,
            degrees_of=partial(intervals.curve_degrees, p_index),
        )


def _linearise(posterior: JointPosterior, p_index: int, sides: list[tuple[Rows, np.ndarray]]) -> _Linearised:
    """Add up the `sides`: each version of the rows, with its `_moments` times its share."""
    design = posterior.design
    loading = posterior.loadings[p_index]
    by_row = np.zeros(len(design.y))
    in_curve = np.zeros(len(design.terms) + 1)
    in_effects = [np.zeros((len(each.levels), len(each.terms))) for each in design.groupings]
    for rows, moments in sides:
        values, slopes, slopes_times_a = moments[:, p_index]
        by_row += values
        in_curve += np.append(slopes @ rows.fixed @ posterior.basis.fixed, slopes_times_a.sum())
        for gradient, grouping in zip(in_effects, rows.groupings, strict=True):
            gradient += loading * membership(grouping, slopes) @ grouping.columns
    return _Linearised(by_row, in_curve, in_effects)


def _add_robust_sources(
    sources: np.ndarray, intervals: JointIntervals, linearised: _Linearised, weights: np.ndarray
) -> None:
    """Add to the curve's `sources` what each unit does by its own rows in the average, and by moving the effects."""
    sandwich = intervals.sandwich
    units = len(sandwich.units.levels)
    sources[:units] += sandwich.scatter_of_mean(linearised.by_row, weights)
    if sandwich.propagation is None or not linearised.in_effects:
        return
    by_factor = zip(linearised.in_effects, sandwich.propagation.working.user_roots, strict=True)
    in_standardised = np.concatenate([(gradient @ root).T.ravel() for gradient, root in by_factor])
    pulls, unowned = sandwich.propagation.errors(in_standardised[:, None])
    sources[:units] += sandwich.scatter(pulls)[:, 0]
    sources[-len(unowned) :] += unowned[:, 0]  # The curve's sources end with these same ones.


def _scatter_of_effects(posterior: JointPosterior, linearised: _Linearised) -> np.ndarray:
    """How far each draw's effects move the average from its mean."""
    moves = np.zeros(posterior.kept)
    for at, gradient in enumerate(linearised.in_effects):
        standardised = gradient @ posterior.basis.random[at]
        moves += np.tensordot(posterior.effect_draws[at], standardised.T, 2).ravel()
    return moves - np.mean(moves)


def _moments(predictive: Predictive, intervals: JointIntervals, rows: Rows, scale: str) -> np.ndarray:
    """Three means over the draws, (3, quantiles, rows): a row's quantile, its slope in eta, and that slope times a.

    Here eta is standardised, and a is the row's random part.
    """
    posterior = intervals.posterior
    design = posterior.design
    unit = design.scaling.unit
    effects = predictive.effects
    if intervals.working and effects:
        # A draw's effects in part mirror its coefficients, which are here at their mean. So the effects follow.
        coefficients = predictive.draws.coefficients
        moves = intervals.working.moved_effects(coefficients.mean(axis=0) - coefficients)
        *of_factors, spreads = effects
        effects = [*map(np.add, of_factors, moves), spreads]
    typical = rows.offset + coefficient_estimates(design, posterior) @ rows.fixed.T
    loadings = unit * posterior.loadings
    blocks = list(padded_blocks(np.arange(len(rows.offset))))

    def random_parts(block: np.ndarray) -> np.ndarray:
        a = predictive.by_row(rows, block, effects).shifts.astype(float)
        return a if effects else a[:1]  # Without effects, all draws are alike.

    def extreme_etas() -> np.ndarray:
        extremes = [np.quantile(random_parts(each), [0, 1], axis=0) for each in blocks]
        return typical[:, None, np.concatenate(blocks)] + loadings[:, None, None] * np.hstack(extremes)

    values_and_slopes = with_slopes_in_eta(design, scale, extreme_etas)
    means = np.empty((3, *typical.shape))
    for block in blocks:
        a = random_parts(block)
        for p_index, loading in enumerate(loadings):
            values, slopes = values_and_slopes(typical[p_index, block] + loading * a, rows.index[block])
            slopes = unit * slopes
            means[:, p_index, block] = [each.mean(axis=0) for each in (values, slopes, slopes * a)]
    return means
