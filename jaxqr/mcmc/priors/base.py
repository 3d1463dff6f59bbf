"""What every prior can say of itself."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxqr.mcmc.priors.coefficients import CoefficientDraws, CoefficientPrior, PenaltyDraws
from jaxqr.mcmc.priors.covariance import CovariancePrior


class PriorBase:
    """A prior on the fixed effects, one on the covariances, and sigma ~ IG(sigma_shape, sigma_scale).

    In the methods, `constant` holds the positions of the columns that make up the model's intercept.
    """

    name: ClassVar[str]
    standardised: ClassVar[bool]
    """Whether the prior acts on standardised columns and spares the intercept, or on all the raw columns."""
    sigma_shape: float
    sigma_scale: float

    @property
    def coefficients(self) -> CoefficientPrior:
        raise NotImplementedError

    @property
    def covariance(self) -> CovariancePrior:
        raise NotImplementedError

    def describe(self, constant: Sequence[int], blocks: Sequence[tuple[int, ...]]) -> list[str]:
        """A phrase for each part that is in force, given each grouping factor's blocks."""
        shrunk = "slopes" if self.standardised else "all coefficients"
        parts = [f"{shrunk} ~ {self.coefficients.describe()}"]
        if self.standardised and len(constant):
            parts.append(f"intercept ~ Normal(0, {self.coefficients.intercept_scale:g}^2)")
        parts.append(f"sigma ~ InverseGamma({self.sigma_shape:g}, {self.sigma_scale:g})")
        if blocks:
            parts += self.covariance.describe(correlated=any(max(each) > 1 for each in blocks))
        return parts

    def reports_penalty(self, terms: int, constant: Sequence[int]) -> bool:
        """Whether there is a lambda^2, and a coefficient for it to shrink."""
        return self.coefficients.has_penalty and bool(self._penalised(terms, constant).any())

    def average_curvature(
        self, draws: CoefficientDraws, penalty: PenaltyDraws, constant: Sequence[int]
    ) -> Float[np.ndarray, " terms"]:
        """Minus the log prior's second derivative in each coefficient, averaged over the posterior: the sandwich's P.

        `draws` are on the columns that the prior acts on.
        """
        shrunk = np.maximum(self.coefficients.average_curvature(draws, penalty), 0)
        return np.where(self._penalised(len(shrunk), constant), shrunk, self.coefficients.intercept_scale**-2)

    def _penalised(self, terms: int, constant: Sequence[int]) -> Bool[np.ndarray, " terms"]:
        return ~np.isin(np.arange(terms), constant if self.standardised else ())
