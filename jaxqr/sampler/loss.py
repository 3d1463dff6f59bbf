"""The loss that a quantile minimises."""

import jax.numpy as jnp
from jax import Array


def check_loss(residual: Array, quantile: Array) -> Array:
    """rho(r) = r (p - [r < 0])."""
    return residual * jnp.where(residual < 0, quantile - 1, quantile)
