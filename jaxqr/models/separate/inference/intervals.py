"""The paper's model's estimates and their covariance, robust or posterior."""

import numpy as np

from jaxqr.analysis.inference.clusters import robust_units
from jaxqr.analysis.inference.degrees import Degrees
from jaxqr.analysis.inference.intervals import INTERVALS, Intervals
from jaxqr.analysis.inference.two_way import TwoWay
from jaxqr.design import Units
from jaxqr.errors import InputError
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.sandwich import SeparateSandwich
from jaxqr.support.checks import choice
from jaxqr.support.mentions import mention


class SeparateIntervals(Intervals):
    """One kind of interval for one posterior."""

    def __init__(self, posterior: Posterior, interval: str = "robust", units: Units | None = None) -> None:
        self.posterior = posterior
        self.sandwich = SeparateSandwich(posterior, units or robust_units(posterior.design))
        robust = choice("interval", interval, INTERVALS) == "robust"
        super().__init__(posterior.quantiles, self.sandwich, robust=robust)
        self.correction = posterior.correction if robust else None
        self.description = self.sandwich.description if robust else "posterior"
        self.estimates = posterior.coefficients.mean(axis=(1, 2))
        if self.correction:
            self.description += ", jackknife-corrected"
            self.estimates = self.estimates + self.correction.shift

    def split(self, p_index: int) -> tuple[np.ndarray, np.ndarray]:
        if not self.robust:
            draws = self.posterior.coefficients[p_index].reshape(-1, len(self.posterior.design.terms))
            return draws[:0], np.atleast_2d(np.cov(draws, rowvar=False))
        errors = self.sandwich.errors(p_index)
        sources = self.correction.error_sources[p_index] if self.correction else errors.sources
        return sources, errors.stand_ins.T @ errors.stand_ins

    def stood_in(self, p_index: int) -> np.ndarray:
        _, from_model = self.split(p_index)
        return np.diag(from_model)

    def degrees_at(self, p_index: int, *, across: bool = False) -> Degrees:
        return Degrees([self.sandwich.errors(p_index).leverage])

    def bread_noise(self, p_index: int, contrasts: np.ndarray) -> np.ndarray:
        if not self.robust:
            return np.zeros(len(contrasts))
        return self.sandwich.errors(p_index).noise.of_contrasts(self.standardised(contrasts))

    def test_noise(self, p_index: int, contrasts: np.ndarray) -> float:
        return self.sandwich.errors(p_index).noise.of_test(self.standardised(contrasts)) if self.robust else 0.0

    @property
    def lost(self) -> np.ndarray:
        """Which quantiles have no finite variances. It is asked first, so `by_term` spares a second pass over them."""
        return ~np.isfinite(self.by_term.variances).all(axis=1)

    def variance(self, p_index: int, gradient: np.ndarray, effect_part: np.ndarray | None = None) -> np.ndarray:
        """The variance of gradient'beta + effect_part. Each has a quantity to a row, and `effect_part` holds draws.

        The effects move with beta as they do in the posterior; what is left of them keeps its posterior variance.
        """
        gradient, leftover = self.through_effects(p_index, gradient, effect_part)
        return np.maximum(self.variances(p_index, gradient), 0) + np.sum(leftover**2, axis=1)

    def through_effects(
        self, p_index: int, gradient: np.ndarray, effect_part: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient once the random effects follow beta, and the sources of the error that beta does not explain."""
        if effect_part is None:
            return gradient, gradient[:, :0]
        draws = self.posterior.coefficients[p_index, :, :: self.posterior.stride].reshape(-1, gradient.shape[1])
        centred = draws - draws.mean(axis=0)
        part = effect_part - effect_part.mean(axis=1, keepdims=True)
        degrees = len(draws) - 1 - gradient.shape[1]
        if degrees < 20:
            raise InputError(
                f"This interval needs more than the {len(draws)} draws of the random effects that the fit kept. Fit "
                f"again with {mention('effect_draws', 10 * gradient.shape[1] + 200)}, and at least as many draws in "
                "all."
            )
        sds = centred.std(axis=0)
        slopes = part @ np.linalg.pinv(centred / sds).T / sds
        return gradient + slopes, (part - slopes @ centred.T) / np.sqrt(degrees)


class TwoWaySeparateIntervals(TwoWay, SeparateIntervals):
    """Robust intervals for two named clusters."""

    def one_way(self, units: Units) -> SeparateIntervals:
        return SeparateIntervals(self.posterior, "robust", units)
