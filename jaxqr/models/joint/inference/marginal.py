"""A joint fit's average quantile over the fitted rows, for subjects of typical spread, with its error."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.prediction.marginal import Effect, sampling_of_levels, signed_rows
from jaxqr.analysis.prediction.scales import with_slopes_in_eta
from jaxqr.design import Rows
from jaxqr.models.joint.fitting.parameters import in_user_units
from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.predictive import Predictive, padded_blocks


def average(
    predictive: Predictive, intervals: JointIntervals, before: Rows, after: Rows, change: Any
) -> Iterator[Effect]:
    """Each quantile's average effect over the draws of the effects, with its error.

    The effect is the weighted mean of the expected quantile over the rows `after`, less that over the rows `before`,
    over the `change` between them. The delta method takes its gradients in the curve and in the effects.
    """
    posterior, design, sandwich = intervals.posterior, intervals.posterior.design, intervals.sandwich
    share, working = design.weights / design.weights.sum() / change, sandwich.working if design.groupings else None
    sides = [
        (rows, sign * share * _moments(predictive, intervals, rows))
        for rows, sign in signed_rows(design, before, after)
    ]
    roots = list(map(np.matmul, posterior.basis.random, working.roots)) if working else []
    for position in range(len(posterior.quantiles)):
        by_row = np.zeros(len(share))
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
        sources, units = shared @ by_curve, len(sandwich.units.levels)
        if intervals.robust:
            sources[:units] += sandwich.scatter_of_mean(by_row)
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


def _moments(predictive: Predictive, intervals: JointIntervals, rows: Rows) -> np.ndarray:
    """(3, quantiles, rows): the means of the quantile, of its slope in the sampler's eta, and of a times that slope."""
    posterior, working, effects = intervals.posterior, intervals.sandwich.working, predictive.effects
    design, scaling = posterior.design, posterior.design.scaling
    if working and effects:  # A draw's effects in part mirror its coefficients, which are here at their mean.
        moves = working.following(predictive.draws.coefficients.mean(axis=0) - predictive.draws.coefficients)
        effects = [*map(np.add, effects, moves), effects[-1]]
    linear = rows.offset + in_user_units(design, posterior.basis, posterior.mean_curves[:, :-1]) @ rows.fixed.T
    means = np.empty((3, *linear.shape))
    for block in padded_blocks(np.arange(len(rows.offset))):
        shifts = predictive.by_row(rows, block, effects)[0][: None if effects else 1].astype(float)
        for position, loading in enumerate(scaling.unit * posterior.mean_curves[:, -1]):
            values, slopes = with_slopes_in_eta(design, linear[position, block] + loading * shifts, rows.index[block])
            parts = values, scaling.unit * slopes, scaling.unit * slopes * shifts
            means[:, position, block] = [each.mean(axis=0) for each in parts]
    return means
