"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

import numpy as np
from scipy import special


def combine(
    estimates: np.ndarray, variances: np.ndarray, degrees: np.ndarray, confidence: float | np.ndarray
) -> dict[str, np.ndarray]:
    """Pool estimates over a first axis of m imputations. `degrees` are those that one complete table would have."""
    m = len(estimates)
    mean = estimates.mean(axis=0)
    within = variances.mean(axis=0)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = within + between
    error = np.sqrt(total)
    missing_share = np.minimum(between / np.maximum(total, 1e-300), 1 - 1e-9)
    observed_degrees = (degrees + 1) / (degrees + 3) * degrees * (1 - missing_share)
    pooled_degrees = 1 / (missing_share**2 / (m - 1) + 1 / observed_degrees)
    reach = special.stdtrit(pooled_degrees, (1 + confidence) / 2) * error
    return {
        "mean": mean,
        "sd": error,
        "lower": mean - reach,
        "upper": mean + reach,
        "p_value": 2 * special.stdtr(pooled_degrees, -np.abs(mean) / np.maximum(error, 1e-150)),
        "missing_information": missing_share + 2 * (1 - missing_share) / (pooled_degrees + 3),
    }
