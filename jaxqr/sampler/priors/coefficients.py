"""Priors on the fixed effects. Each is normal given its own variables, which it redraws."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from jaxqr.sampler.noise import NoiseRequest, StepNoise
from jaxqr.sampler.steps.g2_lasso_variances import draw_lasso_variances
from jaxqr.sampler.steps.lambda2_lasso_penalty import draw_lasso_penalty


class Shrinkage(NamedTuple):
    """The lasso's own variables, which a normal prior leaves alone."""

    variances: Array
    """Each coefficient's prior variance, g^2."""
    penalty: Array
    """lambda^2."""


class Ridge(NamedTuple):
    """beta ~ N(0, scale^2)."""

    scale: float
    intercept_scale: float

    def precision(self, state: Shrinkage, penalised: Array) -> Array:
        return jnp.where(penalised, self.scale, self.intercept_scale) ** -2

    def needs(self, penalised: Array) -> NoiseRequest:
        return NoiseRequest()

    def draw(self, supply: StepNoise, state: Shrinkage, coefficients: Array, penalised: Array) -> Shrinkage:
        return state

    def log_density(self, coefficients: Array, penalty: Array, penalised: Array) -> Array:
        scales = jnp.where(penalised, self.scale, self.intercept_scale)
        return jnp.sum(dist.Normal(0, scales).log_prob(coefficients))


class Lasso(NamedTuple):
    """beta ~ N(0, g^2), g^2 ~ Exponential(rate lambda^2 / 2), lambda^2 ~ Gamma(shape, rate)."""

    shape: float
    rate: float
    intercept_scale: float

    def precision(self, state: Shrinkage, penalised: Array) -> Array:
        return 1 / jnp.where(penalised, state.variances, self.intercept_scale**2)

    def needs(self, penalised: Array) -> NoiseRequest:
        # With nothing to shrink, a small shape would let lambda^2 underflow; it then affects nothing.
        return NoiseRequest((jnp.maximum(jnp.sum(penalised), 1) + self.shape,), len(penalised), len(penalised))

    def draw(self, supply: StepNoise, state: Shrinkage, coefficients: Array, penalised: Array) -> Shrinkage:
        """g^2 ~ GIG(1/2, beta^2, lambda^2), then lambda^2 ~ Gamma(k + shape, sum(g^2) / 2 + rate)."""
        variances = draw_lasso_variances(supply, coefficients, state.penalty)
        penalty = draw_lasso_penalty(supply.gammas[0], variances, penalised, self.rate)
        return Shrinkage(variances, penalty)

    def log_density(self, coefficients: Array, penalty: Array, penalised: Array) -> Array:
        """With g^2 integrated out, which leaves a Laplace."""
        shrunk = dist.Laplace(0, penalty**-0.5).log_prob(coefficients)
        free = dist.Normal(0, self.intercept_scale).log_prob(coefficients)
        return jnp.sum(jnp.where(penalised, shrunk, free)) + dist.Gamma(self.shape, self.rate).log_prob(penalty)
