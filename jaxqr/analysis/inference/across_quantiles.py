"""How the errors that the clusters do not show correlate between the quantiles."""

from collections.abc import Sequence

import numpy as np


def quantile_correlation(quantiles: Sequence[float]) -> np.ndarray:
    """The correlation between one sample's quantiles, sqrt(p (1 - q) / (q (1 - p))) for levels p < q.

    Were the quantiles' errors taken as independent, 99 of them would average the errors away.
    """
    log_odds = np.log(quantiles) - np.log1p(-np.array(quantiles))
    return np.exp(-np.abs(log_odds[:, None] - log_odds) / 2)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root of a covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
