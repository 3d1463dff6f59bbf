"""Step 8: the random effects' variance phi^2, or their covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class EffectLikelihood(NamedTuple):
    """What the rows say of each level's effects: their log-likelihood's curvature, and its gradient where we stand."""

    precision: Array
    gradient: Array


def accept(uniform: Array, log_ratio: Array, proposal: Array, current: Array) -> Array:
    return jnp.where(jnp.log(uniform) < log_ratio, proposal, current)


def draw_shared_variance(gamma: Array, effects: Array, prior_scale: float) -> Array:
    """phi^2 ~ IG(N l / 2 + b1, sum(alpha'alpha) / 2 + b2)."""
    return (jnp.sum(effects**2) / 2 + prior_scale) / gamma
