"""The prior of a smooth: its wiggly coefficients are N(0, omega^2), and omega is half-Cauchy.

omega is how far the curve typically lies from a straight line. A small scale keeps a line straight, about as REML does,
and the heavy tail lets the data raise omega a hundredfold at little cost.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from jaxqr.panel.axes import AnyArray, Scalar

SMOOTH_SCALE = 0.03
"""The scale of omega's half-Cauchy prior, in the units of eta."""

BySmooth = Float[Array, "*sets smooths"]
ByColumn = Float[Array, "*sets columns"]
Wiggly = Bool[AnyArray, "smooths columns"]


def by_column(values: BySmooth, wiggly: Shaped[AnyArray, "smooths columns"], others: ByColumn | float) -> ByColumn:
    """Each smooth's value at its wiggly columns, and `others` elsewhere. Flags or ones may mark those columns."""
    return jnp.where(jnp.any(wiggly, axis=0), jnp.sum(values[..., None] * wiggly, axis=-2), others)


def by_smooth(values: ByColumn, wiggly: Wiggly) -> BySmooth:
    """The sums over each smooth's wiggly columns."""
    return jnp.sum(values[..., None, :] * wiggly, axis=-1)


def sds_in(variances: ByColumn, wiggly: Wiggly) -> BySmooth:
    """Each smooth's SD omega, from each coefficient's prior variance."""
    return jnp.sqrt(jnp.max(variances[..., None, :] * wiggly, axis=-1))


def without_wiggles(values: ByColumn, wiggly: Wiggly | None) -> ByColumn:
    return values if wiggly is None else jnp.where(jnp.any(wiggly, axis=0), 0, values)


def log_smooths(coefficients: ByColumn, sds: BySmooth, wiggly: Wiggly, scale: float = SMOOTH_SCALE) -> Scalar:
    """The log prior of the wiggly coefficients and of omega, up to a constant."""
    minus_log_normal = by_smooth(coefficients**2, wiggly) / (2 * sds**2) + jnp.sum(wiggly, axis=1) * jnp.log(sds)
    minus_log_cauchy = jnp.log1p(sds**2 * scale**-2)
    return -jnp.sum(minus_log_normal + minus_log_cauchy)
