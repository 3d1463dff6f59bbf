"""A joint fit's predicted quantiles, and intervals for them.

A row whose effects are all zero gets its level's own curve. Any other gets the quantile of its mixture over them.
"""

from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.joint.mixing import Mixer, is_known, is_unknown, lattice, padded_blocks
from jaxqr.analysis.joint.sandwich import JointIntervals
from jaxqr.analysis.prediction.quantiles import UNSEEN, check_countable, interval_table
from jaxqr.checks import choice, probability
from jaxqr.design import Rows
from jaxqr.joint.distribution import stretch
from jaxqr.joint.grid import MIDDLE, SHARES, SIZE
from jaxqr.joint.mixture import jittered_quantiles, quantile_gradient
from jaxqr.runner.compiling import call


def linear_quantiles(mixer: Mixer, rows: Rows, unseen: str) -> np.ndarray:
    """log(Q - p), (quantiles, rows)."""
    posterior, levels = mixer.posterior, np.array(mixer.posterior.quantiles)[:, None]
    linear = rows.offset + posterior.mean_curves[posterior.places, :-1] @ (rows.fixed @ posterior.basis.fixed).T
    for block in padded_blocks(np.flatnonzero(is_known(rows) | _is_integrated(rows, unseen))):
        jittered = call(jittered_quantiles, mixer.mixture(rows, block, unseen), levels * np.ones(len(block)))
        # The search ends at the largest count, so not even the linear scale can say what lies beyond.
        linear[:, block] = check_countable(np.log(np.maximum(jittered - levels, 1e-300)), rows.index[block])
    return linear


def predict_interval(
    mixer: Mixer, intervals: JointIntervals, rows: Rows, scale: str, unseen: str, level: float
) -> pd.DataFrame:
    """A subject's interval is for that subject's own quantile, and the population's for the population's."""
    posterior, integrated = mixer.posterior, _is_integrated(rows, unseen)
    estimate = linear_quantiles(mixer, rows, unseen)
    # Each interval is a centre, a variance from the curves, and how far the effects' draws reach below and above it.
    centre, (variance, below, above) = estimate.copy(), np.zeros((3, *estimate.shape))
    core, ends = intervals.core.T @ intervals.core, [(1 - probability("level", level)) / 2, 0.5, (1 + level) / 2]
    for position, place in enumerate(posterior.places):
        shared, own = intervals.curve_errors(place)
        both = np.hstack([shared, location_errors(intervals)])
        covariance = both.T @ both
        covariance[: len(own), : len(own)] += own
        for block in padded_blocks(np.flatnonzero(~integrated)):
            draws, variance[position, block] = _subject(mixer, intervals, rows, block, place, covariance)
            low, centre[position, block], high = np.quantile(draws, ends, axis=0)
            below[position, block], above[position, block] = (
                low - centre[position, block],
                high - centre[position, block],
            )
        for block in padded_blocks(np.flatnonzero(integrated)):
            fixed, linear = rows.fixed[block] @ posterior.basis.fixed, estimate[position, block]
            variance[position, block] = _population(
                mixer, intervals, rows, block, posterior.levels[place], linear, core
            )
            variance[position, block] += np.sum(fixed @ own[:-1, :-1] * fixed, axis=1)
    reach = intervals.bounds(0, variance, level)[1]
    lower, upper = centre - np.hypot(reach, below), centre + np.hypot(reach, above)
    return interval_table(
        intervals, rows, (estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)), scale, level
    )


def _is_integrated(rows: Rows, unseen: str) -> np.ndarray:
    return is_unknown(rows) & (choice("unseen", unseen, UNSEEN) == "population")


def location_errors(intervals: JointIntervals) -> np.ndarray:
    """F of the mean of the grid's coefficients."""
    width = intervals.equations.width
    return (SHARES @ intervals.core[:, : SIZE * width].reshape(-1, SIZE, width))[:, :-1]


def known_effects(mixer: Mixer, intervals: JointIntervals, rows: Rows, block: np.ndarray) -> tuple[np.ndarray, ...]:
    """SK, and the draws of a and b at the estimated location, whose own error the sandwich counts."""
    fixed = rows.fixed[block] @ mixer.posterior.basis.fixed
    absorbed = sum(intervals.equations.absorbed_by(rows.groupings, block), 0 * fixed)
    shifts, log_spreads = mixer.known_parts(rows, block)
    return absorbed, shifts - mixer.locations @ (fixed * is_known(rows)[block, None] - absorbed).T, log_spreads


def _subject(
    mixer: Mixer, intervals: JointIntervals, rows: Rows, block: np.ndarray, place: int, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of a subject's own eta, and the variance that the `covariance` of the curve and the location adds."""
    curves, fixed = mixer.posterior.mean_curves, rows.fixed[block] @ mixer.posterior.basis.fixed
    absorbed, shifts, log_spreads = known_effects(mixer, intervals, rows, block)
    own, median = (rows.offset[block] + fixed @ curves[at, :-1] + curves[at, -1] * shifts for at in (place, MIDDLE))
    draws: Any = stretch(own, median, np.exp(log_spreads))
    gradient = np.column_stack([fixed, shifts.mean(axis=0), -curves[place, -1] * absorbed])
    return draws, np.sum(gradient @ covariance * gradient, axis=1)


def _population(
    mixer: Mixer,
    intervals: JointIntervals,
    rows: Rows,
    block: np.ndarray,
    level: float,
    linear: np.ndarray,
    core: np.ndarray,
) -> np.ndarray:
    """The variance of log(Q - p), by the delta method in the core parameters, whose covariance is `core`."""
    posterior, equations, excess = mixer.posterior, intervals.equations, np.maximum(np.exp(linear), 1e-100)
    slopes = call(quantile_gradient, mixer.mixture(rows, block, "population"), level + excess)
    fixed, (absorbed, shifts, _) = (
        rows.fixed[block] @ posterior.basis.fixed,
        known_effects(mixer, intervals, rows, block),
    )
    by_curve = np.concatenate([slopes.linear.T[..., None] * fixed[:, None], slopes.loadings.T[..., None]], axis=-1)
    gradient = np.hstack([by_curve.reshape(len(block), -1), slopes.least_gaps.T]) @ equations.moments.smoothing
    by_shift = slopes.shifts.sum(axis=0)
    gradient -= np.kron(SHARES, np.column_stack([by_shift[:, None] * absorbed, 0 * by_shift]))

    # An unknown part is its SD times a node, and that SD is the length of the L's.
    nodes, sds = lattice(mixer.count), mixer.unknown_sds(rows, block)
    by_sd = [
        node @ each / np.maximum(sd, 1e-300)
        for node, each, sd in zip(nodes, (slopes.shifts, slopes.log_spreads), sds, strict=True)
    ]
    for position, (columns, root) in enumerate(
        zip(mixer.unknown_columns(rows, block), posterior.mean_roots, strict=True)
    ):
        (first, second), slope = equations.entries[position], by_sd[position == len(rows.groupings)]
        gradient = np.hstack([gradient, slope[:, None] * columns[:, first] * (columns @ root)[:, second]])
    return (np.sum(gradient @ core * gradient, axis=1) + by_shift**2 * shifts.var(axis=0)) / excess**2
