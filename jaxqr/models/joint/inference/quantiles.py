"""A joint fit's predicted quantiles, and intervals for them.

A row whose effects are all zero is read from the fitted curve. Any other gets the quantile of its mixture over them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.inference.intervals import t_bounds
from jaxqr.analysis.prediction.quantiles import UNSEEN, interval_table
from jaxqr.analysis.prediction.scales import check_countable
from jaxqr.design import Rows
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.predictive import Predictive, is_known, is_unknown
from jaxqr.models.joint.mixture import jittered_quantiles
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads
from jaxqr.support.checks import choice, probability


class _OwnQuantiles(NamedTuple):
    """The posterior of eta in some rows of known subjects."""

    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    curve_variance: np.ndarray
    """The posterior variance that the curve's coefficients alone give it."""


def linear_quantiles(estimates: np.ndarray, predictive: Predictive, rows: Rows, unseen: str) -> np.ndarray:
    """Each row's eta, (quantiles, rows): log(Q - p) of a count, and a measurement's Q itself. It knows no bounds.

    `estimates` are the coefficients in the user's units, (quantiles, terms).
    """
    design = predictive.stage.design
    linear = rows.offset + estimates @ rows.fixed.T

    def fill(block: np.ndarray) -> None:
        mixture = predictive.mixture(rows, block, unseen)
        for p_index, quantile in enumerate(predictive.stage.quantiles):
            found = call_fused(jittered_quantiles, mixture, np.full(len(block), quantile))
            if not design.is_measured:
                # The search ends at the largest count, so not even the linear scale can say what lies beyond.
                found = check_countable(np.log(np.maximum(found - quantile, 1e-300)), rows.index[block])
            linear[p_index, block] = design.scaling.restore(found, rows.offset[block])

    has_effects = is_known(rows) | _is_integrated(rows, unseen)
    in_threads(fill, padded_blocks(np.flatnonzero(has_effects)))
    return linear


def predict_interval(
    predictive: Predictive, intervals: JointIntervals, rows: Rows, scale: str, unseen: str, confidence: float
) -> pd.DataFrame:
    """A subject's interval is for that subject's own quantile, and the population's for the population's.

    Each interval has a centre, and a variance that gives a t interval. A known subject's also reaches as far below and
    above the centre as the draws of its own quantile do. The two reaches are added in squares.
    """
    posterior = intervals.posterior
    confidence = probability("level", confidence)
    estimate = linear_quantiles(intervals.estimates, predictive, rows, unseen)
    centre = estimate.copy()
    variance = np.zeros(estimate.shape)
    below = np.zeros(estimate.shape)
    above = np.zeros(estimate.shape)
    fixed = rows.fixed @ posterior.basis.fixed
    curves = posterior.at(posterior.curves, predictive.positions)
    width_variance = _variance_of_width(predictive, rows, unseen)
    for p_index, quantile in enumerate(posterior.quantiles):
        variance[p_index] = intervals.variances(p_index, rows.fixed)
        for block in padded_blocks(np.flatnonzero(is_known(rows))):
            own = _own_quantiles(predictive, curves[:, p_index], rows, block, fixed[block], confidence)
            below[p_index, block] = own.lower - own.median
            above[p_index, block] = own.upper - own.median
            # A row that has a new level too is centred on its mixture over that level's effects.
            centre[p_index, block] = np.where(width_variance[block] > 0, estimate[p_index, block], own.median)
            # The draws already hold the curve's posterior variance, so only what the interval has beyond that is added.
            variance[p_index, block] = np.maximum(variance[p_index, block] - own.curve_variance, 0)
        variance[p_index] += width_variance * (special.ndtri(quantile) * posterior.loadings[p_index]) ** 2

    degrees = [intervals.degrees(p_index, rows.fixed) for p_index in range(len(posterior.quantiles))]
    _, reach = t_bounds(0, variance, degrees, confidence)
    lower = np.minimum(centre - np.hypot(reach, below), estimate)
    upper = np.maximum(centre + np.hypot(reach, above), estimate)
    return interval_table(intervals, rows, (estimate, lower, upper), scale, confidence)


def _own_quantiles(
    predictive: Predictive, curves: np.ndarray, rows: Rows, block: np.ndarray, x: np.ndarray, confidence: float
) -> _OwnQuantiles:
    """Summarise the draws of eta = m + exp(b) (x'd + delta a), for a block of rows with the standardised columns x."""
    scaling = predictive.stage.design.scaling
    a, b = predictive.by_row(rows, block)
    m = predictive.draws.coefficients @ x.T + a
    without_effects = curves[:, :-1] @ x.T
    departure = without_effects + curves[:, -1:] * a - m
    eta = m + np.exp(b) * departure
    ends = np.quantile(eta, [(1 - confidence) / 2, 0.5, (1 + confidence) / 2], axis=0)
    lower, median, upper = rows.offset[block] + scaling.origin + scaling.unit * ends
    return _OwnQuantiles(lower, median, upper, curve_variance=(scaling.unit * without_effects).var(axis=0))


def _is_integrated(rows: Rows, unseen: str) -> np.ndarray:
    """Whether each row has a new level whose effects are integrated out."""
    return is_unknown(rows) & (choice("unseen", unseen, UNSEEN) == "population")


def _variance_of_width(predictive: Predictive, rows: Rows, unseen: str) -> np.ndarray:
    """The variance, over the draws, of how much the new levels' effects add to each row's SD."""
    stage = predictive.stage
    logistic_variance = np.pi**2 / 3 * np.exp(2 * predictive.draws.shape.typical.mean())
    variances = np.zeros(len(rows.offset))
    for block in padded_blocks(np.flatnonzero(_is_integrated(rows, unseen))):
        of_new_levels = np.zeros((len(predictive.positions), len(block)))
        for at, grouping in enumerate(rows.groupings):
            is_new = grouping.codes[block, None] < 0
            columns = grouping.columns[block] @ stage.basis.random[at] * is_new
            of_new_levels += np.sum((columns @ predictive.draws.roots[at]) ** 2, axis=-1)
        variances[block] = np.sqrt(logistic_variance + of_new_levels).var(axis=0)
    return stage.design.scaling.unit**2 * variances
