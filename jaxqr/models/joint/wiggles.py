"""The coordinates in which the smooths' coefficients and SDs move together.

Given its SD omega, a wiggly coefficient whose likelihood has the precision h is known to within its *width*,
(h + 1 / omega^2)^(-1/2). It is measured in that width. So one that the rows fix stays put as omega moves, one that they
know nothing of scales with omega, and neither makes a funnel. Warm-up learns h, which decides only how fast the chain
mixes.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqr.mcmc.priors.smooths import SMOOTH_SCALE, by_column
from jaxqr.models.joint.parameters import JointParameters

Leading = Float[Array, " leading"]
"""A number for each of the location's coefficients and then each of `Shape.linear`, as the free vector begins."""
Members = Float[Array, "sds leading"]
"""Which of those each smooth's SD governs. See `smooth_members`."""


def widths(sds: Array, information: Leading, members: Members) -> Leading:
    """Each coefficient's width, given the `information` h. A plain coefficient's is one."""
    omega = by_column(sds.ravel(), members, 1)
    return omega * lax.rsqrt(1 + information * omega**2)


def least_visible(information: Leading, members: Members) -> Array:
    """For each SD, about the smallest that the rows could tell from zero."""
    return lax.rsqrt(jnp.max(members * information, axis=1) + SMOOTH_SCALE**-2 / 100)


def standardised(parameters: JointParameters, members: Members) -> Leading:
    """Each wiggly coefficient over its SD, and zero for the others."""
    assert parameters.smooth_sds is not None
    leading = jnp.concatenate([parameters.coefficients, parameters.shape.linear.ravel()])
    return leading * by_column(1 / parameters.smooth_sds.ravel(), members, 0)
