"""The paper's model's predicted quantiles, and intervals for them."""

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.intervals import t_bounds
from jaxqr.analysis.prediction.quantiles import UNSEEN, interval_table, quantile_table
from jaxqr.design import Rows
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.intervals import SeparateIntervals
from jaxqr.models.separate.inference.linear import blocks, effect_draws, linear_mean
from jaxqr.models.separate.inference.population import population_shift
from jaxqr.support.checks import choice


def predict(posterior: Posterior, rows: Rows, scale: str, unseen: str) -> pd.DataFrame:
    """The predicted quantiles, with a column for each quantile level."""
    shift, _ = _unseen_shift(posterior, rows, unseen)
    linear = linear_mean(posterior, rows) + shift
    return quantile_table(posterior.design, rows, linear, posterior.quantiles, scale)


def predict_interval(
    intervals: SeparateIntervals, rows: Rows, scale: str, unseen: str, confidence: float
) -> pd.DataFrame:
    """`row, quantile, estimate, lower, upper`: a t interval for eta, carried to the scale asked for."""
    posterior = intervals.posterior
    shift, variance = _unseen_shift(posterior, rows, unseen)
    known = any((grouping.codes >= 0).any() for grouping in rows.groupings)
    for p_index in range(len(posterior.quantiles)):
        for block in blocks(posterior, rows):
            effect_part = None
            if known:
                draws = effect_draws(posterior, p_index, rows, block)
                effect_part = draws.reshape(-1, draws.shape[-1]).T
            variance[p_index, block] += intervals.variance(p_index, rows.fixed[block], effect_part)
    linear = linear_mean(posterior, rows) + shift
    degrees = [intervals.degrees(p_index, rows.fixed) for p_index in range(len(posterior.quantiles))]
    lower, upper = t_bounds(linear, variance, degrees, confidence)
    return interval_table(intervals, rows, (linear, lower, upper), scale, confidence)


def _unseen_shift(posterior: Posterior, rows: Rows, unseen: str) -> np.ndarray:
    """The mean and variance, (2, quantiles, rows), of what the levels that the fit never saw add to eta."""
    if choice("unseen", unseen, UNSEEN) == "typical":
        return np.zeros((2, len(posterior.quantiles), len(rows.offset)))
    unknown = [grouping.codes < 0 for grouping in rows.groupings]
    return np.stack([population_shift(posterior, at, rows, unknown) for at in range(len(posterior.quantiles))], axis=1)
