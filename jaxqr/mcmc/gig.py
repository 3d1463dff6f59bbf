"""The generalised inverse Gaussian of order 1/2, with density proportional to x^(-1/2) exp(-(chi/x + psi x)/2)."""

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Real

from jaxqr.linalg.xla import standard_promotion

Values = Float[Array, "*shape"]


def gig_from_noise(ratio: Values, square: Values, uniform: Values) -> Values:
    """A draw, from ratio = sqrt(chi/psi), square = e^2/(2 psi) with e standard normal, and a uniform.

    The reciprocal is inverse Gaussian, so the draw is one of the two roots of a quadratic and needs no rejection loop.
    The larger root is a sum of positive terms, which keeps it accurate everywhere, at chi = 0 too. It is taken with
    probability larger / (ratio + larger); the other root is ratio^2 / larger.
    """
    larger = ratio + square + jnp.sqrt(square * (square + 2 * ratio))
    return jnp.where(uniform * (ratio + larger) <= larger, larger, ratio * (ratio / larger))


@standard_promotion
def gig_half(key: PRNGKeyArray, chi: Real[ArrayLike, "*#shape"], psi: Real[ArrayLike, "*#shape"]) -> Values:
    """Draw from GIG(1/2, chi, psi), for chi >= 0 and psi > 0, in their broadcast shape.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> draws = jax.jit(jaxqr.core.gig_half)(jax.random.key(0), np.array([0.5, 1.0, 4.0]), 2.0)
        >>> draws.shape
        (3,)
    """
    ratio = jnp.sqrt(chi) / jnp.sqrt(psi)
    normal_key, uniform_key = random.split(key)
    square = random.normal(normal_key, ratio.shape, ratio.dtype) ** 2 / (2 * psi)
    # The draw scales with ratio and square together. Dividing both by their sum keeps their squares from overflowing.
    total = ratio + square
    return total * gig_from_noise(ratio / total, square / total, random.uniform(uniform_key, ratio.shape, ratio.dtype))
