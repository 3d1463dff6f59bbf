"""Step 1: the latent response z."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

ResidualStep = Callable[[Array, Array, Array], Array]


def stratified(uniform: Array, strata: Array | None) -> Array:
    """The uniform, moved into its row's stratum. See `Panel.strata`."""
    return uniform if strata is None else strata[0] + strata[1] * uniform


def latent_bounds(counts: Array, quantile: Array) -> tuple[Array, Array]:
    # A finite stand-in for minus infinity keeps the gradients finite.
    bottom = jnp.where(counts > 0, jnp.log(jnp.maximum(counts, 1) - quantile), -1e15)
    return bottom, jnp.log(counts + 1 - quantile)


def laplace_masses(low: Array, high: Array, quantile: Array) -> tuple[Array, Array]:
    """The standard asymmetric Laplace mass of [low, high) left and right of zero, less the decay to its near end."""
    left = -quantile * jnp.expm1((1 - quantile) * (jnp.minimum(low, 0) - jnp.minimum(high, 0)))
    right = -(1 - quantile) * jnp.expm1(quantile * (jnp.maximum(low, 0) - jnp.maximum(high, 0)))
    return left, right


def jittered(counts: Array, quantile: Array, zeta: float, strata: Array | None) -> ResidualStep:
    width = counts + 1 - quantile
    top, floor, reach = jnp.log(width), jnp.log(zeta), (1 / width).astype(jnp.float32)

    def step(linear: Array, scale: Array, uniform: Array) -> Array:
        fraction = 1 - stratified(uniform, strata) * reach
        latent = jnp.where(fraction > 0, top + jnp.log(fraction).astype(top.dtype), floor)
        return (latent - linear).astype(jnp.float32)

    return step


def truncated(counts: Array, quantile: Array, strata: Array | None) -> ResidualStep:
    bottom, top = latent_bounds(counts, quantile)
    level = quantile.astype(jnp.float32)

    def step(linear: Array, scale: Array, uniform: Array) -> Array:
        """The inverse CDF, measured outward from the point nearest eta so that neither tail underflows."""
        low, high = (((end - linear) * (1 / scale)).astype(jnp.float32) for end in (bottom, top))
        left, right = laplace_masses(low, high, level)
        mass = stratified(uniform, strata) * (left + right)
        goes_left = mass < left
        share = jnp.where(goes_left, mass * (1 / level), (mass - left) * (1 / (1 - level)))
        depth = jnp.log1p(-jnp.minimum(share, 1 - 2.0**-24))
        draw = jnp.clip(0, low, high) + depth * jnp.where(goes_left, 1 / (1 - level), -1 / level)
        return draw * scale.astype(jnp.float32)

    return step
