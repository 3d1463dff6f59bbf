"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

import numpy as np
from scipy import special


def combine(
    estimates: np.ndarray, variances: np.ndarray, degrees: np.ndarray, confidence: float | np.ndarray
) -> dict[str, np.ndarray]:
    """Over a first axis of imputations. `degrees` are those that one complete table would have."""
    count = len(estimates)
    mean = estimates.mean(axis=0)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = np.minimum(between / np.maximum(total, 1e-300), 1 - 1e-9)
    error = np.sqrt(total)
    observed = (degrees + 1) / (degrees + 3) * degrees * (1 - share)
    pooled = 1 / (share**2 / (count - 1) + 1 / observed)
    reach = special.stdtrit(pooled, (1 + confidence) / 2) * error
    return {
        "mean": mean,
        "sd": error,
        "lower": mean - reach,
        "upper": mean + reach,
        "p_value": 2 * special.stdtr(pooled, -np.abs(mean) / np.maximum(error, 1e-150)),
        "missing_information": share + 2 * (1 - share) / (pooled + 3),
    }
