"""Intervals and tests for what is linear in the fixed effects, whichever model gave their covariance."""

from typing import Any

import numpy as np
from scipy import special

from jaxqr.analysis.inference.clusters import Clusters
from jaxqr.errors import InputError
from jaxqr.support.checks import probability

INTERVALS = ("robust", "posterior")


class Intervals:
    """A model supplies `estimates`, `split` and `description`."""

    description: str
    """Which interval this is, in words."""
    estimates: np.ndarray
    """(quantiles, terms)."""

    def __init__(self, quantiles: tuple[float, ...], clusters: Clusters, *, robust: bool) -> None:
        self.quantiles, self.terms, self.clusters, self.robust = quantiles, clusters.design.terms, clusters, robust
        self.degrees = clusters.count - clusters.parameters if robust else 1e9
        self._covariances: dict[int, np.ndarray] = {}

    def split(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """A quantile's error as F, with a row for each source that all quantiles share, and a covariance of its own.

        F'F between two quantiles is their covariance. If the intervals are robust, the first rows are the clusters'.
        """
        raise NotImplementedError

    def own(self, position: int) -> np.ndarray:
        """The second part of `split`."""
        return self.split(position)[1]

    def covariance(self, position: int) -> np.ndarray:
        """Of one quantile's fixed effects."""
        if position not in self._covariances:
            self._covariances[position] = self._covariance(position)
        return self._covariances[position]

    @property
    def lost(self) -> np.ndarray:
        """Whether each quantile's covariance holds NaN or infinity."""
        return np.array([not np.isfinite(self.covariance(at)).all() for at in range(len(self.quantiles))])

    def check_finite(self, wanted: str) -> None:
        """Refuse what is `wanted`, which cannot be worked out around a missing standard error."""
        if self.lost.any():
            raise InputError(f"There are no {wanted}, since the fit's standard errors overflowed or are undefined.")

    def _covariance(self, position: int) -> np.ndarray:
        shared, own = self.split(position)
        return shared.T @ shared + own

    def bounds(self, estimate: Any, variance: Any, confidence: float) -> tuple[Any, Any]:
        """The t interval."""
        reach = special.stdtrit(self.degrees, (1 + probability("level", confidence)) / 2) * np.sqrt(variance)
        return estimate - reach, estimate + reach

    def inference(self, estimate: Any, variance: Any, confidence: float) -> dict[str, Any]:
        """The columns `estimate, se, lower, upper, p_value`, for the test that the quantity is zero."""
        error, (lower, upper) = np.sqrt(variance), self.bounds(estimate, variance, confidence)
        ratio = np.abs(estimate) / np.maximum(error, 1e-300)
        p_value = 2 * special.stdtr(self.degrees, -ratio)
        return {"estimate": estimate, "se": error, "lower": lower, "upper": upper, "p_value": p_value}
