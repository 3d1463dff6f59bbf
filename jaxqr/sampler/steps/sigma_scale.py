"""Step 3: the scale sigma."""

import jax.numpy as jnp
from jax import Array

from jaxqr.linalg.xla import compute_once, sum_slices
from jaxqr.panel.gaussian_rows import GaussianRows
from jaxqr.sampler.loss import check_loss


def draw_scale(gamma: Array, residual: Array, weights: Array, quantile: Array, prior_scale: float) -> Array:
    """sigma ~ IG(n + c1, sum(rho(r)) + c2), with v integrated out. `gamma` has that shape."""
    by_tile = sum_slices(weights * check_loss(residual.astype(weights.dtype), quantile))
    return (jnp.sum(compute_once(by_tile)) + prior_scale) / gamma


def draw_printed_scale(
    gamma: Array, working: GaussianRows, weights: Array, scale: Array, prior_scale: float
) -> tuple[Array, GaussianRows]:
    """The paper's sigma ~ IG(n/2 + c1, sum((r - theta v)^2 / v) / (2 tau^2) + c2), which leaves out v's prior."""
    squares = working.pull**2 / jnp.where(weights > 0, working.precision, 1)
    drawn = (scale * jnp.sum(weights * squares) / 2 + prior_scale) / gamma
    return drawn, GaussianRows(working.precision * (scale / drawn), working.pull * (scale / drawn))
