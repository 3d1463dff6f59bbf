"""The table of a fit."""

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.uncertainty import Uncertainty
from jaxqr.checks import probability
from jaxqr.posterior.parameters import parameters


def summarise(uncertainty: Uncertainty, diagnosed: pd.DataFrame, level: float) -> pd.DataFrame:
    """Posterior summaries, with the fixed effects' replaced where the intervals are robust."""
    posterior, level = uncertainty.posterior, probability("level", level)
    table = np.stack([_pooled(each.draws, level) for each in parameters(posterior)], axis=-1)
    if uncertainty.robust:
        variances = np.stack([np.diag(uncertainty.covariance(at)) for at in range(len(posterior.quantiles))])
        bounds = uncertainty.bounds(uncertainty.estimates, variances, level)
        table[..., : variances.shape[1]] = uncertainty.estimates, np.sqrt(variances), *bounds
    result = diagnosed.assign(**dict(zip(("mean", "sd", "lower", "upper"), table.reshape(4, -1), strict=True)))
    result = result[["quantile", "kind", "term", "mean", "sd", "lower", "upper", "rhat", "ess"]]
    result.attrs = {"interval": uncertainty.description, "level": level}
    return result


def _pooled(draws: np.ndarray, level: float) -> np.ndarray:
    """The paper's summaries: the average mean, the SD from (1 - 1/r) W + B / r, and the averaged interval ends."""
    means = draws.mean(axis=-1)
    between = means.var(axis=-1, ddof=1) if means.shape[-1] > 1 else 0
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=-1).mean(axis=-1)
    return np.stack([means.mean(axis=-1), np.sqrt(draws.var(axis=-1).mean(axis=-1) + between), *ends])
