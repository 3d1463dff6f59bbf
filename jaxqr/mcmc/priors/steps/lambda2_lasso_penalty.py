"""Step 6: the lasso's penalty lambda^2, whose prior is Gamma(shape, rate)."""

import jax.numpy as jnp

from jaxqr.mcmc.noise import StepNoise
from jaxqr.panel.axes import ByTerm, Hyperparameter, Scalar, TermMask


def penalty_shape(penalised: TermMask, prior_shape: Hyperparameter) -> Scalar:
    """k + shape, for k penalised coefficients: the shape of the gamma that the step takes."""
    # With none, lambda^2 affects nothing. Counting one anyway keeps a tiny shape from making it underflow to zero.
    return jnp.maximum(jnp.sum(penalised), 1) + prior_shape


def draw_lasso_penalty(noise: StepNoise, variances: ByTerm, penalised: TermMask, prior_rate: Hyperparameter) -> Scalar:
    """lambda^2 | g^2 ~ Gamma(k + shape, sum(g^2) / 2 + rate), over the penalised coefficients."""
    return noise.gammas[0] / (jnp.sum(variances, where=penalised) / 2 + prior_rate)
