"""The table of a fit."""

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.uncertainty import Uncertainty
from jaxqr.checks import probability
from jaxqr.posterior.parameters import parameters


def summarise(uncertainty: Uncertainty, diagnosed: pd.DataFrame, level: float) -> pd.DataFrame:
    """Posterior summaries, with the fixed effects' replaced where the intervals are robust."""
    posterior, level = uncertainty.posterior, probability("level", level)
    drawn = parameters(posterior)[len(uncertainty.terms) * uncertainty.robust :]
    table = np.stack([pooled(each.draws, level) for each in drawn], axis=-1)
    if uncertainty.robust:
        table = np.concatenate([fixed_rows(uncertainty, level), table], axis=-1)
    return summary_table(table, diagnosed, uncertainty.description, level)


def fixed_rows(intervals: Intervals, level: float) -> np.ndarray:
    """(4, quantiles, terms): the estimates, their errors and their intervals' ends."""
    variances = np.stack([np.diag(intervals.covariance(at)) for at in range(len(intervals.quantiles))])
    return np.stack([intervals.estimates, np.sqrt(variances), *intervals.bounds(intervals.estimates, variances, level)])


def summary_table(values: np.ndarray, diagnosed: pd.DataFrame, interval: str, level: float) -> pd.DataFrame:
    """From (4, quantiles, parameters)."""
    result = diagnosed.assign(**dict(zip(("mean", "sd", "lower", "upper"), values.reshape(4, -1), strict=True)))
    result = result[["quantile", "kind", "term", "mean", "sd", "lower", "upper", "rhat", "ess"]]
    result.attrs = {"interval": interval, "level": level}
    return result


def pooled(draws: np.ndarray, level: float) -> np.ndarray:
    """The paper's summaries: the average mean, the SD from (1 - 1/r) W + B / r, and the averaged interval ends."""
    means = draws.mean(axis=-1)
    between = means.var(axis=-1, ddof=1) if means.shape[-1] > 1 else 0
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=-1).mean(axis=-1)
    return np.stack([means.mean(axis=-1), np.sqrt(draws.var(axis=-1).mean(axis=-1) + between), *ends])
