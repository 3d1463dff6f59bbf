"""A joint fit's average quantile over the fitted rows, for subjects of typical spread, with its error."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.prediction.marginal import Averaged, Effect, sampling_of_levels
from jaxqr.analysis.prediction.scales import with_slopes_in_eta
from jaxqr.design import Rows
from jaxqr.models.joint.fitting.parameters import in_user_units
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.predictive import Predictive


def average(predictive: Predictive, intervals: JointIntervals, averaged: Averaged) -> Iterator[Effect]:
    """Each quantile's, as a mean over the draws of the effects, with its error.

    The delta method takes its gradients in the curve and in the effects.
    """
    posterior = intervals.posterior
    design = intervals.posterior.design
    sandwich = intervals.sandwich
    working = sandwich.working if design.groupings else None
    sides = [(rows, share * _moments(predictive, intervals, rows, averaged.scale)) for rows, share in averaged.sides]
    roots = list(map(np.matmul, posterior.basis.random, working.roots)) if working else []
    for position in range(len(posterior.quantiles)):
        by_row = np.zeros(len(design.y))
        by_curve = np.zeros(len(design.terms) + 1)
        loading = posterior.mean_curves[position, -1]
        by_effect = [np.zeros((len(each.levels), len(each.terms))) for each in design.groupings]
        for rows, moments in sides:
            values, terms, with_shift = moments[:, position]
            by_row += values
            by_curve += np.append(terms @ rows.fixed @ posterior.basis.fixed, with_shift.sum())
            for gradient, grouping in zip(by_effect, rows.groupings, strict=True):
                gradient += loading * membership(grouping, terms) @ grouping.columns
        shared, own = intervals.curve_errors(position)
        sources = shared @ by_curve
        units = len(sandwich.units.levels)
        if intervals.robust:
            sources[:units] += sandwich.scatter_of_mean(by_row, averaged.weights)
        if intervals.robust and working:
            added, others = sandwich.through_effects(
                np.concatenate([(a @ b).T.ravel() for a, b in zip(by_effect, roots, strict=True)])[:, None]
            )
            sources[:units] += sandwich.scatter(added)[:, 0]
            sources[-len(others) :] += others[:, 0]
        elif working:
            draws = zip(posterior.effect_draws, by_effect, posterior.basis.random, strict=False)
            moves = sum(np.tensordot(each, (gradient @ transform).T, 2).ravel() for each, gradient, transform in draws)
            sources += (moves - np.mean(moves)) / np.sqrt(len(sources))
        of_levels = sampling_of_levels(intervals, by_effect, [each @ each.T for each in roots])
        degrees_of = partial(intervals.curve_degrees, position)
        yield Effect(by_row.sum(), np.concatenate([sources, *of_levels]), np.asarray(by_curve), own, degrees_of)


def _moments(predictive: Predictive, intervals: JointIntervals, rows: Rows, scale: str) -> np.ndarray:
    """(3, quantiles, rows): the means of the quantile, of its slope in the sampler's eta, and of a times that slope."""
    posterior = intervals.posterior
    working = intervals.sandwich.working
    effects = predictive.effects
    design = posterior.design
    scaling = posterior.design.scaling
    if working and effects:  # A draw's effects in part mirror its coefficients, which are here at their mean.
        moves = working.following(predictive.draws.coefficients.mean(axis=0) - predictive.draws.coefficients)
        effects = [*map(np.add, effects, moves), effects[-1]]
    linear = rows.offset + in_user_units(design, posterior.basis, posterior.mean_curves[:, :-1]) @ rows.fixed.T
    loadings = scaling.unit * posterior.mean_curves[:, -1]
    blocks = list(padded_blocks(np.arange(len(rows.offset))))

    def shifts_of(block: np.ndarray) -> np.ndarray:
        return predictive.by_row(rows, block, effects)[0][: None if effects else 1].astype(float)

    def span() -> np.ndarray:
        extremes = [np.quantile(shifts_of(each), [0, 1], axis=0) for each in blocks]
        return linear[:, None, np.concatenate(blocks)] + loadings[:, None, None] * np.hstack(extremes)

    in_eta = with_slopes_in_eta(design, scale, span)
    means = np.empty((3, *linear.shape))
    for block in blocks:
        shifts = shifts_of(block)
        for position, loading in enumerate(loadings):
            values, slopes = in_eta(linear[position, block] + loading * shifts, rows.index[block])
            parts = values, scaling.unit * slopes, scaling.unit * slopes * shifts
            means[:, position, block] = [each.mean(axis=0) for each in parts]
    return means
