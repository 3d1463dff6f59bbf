"""Priors on the fixed effects. Each is normal given variables of its own, and has these members:

    precision           each coefficient's prior precision, given those variables
    noise_request       the random numbers that `draw` takes
    draw                those variables, given the coefficients
    log_density         for `core.log_density` and `core.numpyro_model`
    has_penalty         whether lambda^2 is one of its parameters
    average_curvature   for the sandwich; see `PriorBase.average_curvature`
    describe            its words in `print(fit)`

A coefficient that is not `penalised` has the prior N(0, intercept_scale^2).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxqr.mcmc.noise import NoiseRequest, StepNoise
from jaxqr.mcmc.on_demand import dist
from jaxqr.mcmc.priors.steps.g2_lasso_variances import draw_lasso_variances
from jaxqr.mcmc.priors.steps.lambda2_lasso_penalty import draw_lasso_penalty, penalty_shape
from jaxqr.panel.axes import ByTerm, Scalar, TermMask

CoefficientDraws = Float[np.ndarray, "replicates draws terms"]
PenaltyDraws = Float[np.ndarray, "replicates draws"]


class Shrinkage(NamedTuple):
    """The lasso's own variables, which a normal prior leaves alone."""

    variances: ByTerm
    """Each coefficient's prior variance: g^2, or under any prior a smooth's omega^2."""
    penalty: Scalar
    """The lasso's penalty, lambda^2."""


class Ridge(NamedTuple):
    """beta ~ N(0, scale^2)."""

    scale: float
    intercept_scale: float

    @property
    def has_penalty(self) -> bool:
        return False

    def describe(self) -> str:
        return f"Normal(0, {self.scale:g}^2)"

    def precision(self, state: Shrinkage, penalised: TermMask) -> ByTerm:
        return jnp.where(penalised, self.scale, self.intercept_scale) ** -2

    def noise_request(self, penalised: TermMask) -> NoiseRequest:
        return NoiseRequest()

    def draw(self, noise: StepNoise, state: Shrinkage, coefficients: ByTerm, penalised: TermMask) -> Shrinkage:
        return state

    def log_density(self, coefficients: ByTerm, penalty: Scalar, penalised: TermMask) -> Scalar:
        scales = jnp.where(penalised, self.scale, self.intercept_scale)
        return jnp.sum(dist.Normal(0, scales).log_prob(coefficients))

    def average_curvature(self, draws: CoefficientDraws, penalty: PenaltyDraws) -> Float[np.ndarray, " terms"]:
        return np.full(draws.shape[-1], self.scale**-2)


class Lasso(NamedTuple):
    """beta ~ N(0, g^2), g^2 ~ Exponential(rate lambda^2 / 2), lambda^2 ~ Gamma(shape, rate)."""

    shape: float
    rate: float
    intercept_scale: float

    @property
    def has_penalty(self) -> bool:
        return True

    def describe(self) -> str:
        return f"lasso with lambda^2 ~ Gamma({self.shape:g}, {self.rate:g})"

    def precision(self, state: Shrinkage, penalised: TermMask) -> ByTerm:
        return 1 / jnp.where(penalised, state.variances, self.intercept_scale**2)

    def noise_request(self, penalised: TermMask) -> NoiseRequest:
        posterior_shape = penalty_shape(penalised, self.shape)
        return NoiseRequest(gamma_shapes=(posterior_shape,), normals=len(penalised), uniforms=len(penalised))

    def draw(self, noise: StepNoise, state: Shrinkage, coefficients: ByTerm, penalised: TermMask) -> Shrinkage:
        variances = draw_lasso_variances(noise, coefficients, state.penalty)
        return Shrinkage(variances, draw_lasso_penalty(noise, variances, penalised, self.rate))

    def log_density(self, coefficients: ByTerm, penalty: Scalar, penalised: TermMask) -> Scalar:
        """The log prior of beta and lambda^2. g^2 is integrated out, which leaves beta ~ Laplace(0, 1 / lambda)."""
        shrunk = dist.Laplace(0, penalty**-0.5).log_prob(coefficients)
        free = dist.Normal(0, self.intercept_scale).log_prob(coefficients)
        return jnp.sum(jnp.where(penalised, shrunk, free)) + dist.Gamma(self.shape, self.rate).log_prob(penalty)

    def average_curvature(self, draws: CoefficientDraws, penalty: PenaltyDraws) -> Float[np.ndarray, " terms"]:
        """A Laplace's curvature is all at zero. So regress minus its score, lambda sign(beta), on beta."""
        minus_score = np.sqrt(penalty)[..., None] * np.sign(draws)
        centred = draws - draws.mean(axis=(0, 1))
        return np.mean(minus_score * centred, axis=(0, 1)) / draws.var(axis=(0, 1))


CoefficientPrior = Ridge | Lasso
