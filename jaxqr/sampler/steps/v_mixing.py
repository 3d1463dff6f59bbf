"""The asymmetric Laplace as a mixture of normals: the steps for its scale sigma and its mixing variables v.

    z = eta + theta v + tau sqrt(sigma v) e,   theta = (1 - 2p) / (p(1 - p)),   tau^2 = 2 / (p(1 - p)).

A row of weight c has scale sigma / c. We work with m = c v / (p (1 - p) sigma), which makes the formulas short.
"""

import jax.numpy as jnp
from jax import Array

from jaxqr.linalg.xla import compute_once
from jaxqr.panel.gaussian_rows import GaussianRows
from jaxqr.sampler.gig import gig_from_noise
from jaxqr.sampler.noise import Noise


def draw_mixing(noise: Noise, residual: Array, weights: Array, quantile: Array, scale: Array) -> GaussianRows:
    """m ~ GIG(1/2, (c r / sigma)^2 / 2, 1/2), and the Gaussian rows that it leaves."""
    dtype = weights.dtype
    rate = (weights * (1 / scale)).astype(jnp.float32)
    mixing = gig_from_noise(jnp.abs(residual) * rate, noise.mixing_square, noise.mixing_choice)
    # One vanishing m would give its row a precision that drowns all others in rounding error.
    mixing = jnp.maximum(mixing, float(jnp.finfo(dtype).eps) ** 0.5)
    precision = rate**2 / (2 * mixing)
    pull = precision * residual - rate * (0.5 - quantile).astype(jnp.float32)
    return compute_once(GaussianRows(precision.astype(dtype), pull.astype(dtype)))
