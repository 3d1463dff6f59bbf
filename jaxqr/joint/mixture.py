"""The law of some rows under each of many draws: their probabilities, quantiles and scores.

The arrays' shapes do not depend on the model, so these programs compile once for all fits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqr.joint.distribution import Interval, Law, Shape, cdf, ends, log_likelihood, make_law, slopes_at
from jaxqr.linalg.xla import sum_slices
from jaxqr.panel.axes import AnyArray

LARGEST = 2.0**63
"""Where the search for a quantile ends."""
RESOLUTION = 1e-6
"""Of that search. Above a million it does not tell neighbouring counts apart, and interpolates."""

ByRow = Float[AnyArray, " rows"]
ByDraw = Float[AnyArray, "draws rows"]


class Mixture(NamedTuple):
    location: ByDraw
    shape: Shape
    """With the draws as a first axis, and its linear part worked out for each row."""
    centre: Float[AnyArray, ""]

    @property
    def laws(self) -> Law:
        return jax.vmap(make_law, (0, 0, None))(self.location, self.shape, self.centre)


def chances(mixture: Mixture, counts: ByRow) -> ByDraw:
    """P(Y <= count)."""
    return jnp.where(counts < 0, 0, jax.vmap(cdf, (0, None))(mixture.laws, jnp.maximum(counts, 0)))


def log_masses(mixture: Mixture, counts: ByRow) -> ByDraw:
    """log P(Y = count)."""
    return jax.vmap(log_likelihood, (0, None))(mixture.laws, Interval.of_counts(counts))


def jittered_quantiles(mixture: Mixture, levels: ByRow) -> ByRow:
    """Of y + u, under the mean of the draws' laws."""
    laws, shares = mixture.laws, jnp.full(len(mixture.location), 1 / len(mixture.location), jnp.float32)
    return _search(lambda counts: shares @ jax.vmap(cdf, (0, None))(laws, counts), levels)


def drawn_counts(mixture: Mixture, uniforms: ByDraw) -> ByDraw:
    """One from each law."""
    laws = mixture.laws
    return jnp.ceil(_search(lambda counts: jax.vmap(cdf)(laws, counts), uniforms)) - 1


class RowScores(NamedTuple):
    """The gradient of each row's log-likelihood, averaged over the draws."""

    location: ByRow
    shape: Shape
    """With the rows as a last axis. Its linear part is in the row's three predictors."""
    information: ByRow
    """In the location."""


def row_scores(mixture: Mixture, counts: ByRow) -> RowScores:
    interval = Interval.of_counts(counts)

    def of_draw(location: ByRow, shape: Shape) -> RowScores:
        shared = (jnp.broadcast_to(each[..., None], (*each.shape, len(counts))) for each in shape[1:])
        by_row = Shape(shape.linear, *(each.astype(shape.linear.dtype) for each in shared))

        def total(location: ByRow, shape: Shape) -> Array:
            return jnp.sum(log_likelihood(make_law(location, shape, mixture.centre), interval))

        # A difference serves for the information, which only steers a control variate.
        step = 0.01 * jnp.exp(shape.linear[0])
        here, there = jax.vmap(lambda move: ends(make_law(location + move * step, shape, mixture.centre), interval))(
            jnp.arange(2.0)
        )
        information = sum_slices((slopes_at(here)[1] * (there - here) / step) ** 2)
        of_location, of_shape = jax.grad(total, (0, 1))(location, by_row)
        return RowScores(of_location, of_shape, information)

    def add(sums: RowScores, draws: tuple[ByDraw, Shape]) -> tuple[RowScores, None]:
        return jax.tree.map(lambda old, new: old + new / len(mixture.location), sums, of_draw(*draws)), None

    draws = mixture.location, mixture.shape
    blank = jax.eval_shape(of_draw, *jax.tree.map(lambda each: each[0], draws))
    return lax.scan(add, jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), blank), draws)[0]


def _search(chance_of: Callable[[Array], Array], levels: Array) -> Array:
    """Bisect on the whole numbers' logarithms, and interpolate between the last two. That is the jitter's share."""

    def is_wide(bracket: tuple[Array, ...]) -> Array:
        return bracket[1] - bracket[0] > jnp.maximum(1, RESOLUTION * bracket[0])

    def halve(bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high = bracket[:2]
        middle = jnp.clip(jnp.round(jnp.sqrt((low + 2) * (high + 2)) - 2), low + 1, high - 1)
        chance = chance_of(jnp.maximum(middle, 0)).astype(levels.dtype)
        under, over = (is_wide(bracket) & each for each in (chance < levels, ~(chance < levels)))
        return tuple(map(jnp.where, (under, over) * 2, (middle, middle, chance, chance), bracket))

    start = tuple(jnp.full_like(levels, each) for each in (-1, LARGEST, 0, 1))
    low, high, below, above = lax.while_loop(lambda bracket: jnp.any(is_wide(bracket)), halve, start)
    return low + 1 + (high - low) * (levels - below) / (above - below)
