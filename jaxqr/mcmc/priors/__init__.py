"""The priors, with every hyperparameter. Each joins a prior on the fixed effects to one on the covariances.

A new prior is a dataclass here, listed in `Prior` and `PRIORS`. Its fields are its hyperparameters: they are saved with
a fit, set by `--hyperparameter`, and differentiated by `Fit.sensitivity`.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax

from jaxqr.mcmc.priors.base import PriorBase
from jaxqr.mcmc.priors.coefficients import Lasso, Ridge
from jaxqr.mcmc.priors.covariance import HalfNormalLkj, SharedVariance


@dataclass(frozen=True, kw_only=True)
class _StandardisedPrior(PriorBase):
    standardised: ClassVar[bool] = True

    intercept_scale: float = 100.0
    """SD of the intercept's normal prior."""
    sd_scale: float = 2.5
    """Scale of the half-normal prior on each random-effect SD."""
    correlation_shape: float = 1.0
    """Shape of the LKJ prior on the random effects' correlations; one is uniform."""
    sigma_shape: float = 0.01
    sigma_scale: float = 0.0001
    """With `sigma_shape`, the inverse-gamma prior on the asymmetric Laplace scale."""

    @property
    def covariance(self) -> HalfNormalLkj:
        return HalfNormalLkj(self.sd_scale, self.correlation_shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class NormalPrior(_StandardisedPrior):
    """Weak, proper priors on standardised columns.

    Examples:
        A tighter prior on the slopes, to pass to `fit` as `prior`:

        >>> prior = jaxqr.NormalPrior(coefficient_scale=1.0)
        >>> prior.coefficient_scale, prior.intercept_scale
        (1.0, 100.0)
    """

    name: ClassVar[str] = "normal"

    coefficient_scale: float = 5.0
    """SD of the normal prior on each standardised slope."""

    @property
    def coefficients(self) -> Ridge:
        return Ridge(self.coefficient_scale, self.intercept_scale)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class LassoPrior(_StandardisedPrior):
    """A Bayesian lasso on the standardised slopes, with lambda^2 ~ Gamma(lambda_shape, lambda_rate).

    Examples:
        A penalty lambda^2 whose prior mean is 10, to pass to `fit` as `prior`:

        >>> prior = jaxqr.LassoPrior(lambda_shape=1.0, lambda_rate=0.1)
        >>> prior.lambda_shape / prior.lambda_rate
        10.0
    """

    name: ClassVar[str] = "lasso"

    lambda_shape: float = 0.01
    lambda_rate: float = 0.01

    @property
    def coefficients(self) -> Lasso:
        return Lasso(self.lambda_shape, self.lambda_rate, self.intercept_scale)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PaperPrior(PriorBase):
    """The paper's priors: a Bayesian lasso on the raw columns, the intercept included, and phi^2 I for the effects.

    lambda^2 ~ Gamma(lambda_shape, lambda_rate), sigma ~ IG(sigma_shape, sigma_scale) and
    phi^2 ~ IG(variance_shape, variance_scale). The last two are improper at their defaults.

    Examples:
        A proper prior on phi^2, to pass to `fit` as `prior`. That on sigma stays as in the paper:

        >>> prior = jaxqr.PaperPrior(variance_shape=2.0, variance_scale=1.0)
        >>> prior.sigma_shape, prior.sigma_scale
        (-0.5, 0.0)
    """

    name: ClassVar[str] = "paper"
    standardised: ClassVar[bool] = False

    lambda_shape: float = 0.01
    lambda_rate: float = 0.01
    sigma_shape: float = -0.5
    sigma_scale: float = 0.0
    variance_shape: float = -0.5
    variance_scale: float = 0.0

    @property
    def coefficients(self) -> Lasso:
        return Lasso(self.lambda_shape, self.lambda_rate, _StandardisedPrior.intercept_scale)

    @property
    def covariance(self) -> SharedVariance:
        return SharedVariance(self.variance_shape, self.variance_scale)


Prior = NormalPrior | LassoPrior | PaperPrior
PRIORS: dict[str, Prior] = {each.name: each for each in (NormalPrior(), LassoPrior(), PaperPrior())}
