"""Step 1: the latent response z, a continuous stand-in for the count y whose p quantile is eta.

Each function does once the work that depends on the data alone, and returns the step itself. A step gives z - eta,
and not z: the residual lies near zero, where single precision loses nothing.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.linalg.xla import standard_promotion
from jaxqr.panel.axes import ByRow, Hyperparameter, Scalar, Strata

ResidualStep = Callable[[ByRow, Scalar, ByRow], ByRow]
"""Step 1 itself, which takes eta, sigma and a uniform for each row, and gives z - eta."""
Values = Float[Array, "*#rows"]
"""Arrays that broadcast against one another."""


def jittered(counts: ByRow, quantile: Scalar, zeta: Hyperparameter, strata: Strata | None) -> ResidualStep:
    """The paper's step: z = log(y + u - p) with u ~ U(0, 1), or log(zeta) where y + u <= p."""
    # With u = 1 - uniform, z = log(y + 1) + log(1 - (uniform + p) / (y + 1)). Only the first term needs full
    # precision, and it is the same in every sweep and at every quantile.
    top = jnp.log(counts + 1)
    floor = jnp.log(zeta)
    reciprocal = (1 / (counts + 1)).astype(jnp.float32)

    @standard_promotion
    def step(linear: ByRow, scale: Scalar, uniform: ByRow) -> ByRow:
        fraction = 1 - (stratified(uniform, strata) + quantile.astype(jnp.float32)) * reciprocal
        latent = jnp.where(fraction > 0, top + jnp.log(fraction).astype(top.dtype), floor)
        return (latent - linear).astype(jnp.float32)

    return step


def truncated(counts: ByRow, quantile: Scalar, strata: Strata | None) -> ResidualStep:
    """z | y, eta, sigma ~ AL(eta, sigma, p) truncated to [log(y - p), log(y + 1 - p)), with v integrated out."""
    bottom, top = latent_bounds(counts, quantile)
    p = quantile.astype(jnp.float32)

    @standard_promotion
    def step(linear: ByRow, scale: Scalar, uniform: ByRow) -> ByRow:
        # On each side of eta the density is an exponential. Choose a side by its mass, and invert that exponential's
        # CDF outward from the interval's point nearest eta. An interval far out in a tail then cannot underflow.
        low = ((bottom - linear) * (1 / scale)).astype(jnp.float32)
        high = ((top - linear) * (1 / scale)).astype(jnp.float32)
        left, right = laplace_masses(low, high, p)
        mass = stratified(uniform, strata) * (left + right)
        goes_left = mass < left
        share = jnp.where(goes_left, mass * (1 / p), (mass - left) * (1 / (1 - p)))
        log_survival = jnp.log1p(-jnp.minimum(share, 1 - 2.0**-24))
        nearest = jnp.clip(0, low, high)
        draw = nearest + log_survival * jnp.where(goes_left, 1 / (1 - p), -1 / p)
        return draw * scale.astype(jnp.float32)

    return step


def unrounded(measurements: ByRow, width: Values | float, strata: Strata | None) -> ResidualStep:
    """A measurement's step: z = y + width (u - 1/2), which undoes the ties that rounding made."""

    @standard_promotion
    def step(linear: ByRow, scale: Scalar, uniform: ByRow) -> ByRow:
        return (measurements - linear + width * (stratified(uniform, strata) - 0.5)).astype(jnp.float32)

    return step


def known(latent: ByRow) -> ResidualStep:
    """The step for a z that is given, so that nothing is drawn."""

    @standard_promotion
    def step(linear: ByRow, scale: Scalar, uniform: ByRow) -> ByRow:
        return (latent - linear).astype(jnp.float32)

    return step


def stratified(uniform: ByRow, strata: Strata | None) -> ByRow:
    """The uniform, moved into its row's stratum. See `Panel.strata`."""
    if strata is None:
        return uniform
    start = strata[0]
    width = strata[1]
    return start + width * uniform


def latent_bounds(counts: Values, quantile: Scalar) -> tuple[Values, Values]:
    """The ends of the z for which floor(p + exp(z)) is the count."""
    # A zero has no lower end. A finite stand-in for minus infinity keeps the gradients finite.
    bottom = jnp.where(counts > 0, jnp.log(jnp.maximum(counts, 1) - quantile), -1e15)
    return bottom, jnp.log(counts + 1 - quantile)


def laplace_masses(low: Values, high: Values, quantile: Scalar) -> tuple[Values, Values]:
    """The mass that AL(0, 1, p) gives to the parts of [low, high) left and right of zero.

    Both are divided by exp(-rho(t)), with t the interval's point nearest zero, since that could underflow.
    """
    left = -quantile * jnp.expm1((1 - quantile) * (jnp.minimum(low, 0) - jnp.minimum(high, 0)))
    right = -(1 - quantile) * jnp.expm1(quantile * (jnp.maximum(low, 0) - jnp.maximum(high, 0)))
    return left, right
