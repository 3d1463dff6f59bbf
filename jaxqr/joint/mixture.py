"""A row's distribution with the effects integrated out: the average of its distributions at some draws of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqr.joint.distribution import inflated, log_probability, log_values, logit_cdf, make_knots
from jaxqr.linalg.xla import standard_promotion

Rows = Float[Array, " rows"]
Draws = Float[Array, "draws rows"]
LARGEST = 2.0**63


class Mixture(NamedTuple):
    """The arrays end in the rows, so that a gradient of a sum over rows holds each row's own."""

    linear: Float[Array, "grid rows"]
    """offset + x'beta(p), from the smoothed curves."""
    loadings: Float[Array, "grid rows"]
    least_gaps: Float[Array, "grid-1 rows"]
    shifts: Draws
    """a."""
    log_spreads: Draws
    """b."""
    excess_zeros: Rows
    recalibration: Float[Array, " bins+1"]
    """A monotone map of each draw's probabilities, by its values at even steps from 0 to 1."""

    def knots(self) -> list[Draws]:
        linear = [each + loading * self.shifts for each, loading in zip(self.linear, self.loadings, strict=True)]
        return make_knots(linear, self.least_gaps, jnp.exp(self.log_spreads))

    def recalibrated(self, chances: Draws) -> Draws:
        place = chances * (len(self.recalibration) - 1)
        index = jnp.clip(place.astype(jnp.int32), 0, len(self.recalibration) - 2)
        return self.recalibration[index] + (place - index) * jnp.diff(self.recalibration)[index]


@standard_promotion
def below(mixture: Mixture, counts: Rows) -> Draws:
    """P(Y < counts) at each draw."""
    return mixture.recalibrated(_interpolated(mixture, counts))


@standard_promotion
def log_mass(mixture: Mixture, counts: Rows) -> Draws:
    """log P(Y = counts) at each draw. The map scales it by its mean slope, which keeps the far tails' digits."""
    logs = log_probability(mixture.knots(), log_values(jnp.maximum(counts, 1)), log_values(counts + 1), counts == 0)
    logs = jnp.where(mixture.excess_zeros > 0, inflated(logs, counts == 0, mixture.excess_zeros), logs)
    low, width = jnp.minimum(_interpolated(mixture, counts), 1 - 1e-9), jnp.maximum(jnp.exp(logs), 1e-9)
    return logs + jnp.log((mixture.recalibrated(low + width) - mixture.recalibrated(low)) / width)


def _interpolated(mixture: Mixture, counts: Rows) -> Draws:
    logit = logit_cdf(mixture.knots(), log_values(jnp.maximum(counts, 1)))
    return jnp.where(counts > 0, mixture.excess_zeros + (1 - mixture.excess_zeros) * jax.nn.sigmoid(logit), 0)


@standard_promotion
def jittered_quantiles(mixture: Mixture, levels: Float[Array, "quantiles rows"]) -> Float[Array, "quantiles rows"]:
    """Of y + u, whose distribution function is the counts' at whole numbers and linear between them."""

    def solve(level: Rows) -> Rows:
        def is_open(ends: Float[Array, "4 rows"]) -> Array:
            return jnp.any(ends[1] - ends[0] > jnp.maximum(1, 1e-10 * ends[1]))

        def halve(ends: Float[Array, "4 rows"]) -> Float[Array, "4 rows"]:
            """Bisect on the log scale. `ends` holds two counts, and the probability under each."""
            low, high, at_low, at_high = ends
            middle = jnp.maximum(jnp.minimum(jnp.floor(jnp.sqrt((low + 1) * high)), high - 1), low)
            at_middle = below(mixture, middle).mean(axis=0)
            higher, lower = jnp.stack([middle, high, at_middle, at_high]), jnp.stack([low, middle, at_low, at_middle])
            return jnp.where(at_middle < level, higher, lower)

        first = jnp.array([0, LARGEST, 0, 1.0])[:, None] * jnp.ones_like(level)
        low, high, at_low, at_high = lax.while_loop(is_open, halve, first)
        return low + (high - low) * (level - at_low) / (at_high - at_low)

    return lax.map(solve, levels)


@standard_promotion
def quantile_gradient(mixture: Mixture, quantile: Rows) -> Mixture:
    """Of each row's jittered quantile in its part of the mixture: minus that of F, over the density."""
    count = jnp.floor(quantile)

    def total(mixture: Mixture) -> Array:
        low, high = (below(mixture, each).mean(axis=0) for each in (count, count + 1))
        return -jnp.sum((low + (quantile - count) * (high - low)) / lax.stop_gradient(jnp.maximum(high - low, 1e-30)))

    return jax.grad(total)(mixture)
