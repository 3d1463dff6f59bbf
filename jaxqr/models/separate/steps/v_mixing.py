"""Step 2: the mixing variables v, which write the asymmetric Laplace as a mixture of normals.

    z = eta + theta v + kappa sqrt(sigma v) e,        v ~ Exponential(mean sigma),    e ~ N(0, 1),
    theta = (1 - 2p) / (p (1 - p)),                 kappa^2 = 2 / (p (1 - p)).

A row of weight c has the scale sigma / c.
"""

import jax.numpy as jnp

from jaxqr.linalg.xla import compute_once
from jaxqr.mcmc.gig import gig_from_noise
from jaxqr.models.separate.noise import Noise
from jaxqr.panel.axes import ByRow, Scalar
from jaxqr.panel.gaussian_rows import GaussianRows


def draw_mixing(noise: Noise, residual: ByRow, weights: ByRow, quantile: Scalar, scale: Scalar) -> GaussianRows:
    """v | r, sigma ~ GIG(1/2, r^2 / (kappa^2 sigma), theta^2 / (kappa^2 sigma) + 2 / sigma), with r = z - eta.

    We draw m = c v / (p (1 - p) sigma) ~ GIG(1/2, (c r / sigma)^2 / 2, 1/2), which is the same and free of p. Later
    steps need only the Gaussian rows that v leaves, so those are returned and v is not kept:

        w = c / (kappa^2 sigma v) = (c / sigma)^2 / (2 m),        w (r - theta v) = w r - (1/2 - p) c / sigma.
    """
    dtype = weights.dtype
    rate = (weights * (1 / scale)).astype(jnp.float32)
    mixing = gig_from_noise(jnp.abs(residual) * rate, noise.mixing_square, noise.mixing_choice)
    # One vanishing m would give its row a precision that drowns all others in rounding error.
    mixing = jnp.maximum(mixing, float(jnp.finfo(dtype).eps) ** 0.5)
    precision = rate**2 / (2 * mixing)
    gradient = precision * residual - rate * (0.5 - quantile).astype(jnp.float32)
    return compute_once(GaussianRows(precision.astype(dtype), gradient.astype(dtype)))
