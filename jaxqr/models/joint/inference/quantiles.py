"""A joint fit's predicted quantiles, and intervals for them.

A row whose effects are all zero is read from the fitted curve. Any other gets the quantile of its mixture over them.
"""

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.inference.intervals import t_bounds
from jaxqr.analysis.prediction.quantiles import UNSEEN, interval_table
from jaxqr.analysis.prediction.scales import check_countable
from jaxqr.design import Rows
from jaxqr.models.joint.fitting.parameters import in_user_units
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.predictive import Predictive, is_known, is_unknown
from jaxqr.models.joint.mixture import jittered_quantiles
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads
from jaxqr.support.checks import choice, probability


def linear_quantiles(posterior: JointPosterior, predictive: Predictive, rows: Rows, unseen: str) -> np.ndarray:
    """eta, (quantiles, rows): log(Q - p) of a count, and a measurement's Q itself. It knows no bounds."""
    run = posterior.reported
    design = posterior.design
    linear = rows.offset + in_user_units(design, run.basis, run.mean_curves[:, :-1]) @ rows.fixed.T

    def fill(block: np.ndarray) -> None:
        mixture = predictive.mixture(rows, block, unseen)
        for position, quantile in enumerate(posterior.quantiles):
            found = call_fused(jittered_quantiles, mixture, np.full(len(block), quantile))
            if not design.is_measured:
                # The search ends at the largest count, so not even the linear scale can say what lies beyond.
                found = check_countable(np.log(np.maximum(found - quantile, 1e-300)), rows.index[block])
            linear[position, block] = design.scaling.restore(found, rows.offset[block])

    in_threads(fill, padded_blocks(np.flatnonzero(is_known(rows) | _is_integrated(rows, unseen))))
    return linear


def predict_interval(
    predictive: Predictive, intervals: JointIntervals, rows: Rows, scale: str, unseen: str, confidence: float
) -> pd.DataFrame:
    """A subject's interval is for that subject's own quantile, and the population's for the population's."""
    posterior = intervals.posterior
    ends = [(1 - probability("level", confidence)) / 2, 0.5, (1 + confidence) / 2]
    estimate = linear_quantiles(posterior, predictive, rows, unseen)
    fixed = rows.fixed @ posterior.basis.fixed
    scaling = posterior.design.scaling
    # Each interval is a centre, a variance, and how far the draws of a known subject's quantile reach below and above.
    centre = estimate.copy()
    variance, below, above = np.zeros((3, *estimate.shape))
    curves = posterior.at(posterior.curves, predictive.positions)
    widening = _variance_of_width(predictive, rows, unseen)
    for position, quantile in enumerate(posterior.quantiles):
        variance[position] = intervals.variances(position, rows.fixed)
        for block in padded_blocks(np.flatnonzero(is_known(rows))):
            shifts, spreads = predictive.by_row(rows, block)
            typical = curves[:, position, :-1] @ fixed[block].T
            location = predictive.draws.coefficients @ fixed[block].T + shifts
            draws = location + np.exp(spreads) * (typical + curves[:, position, -1:] * shifts - location)
            low, middle, high = rows.offset[block] + scaling.origin + scaling.unit * np.quantile(draws, ends, axis=0)
            below[position, block] = low - middle
            above[position, block] = high - middle
            centre[position, block] = np.where(widening[block] > 0, estimate[position, block], middle)
            # The draws already hold the curve's posterior variance, so only what the interval has beyond that is added.
            variance[position, block] = np.maximum(variance[position, block] - (scaling.unit * typical).var(axis=0), 0)
        variance[position] += widening * (special.ndtri(quantile) * posterior.mean_curves[position, -1]) ** 2
    degrees = [intervals.degrees(position, rows.fixed) for position in range(len(posterior.quantiles))]
    reach = t_bounds(0, variance, degrees, confidence)[1]
    lower = centre - np.hypot(reach, below)
    upper = centre + np.hypot(reach, above)
    return interval_table(
        intervals, rows, (estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)), scale, confidence
    )


def _is_integrated(rows: Rows, unseen: str) -> np.ndarray:
    return is_unknown(rows) & (choice("unseen", unseen, UNSEEN) == "population")


def _variance_of_width(predictive: Predictive, rows: Rows, unseen: str) -> np.ndarray:
    """The variance, over the draws, of how much the new levels' effects add to each row's SD."""
    stage = predictive.stage
    found = np.zeros(len(rows.offset))
    noise = np.pi**2 / 3 * np.exp(2 * predictive.draws.shape.linear[:, 0, 0].mean())
    for block in padded_blocks(np.flatnonzero(_is_integrated(rows, unseen))):
        parts = zip(rows.groupings, stage.basis.random, predictive.draws.roots, strict=False)
        loaded = (
            each.columns[block] @ transform * (each.codes[block, None] < 0) @ root for each, transform, root in parts
        )
        found[block] = np.sqrt(noise + sum(np.sum(each**2, axis=-1) for each in loaded)).var(axis=0)
    return stage.design.scaling.unit**2 * found
