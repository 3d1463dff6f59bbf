"""A Wald test of several coefficients or contrasts at once, at each quantile."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.inference.degrees import with_bread
from jaxqr.analysis.inference.effects import contrast_vector
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.two_way import Error, combined_for_test
from jaxqr.errors import InputError, NotFiniteWarning, warn

Hypothesised = str | Mapping[str, float]
"""A coefficient, or the weights of a contrast, that would be zero."""


def wald_test(intervals: Intervals, hypotheses: Hypothesised | Sequence[Hypothesised]) -> pd.DataFrame:
    """Test at each quantile that all the hypothesised coefficients or contrasts are zero."""
    contrasts = _independent(intervals, hypotheses)
    intervals.check_finite("tests")
    records = []
    for p_index, quantile in enumerate(intervals.quantiles):
        by_way = [_error(way, p_index, contrasts) for way in intervals.ways]
        covariance, meat_degrees = combined_for_test(intervals, by_way)
        degrees = with_bread(meat_degrees, intervals.test_noise(p_index, contrasts))
        statistic, p_value = hotelling(contrasts @ intervals.estimates[p_index], covariance, degrees)
        records.append((quantile, statistic, len(contrasts), p_value))
    table = pd.DataFrame(records, columns=["quantile", "statistic", "df", "p_value"])
    if table["p_value"].isna().any():
        warn(
            f"Too few clusters tell of these {len(contrasts)} hypotheses to test them at once. Test fewer of them.",
            category=NotFiniteWarning,
        )
    table.attrs = {"interval": intervals.description}
    return table


def _error(intervals: Intervals, p_index: int, contrasts: np.ndarray) -> Error:
    covariance = contrasts @ intervals.covariance(p_index) @ contrasts.T
    return Error(covariance, intervals.test_degrees(p_index, contrasts, repeats=1))


def _independent(intervals: Intervals, hypotheses: Hypothesised | Sequence[Hypothesised]) -> np.ndarray:
    """The hypotheses as contrasts, (hypotheses, terms), without any that follows from those before it."""
    is_list = pd.api.types.is_list_like(hypotheses) and not isinstance(hypotheses, Mapping)
    listed = list(hypotheses) if is_list else [hypotheses]
    kept = np.zeros((0, len(intervals.terms)))
    for each in listed:
        weights = {each: 1} if isinstance(each, str) else each
        vector = contrast_vector(intervals.terms, weights)  # type: ignore[arg-type]
        more = np.vstack([kept, vector / max(np.linalg.norm(vector), 1e-300)])
        if np.linalg.matrix_rank(more) == len(more):
            kept = more
    if not len(kept):
        raise InputError('There is nothing to test. List some coefficients, as in ["a", "b"] or [{"a": 1, "b": -1}].')
    return kept


def hotelling(estimates: np.ndarray, covariance: np.ndarray, degrees: float) -> tuple[float, float]:
    """The Wald statistic, and its p-value as Hotelling's T^2, which allows for the error in the covariance."""
    sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    count = len(estimates)
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    if values[0] < 1e-13 or degrees < count - 1 + 1e-6:
        return np.nan, np.nan
    statistic = np.sum((estimates / sds @ vectors) ** 2 / values)
    denominator_degrees = degrees - count + 1
    f_ratio = statistic * denominator_degrees / (degrees * count)
    return statistic, special.fdtrc(count, denominator_degrees, f_ratio)
