"""The law of some rows under each of many draws: their probabilities, quantiles and scores.

The arrays' shapes do not depend on the model, so these programs compile once for all fits.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqr.linalg.fusion import in_one_loop
from jaxqr.linalg.xla import compute_once
from jaxqr.models.joint.distribution import (
    KNOTS,
    Curvature,
    LatentInterval,
    Law,
    Shape,
    cdf,
    chance_under,
    ends,
    log_likelihood,
    make_law,
)
from jaxqr.panel.axes import AnyArray

LARGEST = 2.0**63
"""Where the search for a quantile ends."""
TOLERANCE = 1e-6
"""Of that search. Above a million it does not tell neighbouring counts apart, and interpolates."""
REACH = 20.0
HALVINGS = 16
"""A measurement is sought within sinh(REACH) scales of its location, by so many halvings of that argument."""

ByRow = Float[AnyArray, " rows"]
ByDraw = Float[AnyArray, "draws rows"]


class Mixture(NamedTuple):
    location: ByDraw
    shape: Shape
    """With the draws as a first axis, and its linear part worked out for each row."""
    typical: Float[AnyArray, " draws"]
    centre: Float[AnyArray, ""] | None
    resolution: Float[AnyArray, "*rows"] | None = None
    """Measurements have this, for all rows or for each, and counts the centre."""

    @property
    def laws(self) -> Law:
        """With (draws, rows) as the last axes."""
        typical, by_size, bends = (jnp.moveaxis(each, 0, -1)[..., None] for each in (self.typical, *self.shape[1:]))
        linear = jnp.unstack(self.shape.linear, axis=1)
        return make_law(self.location, linear, self.shape._replace(by_size=by_size, bends=bends), typical, self.centre)


def chances(mixture: Mixture, y: ByRow) -> ByDraw:
    """P(Y <= y)."""
    return _chances(mixture.laws, y)


def weighted_chances(
    mixture: Mixture, values: Float[Array, "values rows"], weights: Float[Array, "values rows"]
) -> tuple[Float[Array, "values rows"], Float[Array, "values draws"]]:
    """The `chances` of several values: their means over the draws, and their weighted sums over the rows."""
    laws = compute_once(mixture.laws)

    def of_value(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        y, own = pair
        found = _chances(laws, y).astype(own.dtype)
        return jnp.full(len(found), 1 / len(found)) @ found, found @ own

    return lax.map(of_value, (values, weights))


def _chances(laws: Law, y: ByRow) -> ByDraw:
    return cdf(laws, y) if laws.low is None else jnp.where(y < 0, 0, cdf(laws, jnp.maximum(y, 0)))


def log_masses(mixture: Mixture, y: ByRow, censoring: ByRow | None = None) -> ByDraw:
    """The log probability of what was seen: a count, a measurement's cell, or all beyond a bound."""
    return log_likelihood(mixture.laws, LatentInterval.of(y, mixture.resolution, censoring))


def masses_and_chances(mixture: Mixture, y: ByRow, censoring: ByRow | None = None) -> tuple[ByDraw, ByDraw]:
    """That, and the chance of that or less."""

    def both(law: Law, interval: LatentInterval) -> tuple[Array, Array]:
        at_most = chance_under(law, interval)
        at_most = at_most if interval.is_above is None else jnp.where(interval.is_above, 1, at_most)
        return log_likelihood(law, interval), at_most

    return in_one_loop(both, mixture.laws, LatentInterval.of(y, mixture.resolution, censoring))


def jittered_quantiles(mixture: Mixture, probabilities: ByRow) -> ByRow:
    """Of a count plus a uniform, or of a measurement, under the mean of the draws' laws."""
    laws = mixture.laws
    shares = jnp.full(len(mixture.location), 1 / len(mixture.location), jnp.float32)
    if mixture.resolution is None:
        return _search_counts(lambda y: shares @ cdf(laws, y), probabilities)
    middle = jnp.mean(laws.location, axis=0)
    scale = jnp.exp(shares @ laws.log_scale)
    return _search_line(lambda y: shares @ cdf(laws, y), probabilities, middle, scale)


def drawn_responses(mixture: Mixture, uniforms: ByDraw) -> ByDraw:
    """One from each law."""
    laws = mixture.laws
    if mixture.resolution is None:
        return jnp.ceil(_search_counts(partial(cdf, laws), uniforms)) - 1
    return _search_line(partial(cdf, laws), uniforms, laws.location, jnp.exp(laws.log_scale))


def drawn_beyond(mixture: Mixture, y: ByRow, censoring: ByRow, uniforms: ByDraw) -> ByDraw:
    """The same, given that each response lies at its bound y or beyond."""
    edge = chance_under(mixture.laws, LatentInterval.of(y, mixture.resolution, censoring)).astype(uniforms.dtype)
    drawn = drawn_responses(mixture, jnp.where(censoring > 0, edge + uniforms * (1 - edge), uniforms * edge))
    # Far in a tail the chances round to zero or one, and the search finds nothing.
    return jnp.where(censoring * (drawn - y) > 0, drawn, y)


class RowScores(NamedTuple):
    """The gradient of each row's log-likelihood, averaged over the draws."""

    location: ByRow
    shape: Shape
    """With the rows as a last axis. Its linear part is in the row's predictors."""
    typical: ByRow


def row_scores(mixture: Mixture, y: ByRow, censoring: ByRow | None = None) -> tuple[RowScores, ByRow]:
    """With the `row_information`."""
    interval = LatentInterval.of(y, mixture.resolution, censoring)

    def of_draw(location: ByRow, shape: Shape, typical: Float[Array, ""]) -> tuple[RowScores, ByRow]:
        def by_row(shared: AnyArray) -> Array:
            rows = jnp.broadcast_to(shared[..., None], (*shared.shape, len(y)))
            return compute_once(rows.astype(shape.linear.dtype))

        def law(location: ByRow, shape: Shape, typical: ByRow) -> Law:
            return make_law(location, jnp.unstack(shape.linear), shape, typical, mixture.centre)

        others = Shape(shape.linear, *map(by_row, shape[1:])), by_row(typical)
        gradients = jax.grad(lambda given: jnp.sum(log_likelihood(law(*given), interval)))((location, *others))
        information = _information(lambda moved: law(moved, *others), location, shape.linear[0], interval)
        return RowScores._make(gradients), information

    def add(sums: tuple, draw: tuple) -> tuple[tuple, None]:
        return jax.tree.map(
            lambda old, new: old + new * (1 / len(mixture.location)), sums, of_draw(*compute_once(draw))
        ), None

    zeros = jnp.zeros(len(y), mixture.shape.linear.dtype)
    shapes = mixture.shape.linear.shape[1:2], (2, 2), KNOTS.shape
    of_shape = Shape(*(jnp.broadcast_to(zeros, (*each, len(y))) for each in shapes))
    blank = RowScores(zeros.astype(mixture.location.dtype), of_shape, zeros)
    return lax.scan(add, (blank, zeros), mixture[:3])[0]


def row_information(mixture: Mixture, y: ByRow, censoring: ByRow | None = None) -> ByRow:
    """About each row's location, averaged over the draws."""

    def laws_at(location: Array) -> Law:
        return mixture._replace(location=location).laws

    interval = LatentInterval.of(y, mixture.resolution, censoring)
    return jnp.mean(_information(laws_at, mixture.location, mixture.shape.linear[:, 0], interval), axis=0)


def _information(law_at: Callable[[Array], Law], location: Array, log_scale: Array, interval: LatentInterval) -> Array:
    """A difference serves. Over a hundredth of the scale it is within about 1%."""
    step = 0.01 * jnp.exp(log_scale)
    here_and_there = jnp.expand_dims(jnp.arange(2.0), range(1, 1 + step.ndim))
    here, there = zip(*in_one_loop(ends, law_at(location + here_and_there * step), interval), strict=True)
    whitened = Curvature.at(*here).whiten(*map(jnp.subtract, there, here))
    return sum(each**2 for each in whitened) / step**2


def _search_line(chance_of: Callable[[Array], Array], probabilities: Array, middle: Array, scale: Array) -> Array:
    """Bisect on the t of middle + scale sinh(t), and interpolate between the last two."""

    def place(t: Array) -> Array:
        return middle + scale.astype(t.dtype) * (jnp.exp(t) - jnp.exp(-t)) / 2

    def halve(_: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        halfway = (bracket[0] + bracket[1]) / 2
        chance = chance_of(place(halfway)).astype(probabilities.dtype)
        under = chance < probabilities
        return tuple(map(jnp.where, (under, ~under) * 2, (halfway, halfway, chance, chance), bracket))

    start = tuple(jnp.full_like(probabilities, each) for each in (-REACH, REACH, 0, 1))
    low, high, below, above = lax.fori_loop(0, HALVINGS, halve, start)
    return place(low + (high - low) * (probabilities - below) / (above - below))


def _search_counts(chance_of: Callable[[Array], Array], probabilities: Array) -> Array:
    """Bisect on the whole numbers' logarithms, and interpolate between the last two. That is the jitter's share."""

    def is_wide(bracket: tuple[Array, ...]) -> Array:
        return bracket[1] - bracket[0] > jnp.maximum(1, TOLERANCE * bracket[0])

    def halve(bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high = bracket[:2]
        # Most counts are small, so the first tries only square the lower end.
        middle = jnp.minimum(jnp.round(jnp.sqrt((low + 2) * (high + 2)) - 2), (low + 2) ** 2 + 1)
        middle = jnp.clip(middle, low + 1, high - 1)
        chance = chance_of(jnp.maximum(middle, 0)).astype(probabilities.dtype)
        under, over = (is_wide(bracket) & each for each in (chance < probabilities, ~(chance < probabilities)))
        return tuple(map(jnp.where, (under, over) * 2, (middle, middle, chance, chance), bracket))

    start = tuple(jnp.full_like(probabilities, each) for each in (-1, LARGEST, 0, 1))
    low, high, below, above = lax.while_loop(lambda bracket: jnp.any(is_wide(bracket)), halve, start)
    return low + 1 + (high - low) * (probabilities - below) / (above - below)
