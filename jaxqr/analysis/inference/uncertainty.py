"""The fixed effects' estimates and covariance, robust or posterior, and intervals for what is linear in them."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from jaxqr.analysis.inference.clusters import enough, robust_units
from jaxqr.analysis.inference.sandwich import Sandwich
from jaxqr.checks import choice, probability
from jaxqr.errors import InputError
from jaxqr.posterior.record import Posterior

INTERVALS = ("robust", "posterior")


class Uncertainty:
    """One kind of interval for one posterior."""

    def __init__(self, posterior: Posterior, interval: str = "robust") -> None:
        choice("interval", interval, INTERVALS)
        self.posterior, terms = posterior, len(posterior.design.terms)
        self.sandwich = Sandwich(posterior, robust_units(posterior.design))
        self.fell_back = interval == "robust" and not enough(self.sandwich.count, terms)
        self.robust = interval == "robust" and not self.fell_back
        self.correction = posterior.correction if self.robust else None
        self.degrees = self.sandwich.count - terms if self.robust else 1e9
        self._covariances: dict[int, np.ndarray] = {}

    @property
    def description(self) -> str:
        """Which interval this is, in words."""
        if not self.robust:
            return "posterior"
        corrected = ", jackknife-corrected" if self.correction else ""
        return f"robust, clustered on {self.sandwich.units.name} ({self.sandwich.count:,} units){corrected}"

    @cached_property
    def estimates(self) -> np.ndarray:
        """(quantiles, terms)."""
        return self.posterior.coefficients.mean(axis=(1, 2)) + (self.correction.shift if self.correction else 0)

    def split(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """The loadings that a level shares with the others, and the covariance that is its own."""
        if not self.robust:
            draws = self.posterior.coefficients[position].reshape(-1, len(self.posterior.design.terms))
            return draws[:0], np.atleast_2d(np.cov(draws, rowvar=False))
        _, loadings, unseen = self.sandwich.pieces(position)
        return (self.correction.loadings[position] if self.correction else loadings), unseen

    def covariance(self, position: int) -> np.ndarray:
        """Of one level's fixed effects."""
        if position not in self._covariances:
            loadings, own = self.split(position)
            self._covariances[position] = loadings.T @ loadings + own
        return self._covariances[position]

    def variance(self, position: int, gradient: np.ndarray, effect_part: np.ndarray | None = None) -> np.ndarray:
        """Of gradient'beta, a quantity to a row, plus a part from the random effects given as (quantities, draws).

        The effects move with beta as they do in the posterior; what is left of them keeps its posterior variance.
        """
        gradient, leftover = self.through_effects(position, gradient, effect_part)
        return np.maximum(np.sum(gradient @ self.covariance(position) * gradient, axis=1), 0) + leftover

    def through_effects(
        self, position: int, gradient: np.ndarray, effect_part: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient once the random effects follow beta, and the posterior variance that beta does not explain."""
        if effect_part is None:
            return gradient, np.zeros(len(gradient))
        draws = self.posterior.coefficients[position, :, :: self.posterior.stride].reshape(-1, gradient.shape[1])
        centred, part = draws - draws.mean(axis=0), effect_part - effect_part.mean(axis=1, keepdims=True)
        degrees = len(draws) - 1 - gradient.shape[1]
        if degrees < 20:
            raise InputError(
                f"This interval needs more than the {len(draws)} draws of the random effects that the fit kept. "
                f"Fit again with effect_draws={10 * gradient.shape[1] + 200}, and at least as many draws in all."
            )
        spread = centred.std(axis=0)
        slopes = part @ np.linalg.pinv(centred / spread).T / spread
        return gradient + slopes, np.sum((part - slopes @ centred.T) ** 2, axis=1) / degrees

    def bounds(self, estimate: Any, variance: Any, level: float) -> tuple[Any, Any]:
        """The t interval."""
        reach = special.stdtrit(self.degrees, (1 + probability("level", level)) / 2) * np.sqrt(variance)
        return estimate - reach, estimate + reach

    def inference(self, estimate: Any, variance: Any, level: float) -> dict[str, Any]:
        """The columns `estimate, se, lower, upper, p_value`, for the test that the quantity is zero."""
        error, (lower, upper) = np.sqrt(variance), self.bounds(estimate, variance, level)
        ratio = np.abs(estimate) / np.maximum(error, 1e-300)
        p_value = 2 * special.stdtr(self.degrees, -ratio)
        return {"estimate": estimate, "se": error, "lower": lower, "upper": upper, "p_value": p_value}
