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
    typical: Float[AnyArray, " draws"]
    centre: Float[AnyArray, ""]

    @property
    def laws(self) -> Law:
        return jax.vmap(make_law, (0, 0, 0, None))(*self)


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
    typical: ByRow
    information: ByRow
    """In the location."""


def row_scores(mixture: Mixture, counts: ByRow) -> RowScores:
    interval = Interval.of_counts(counts)

    def of_draw(location: ByRow, shape: Shape, typical: Float[Array, ""]) -> RowScores:
        def by_row(shared: AnyArray) -> Array:
            return jnp.broadcast_to(shared[..., None], (*shared.shape, len(counts))).astype(shape.linear.dtype)

        def total(location: ByRow, shape: Shape, typical: ByRow) -> Array:
            return jnp.sum(log_likelihood(make_law(location, shape, typical, mixture.centre), interval))

        def moved(steps: Float[Array, ""]) -> Array:
            return ends(make_law(location + steps * step, shape, typical, mixture.centre), interval)

        # A difference serves for the information. Over a hundredth of the scale it is within about 1%.
        step = 0.01 * jnp.exp(shape.linear[0])
        here, there = jax.vmap(moved)(jnp.arange(2.0))
        information = sum_slices((slopes_at(here)[1] * (there - here) / step) ** 2)
        given = location, Shape(shape.linear, *map(by_row, shape[1:])), by_row(typical)
        return RowScores._make([*jax.grad(total, (0, 1, 2))(*given), information])

    def add(sums: RowScores, draws: tuple) -> tuple[RowScores, None]:
        return jax.tree.map(lambda old, new: old + new / len(mixture.location), sums, of_draw(*draws)), None

    draws = mixture[:3]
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
