"""Step 4: the fixed effects beta."""

import jax.numpy as jnp

from jaxqr.linalg.gaussian import gaussian_step
from jaxqr.panel.axes import ByTerm
from jaxqr.panel.fixed_system import FixedSystem


def coefficient_step(
    normal: ByTerm, coefficients: ByTerm, likelihood: FixedSystem, prior_precision: ByTerm, overrelaxation: float
) -> ByTerm:
    """What to add to beta to draw from

        beta | rest ~ N(B X'W (z - offset - S alpha - theta v), B),        B^-1 = X'WX + diag(1 / g^2).

    `prior_precision` is 1 / g^2. The blocked sweep passes a likelihood with alpha integrated out, which drops S alpha
    and turns W into (W^-1 + S Sigma S')^-1, with Sigma the covariance of alpha.
    """
    precision = likelihood.precision + jnp.diag(prior_precision)
    gradient = likelihood.gradient - prior_precision * coefficients
    return gaussian_step(precision, gradient, normal, overrelaxation)
