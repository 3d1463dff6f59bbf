"""Ways to turn a count y into a continuous latent response z, whose quantile at level p is eta.

Each way gives `residuals`, which returns the Gibbs step (eta, sigma, uniform) -> z - eta, and `log_likelihood`.
The steps work in single precision on quantities near zero, where it loses nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, random

ResidualStep = Callable[[Array, Array, Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jitter:
    """z = log(y + u - p) with a fresh uniform u in every sweep, or log(zeta) where y + u <= p."""

    name: ClassVar[str] = "jitter"
    moves_target: ClassVar[bool] = True
    """Whether z is redrawn with no regard to the chain, so that each sweep has another posterior."""

    zeta: float = 1e-5

    def residuals(self, key: Array, counts: Array, quantile: Array, strata: Array | None = None) -> ResidualStep:
        width = counts + 1 - quantile
        top, floor, reach = jnp.log(width), jnp.log(self.zeta), (1 / width).astype(jnp.float32)

        def step(linear: Array, scale: Array, uniform: Array) -> Array:
            fraction = 1 - _stratified(uniform, strata) * reach
            latent = jnp.where(fraction > 0, top + jnp.log(fraction).astype(top.dtype), floor)
            return (latent - linear).astype(jnp.float32)

        return step

    def log_likelihood(self, counts: Array, linear: Array, scale: Array, quantile: Array) -> Array:
        """The asymmetric Laplace log-density of z, averaged over the jitter in closed form."""
        low, high = jnp.maximum(counts - quantile, 0), counts + 1 - quantile
        crossing = jnp.exp(jnp.clip(linear, jnp.log(jnp.maximum(counts - quantile, 1e-30)), jnp.log(high)))

        def integral(end: Array) -> Array:
            """Of log(t) - eta from `low` to `end`."""
            gap = end - low
            return gap * (jnp.log(end) - 1 - linear) + low * jnp.log1p(gap / jnp.where(counts > 0, low, 1))

        floored = jnp.log(self.zeta) - linear
        loss = quantile * integral(high) - integral(crossing)
        loss += jnp.where(counts == 0, quantile * floored * (quantile - (floored < 0)), 0)
        return jnp.log(quantile * (1 - quantile) / scale) - loss / scale


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedJitter(Jitter):
    """One jitter for the whole of a replicate."""

    name: ClassVar[str] = "fixed-jitter"
    moves_target: ClassVar[bool] = False

    def residuals(self, key: Array, counts: Array, quantile: Array, strata: Array | None = None) -> ResidualStep:
        jitter = _stratified(random.uniform(key, counts.shape, jnp.float32), strata)
        gap = counts + jitter.astype(counts.dtype) - quantile
        return Unsmoothed().residuals(key, jnp.log(jnp.where(gap > 0, gap, self.zeta)), quantile)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interval:
    """y = floor(p + exp(z)), so z lies in [log(y - p), log(y + 1 - p)), unbounded below for y = 0."""

    name: ClassVar[str] = "interval"
    moves_target: ClassVar[bool] = False

    def residuals(self, key: Array, counts: Array, quantile: Array, strata: Array | None = None) -> ResidualStep:
        bottom, top = _bounds(counts, quantile)
        level = quantile.astype(jnp.float32)

        def step(linear: Array, scale: Array, uniform: Array) -> Array:
            """The inverse CDF, measured outward from the point nearest eta so that neither tail underflows."""
            low, high = (((end - linear) * (1 / scale)).astype(jnp.float32) for end in (bottom, top))
            left, right = _masses(low, high, level)
            mass = _stratified(uniform, strata) * (left + right)
            goes_left = mass < left
            share = jnp.where(goes_left, mass * (1 / level), (mass - left) * (1 / (1 - level)))
            depth = jnp.log1p(-jnp.minimum(share, 1 - 2.0**-24))
            draw = jnp.clip(0, low, high) + depth * jnp.where(goes_left, 1 / (1 - level), -1 / level)
            return draw * scale.astype(jnp.float32)

        return step

    def log_likelihood(self, counts: Array, linear: Array, scale: Array, quantile: Array) -> Array:
        """log P(Y = y)."""
        low, high = ((end - linear) / scale for end in _bounds(counts, quantile))
        left, right = _masses(low, high, quantile)
        return jnp.log(left + right) + (1 - quantile) * jnp.minimum(high, 0) - quantile * jnp.maximum(low, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unsmoothed:
    """The panel's counts are the latent response z itself."""

    name: ClassVar[str] = "unsmoothed"
    moves_target: ClassVar[bool] = False

    def residuals(self, key: Array, counts: Array, quantile: Array, strata: Array | None = None) -> ResidualStep:
        return lambda linear, scale, uniform: (counts - linear).astype(jnp.float32)

    def log_likelihood(self, counts: Array, linear: Array, scale: Array, quantile: Array) -> Array:
        """The asymmetric Laplace log-density."""
        return dist.AsymmetricLaplaceQuantile(linear, scale, quantile).log_prob(counts)


def _stratified(uniform: Array, strata: Array | None) -> Array:
    """The uniform, moved into its row's stratum. See `Panel.strata`."""
    return uniform if strata is None else strata[0] + strata[1] * uniform


def _bounds(counts: Array, quantile: Array) -> tuple[Array, Array]:
    # A finite stand-in for minus infinity keeps the gradients finite.
    bottom = jnp.where(counts > 0, jnp.log(jnp.maximum(counts, 1) - quantile), -1e15)
    return bottom, jnp.log(counts + 1 - quantile)


def _masses(low: Array, high: Array, quantile: Array) -> tuple[Array, Array]:
    """The standard asymmetric Laplace mass of [low, high) left and right of zero, less the decay to its near end."""
    left = -quantile * jnp.expm1((1 - quantile) * (jnp.minimum(low, 0) - jnp.minimum(high, 0)))
    right = -(1 - quantile) * jnp.expm1(quantile * (jnp.maximum(low, 0) - jnp.maximum(high, 0)))
    return left, right


Smoothing = Jitter | Interval | Unsmoothed
SMOOTHINGS: dict[str, Smoothing] = {each.name: each for each in (Jitter(), FixedJitter(), Interval())}
