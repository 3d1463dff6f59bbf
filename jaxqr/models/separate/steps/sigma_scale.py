"""Step 3: the asymmetric Laplace's scale sigma, whose prior is IG(c1, c2).

A draw from IG(shape, scale) is scale / Gamma(shape). The shapes do not depend on the state, so `gamma` arrives already
drawn; `Sweep.shape_per_row` sets its shape. Sums are weighted, n is the sum of the weights, and r = z - eta.
"""

import jax.numpy as jnp

from jaxqr.linalg.xla import compute_once, sum_slices
from jaxqr.mcmc.loss import check_loss
from jaxqr.panel.axes import ByRow, Hyperparameter, Scalar
from jaxqr.panel.gaussian_rows import GaussianRows


def draw_scale(gamma: Scalar, residual: ByRow, weights: ByRow, quantile: Scalar, prior_scale: Hyperparameter) -> Scalar:
    """sigma | r ~ IG(n + c1, sum(rho(r)) + c2). This has v integrated out, so v must be drawn next."""
    by_tile = sum_slices(weights * check_loss(residual.astype(weights.dtype), quantile))
    return (jnp.sum(compute_once(by_tile)) + prior_scale) / gamma


def draw_printed_scale(
    gamma: Scalar, rows: GaussianRows, weights: ByRow, scale: Scalar, prior_scale: Hyperparameter
) -> tuple[Scalar, GaussianRows]:
    """The paper's sigma | r, v ~ IG(n/2 + c1, sum((r - theta v)^2 / v) / (2 kappa^2) + c2), and the rows under it.

    This is not the true conditional, since it leaves out the prior of v. The published numbers come from it.
    """
    # gradient^2 / precision is (r - theta v)^2 / (kappa^2 sigma v), at the old sigma.
    squares = rows.gradient**2 / jnp.where(weights > 0, rows.precision, 1)
    drawn = (scale * jnp.sum(weights * squares) / 2 + prior_scale) / gamma
    return drawn, GaussianRows(rows.precision * (scale / drawn), rows.gradient * (scale / drawn))
