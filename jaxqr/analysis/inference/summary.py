"""The table of a fit."""

import numpy as np
import pandas as pd


def summary_table(values: np.ndarray, diagnosed: pd.DataFrame, interval: str, confidence: float) -> pd.DataFrame:
    """Join the diagnostics to `values`: the means, SDs, lower ends and upper ends, each (quantiles, parameters)."""
    mean, sd, lower, upper = values.reshape(4, -1)
    table = diagnosed.assign(mean=mean, sd=sd, lower=lower, upper=upper)
    table = table[["quantile", "kind", "term", "mean", "sd", "lower", "upper", "rhat", "ess"]]
    table.attrs = {"interval": interval, "level": confidence}
    return table


def pooled(draws: np.ndarray, confidence: float) -> np.ndarray:
    """The paper's mean, SD, lower end and upper end, stacked, from draws of shape (..., replicates, n).

    The variance is (1 - 1/n) W + B / n. The mean and the ends are averages of the replicates' own.
    """
    means = draws.mean(axis=-1)
    within = draws.var(axis=-1).mean(axis=-1)  # (1 - 1/n) W
    between = means.var(axis=-1, ddof=1) if means.shape[-1] > 1 else 0  # B / n
    lower, upper = np.quantile(draws, [(1 - confidence) / 2, (1 + confidence) / 2], axis=-1).mean(axis=-1)
    return np.stack([means.mean(axis=-1), np.sqrt(within + between), lower, upper])
