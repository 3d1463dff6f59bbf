"""A joint fit's average of p + exp(eta) over the fitted rows, for subjects of typical spread, with its error."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.joint.mixing import Mixer, padded_blocks
from jaxqr.analysis.joint.quantiles import known_effects, location_errors
from jaxqr.analysis.joint.sandwich import JointIntervals
from jaxqr.analysis.prediction.marginal import sampling_of_levels
from jaxqr.analysis.prediction.quantiles import check_countable
from jaxqr.design import Rows


def average(
    mixer: Mixer, intervals: JointIntervals, before: Rows, after: Rows, change: Any
) -> Iterator[tuple[float, float, float]]:
    """Each level with its average effect over the draws of the effects, and that effect's variance.

    The effect is the weighted mean of E[exp(eta)] over the rows `after`, less that over the rows `before`, over the
    `change` between them. The delta method takes its gradients in the level's curve, in the location, which moves the
    effects by -K, and in the effects themselves.
    """
    posterior, design = mixer.posterior, mixer.posterior.design
    share = design.weights / design.weights.sum() / change
    sides = [(rows, *_moments(mixer, intervals, rows), sign * share) for rows, sign in ((before, -1), (after, 1))]
    roots = [transform @ root for transform, root in zip(posterior.basis.random, posterior.mean_roots, strict=False)]
    covariances = [root @ root.T for root in roots]
    for position, place in enumerate(posterior.places):
        loading, width = posterior.mean_curves[place, -1], len(design.terms) + 1
        by_row, by_curve, by_location = np.zeros(len(share)), np.zeros(width), np.zeros(width - 1)
        by_effect = [np.zeros((len(each.levels), len(each.terms))) for each in design.groupings]
        for rows, means, absorbed, weight in sides:
            terms, with_shift = means[:, position] * weight
            by_row += terms
            by_curve += np.append(terms @ rows.fixed @ posterior.basis.fixed, with_shift.sum())
            by_location -= loading * terms @ absorbed
            for gradient, grouping in zip(by_effect, rows.groupings, strict=True):
                gradient += loading * membership(grouping, terms) @ grouping.columns
        shared, own = intervals.curve_errors(place)
        sources = shared @ by_curve + location_errors(intervals) @ by_location
        if intervals.robust:
            sources[: len(intervals.clusters.units.levels)] += intervals.clusters.scatter_of_mean(by_row)
        variance = sources @ sources + by_curve @ own @ by_curve
        variance += sampling_of_levels(intervals, by_effect, covariances)
        yield posterior.quantiles[position], np.sum(by_row), variance


def _moments(mixer: Mixer, intervals: JointIntervals, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The means of exp(eta) and of a exp(eta), (2, quantiles, rows), and SK."""
    posterior, count = mixer.posterior, len(rows.offset)
    curves, fixed = posterior.mean_curves[posterior.places], rows.fixed @ posterior.basis.fixed
    means, absorbed = np.empty((2, len(curves), count)), np.empty_like(fixed)
    for block in padded_blocks(np.arange(count)):
        absorbed[block], shifts, _ = known_effects(mixer, intervals, rows, block)
        for position, curve in enumerate(curves):
            linear = rows.offset[block] + fixed[block] @ curve[:-1] + curve[-1] * shifts
            values = np.exp(check_countable(linear, rows.index[block]))
            means[:, position, block] = values.mean(axis=0), (values * shifts).mean(axis=0)
    return means, absorbed
