"""Step 6: the lasso's penalty lambda^2."""

import jax.numpy as jnp
from jax import Array


def draw_lasso_penalty(gamma: Array, variances: Array, penalised: Array, rate: float) -> Array:
    """lambda^2 ~ Gamma(k + shape, sum(g^2) / 2 + rate)."""
    return gamma / (jnp.sum(variances, where=penalised) / 2 + rate)
