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
from jaxqr.linalg.xla import compute_once, on_accelerator
from jaxqr.models.joint.distribution import (
    KNOTS,
    LOG_SCALE,
    Curvature,
    LatentInterval,
    Law,
    Shape,
    ShapeDraws,
    cdf,
    chance_under,
    ends,
    log_likelihood,
    make_law,
)
from jaxqr.panel.axes import AnyArray

LARGEST = 2.0**63
"""The largest count at which the search for a quantile looks."""
TOLERANCE = 1e-6
"""The relative width at which that search ends. Above a million it interpolates between counts further apart."""
REACH = 20.0
HALVINGS = 16
"""A measurement is sought within sinh(REACH) scales of its location, by so many halvings of that argument."""

ByRow = Float[AnyArray, " rows"]
ByDraw = Float[AnyArray, "draws rows"]


class Mixture(NamedTuple):
    """The laws of some rows, one for each draw of the first stage."""

    location: ByDraw
    shape: ShapeDraws
    """The draws' shapes, with the linear part worked out for each row."""
    typical: Float[AnyArray, " draws"]
    """Each draw's `Shape.typical`."""
    centre: Float[AnyArray, ""] | None
    """The law's c, which only counts have."""
    resolution: Float[AnyArray, "*widths"] | None = None
    """The width of a measurement's cell: one for all rows, or one for each. It is None for counts."""

    @property
    def laws(self) -> Law:
        """All the laws, in arrays whose last axes are (draws, rows)."""

        def draws_last(values: AnyArray) -> Array:
            return jnp.moveaxis(values, 0, -1)[..., None]

        typical = draws_last(self.typical)
        shape = self.shape._replace(by_size=draws_last(self.shape.by_size), bends=draws_last(self.shape.bends))
        linear = jnp.unstack(self.shape.linear, axis=1)
        return make_law(self.location, linear, shape, typical, self.centre)


def chances(mixture: Mixture, y: ByRow) -> ByDraw:
    """Each row's P(Y <= y) in each draw."""
    return _chances(mixture.laws, y)


def weighted_chances(
    mixture: Mixture, values: Float[Array, "values rows"], weights: Float[Array, "values rows"]
) -> tuple[Float[Array, "values rows"], Float[Array, "values draws"]]:
    """The `chances` of several values: their means over the draws, and their weighted sums over the rows."""
    laws = compute_once(mixture.laws)

    def of_value(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        y, own_weights = pair
        found = _chances(laws, y).astype(own_weights.dtype)
        means = jnp.full(len(found), 1 / len(found)) @ found
        return means, found @ own_weights

    return lax.map(of_value, (values, weights))


def _chances(laws: Law, y: ByRow) -> ByDraw:
    if laws.low is None:
        return cdf(laws, y)
    return jnp.where(y < 0, 0, cdf(laws, jnp.maximum(y, 0)))


def log_masses(mixture: Mixture, y: ByRow, censoring: ByRow | None = None) -> ByDraw:
    """The log probability of what was seen: a count, a measurement's cell, or all beyond a bound."""
    return log_likelihood(mixture.laws, LatentInterval.of(y, mixture.resolution, censoring))


def masses_and_chances(mixture: Mixture, y: ByRow, censoring: ByRow | None = None) -> tuple[ByDraw, ByDraw]:
    """The `log_masses`, and the chance of what was seen or less."""

    def both(law: Law, interval: LatentInterval) -> tuple[Array, Array]:
        at_most = chance_under(law, interval)
        if interval.is_above is not None:
            at_most = jnp.where(interval.is_above, 1, at_most)
        return log_likelihood(law, interval), at_most

    return in_one_loop(both, mixture.laws, LatentInterval.of(y, mixture.resolution, censoring))


def jittered_quantiles(mixture: Mixture, probabilities: ByRow) -> ByRow:
    """Each row's quantile of its count plus a uniform, or of its measurement, under the mean of the draws' laws."""
    laws = mixture.laws
    shares = jnp.full(len(mixture.location), 1 / len(mixture.location), jnp.float32)

    def mean_chance(y: Array) -> Array:
        return shares @ cdf(laws, y)

    if mixture.resolution is None:
        return _search_counts(mean_chance, probabilities)
    middle = jnp.mean(laws.location, axis=0)
    scale = jnp.exp(shares @ laws.log_scale)
    return _search_line(mean_chance, probabilities, middle, scale)


def drawn_responses(mixture: Mixture, uniforms: ByDraw) -> ByDraw:
    """One response from each law, by inverting its cdf."""
    laws = mixture.laws
    if mixture.resolution is None:
        return jnp.ceil(_search_counts(partial(cdf, laws), uniforms)) - 1
    return _search_line(partial(cdf, laws), uniforms, laws.location, jnp.exp(laws.log_scale))


def drawn_beyond(mixture: Mixture, y: ByRow, censoring: ByRow, uniforms: ByDraw) -> ByDraw:
    """One response from each law, given that it lies at its bound y or beyond."""
    edge = chance_under(mixture.laws, LatentInterval.of(y, mixture.resolution, censoring)).astype(uniforms.dtype)
    in_tail = jnp.where(censoring > 0, edge + uniforms * (1 - edge), uniforms * edge)
    drawn = drawn_responses(mixture, in_tail)
    # Far in a tail the chances round to zero or one, and the search finds nothing.
    is_beyond = censoring * (drawn - y) > 0
    return jnp.where(is_beyond, drawn, y)


class RowScores(NamedTuple):
    """The gradient of each row's log-likelihood, averaged over the draws."""

    location: ByRow
    shape: Shape
    """The derivatives in the shape, with the rows as a last axis. The linear part's are in the row's predictors."""
    typical: ByRow


def row_scores(mixture: Mixture, y: ByRow, censoring: ByRow | None = None) -> tuple[RowScores, ByRow]:
    """Each row's scores, and its `row_information`."""
    interval = LatentInterval.of(y, mixture.resolution, censoring)
    draws, predictors, rows = mixture.shape.linear.shape
    dtype = mixture.shape.linear.dtype

    def by_row(shared: AnyArray) -> Array:
        """A copy for each row, whose derivative is then that row's own."""
        copies = jnp.broadcast_to(shared[..., None], (*shared.shape, rows))
        return compute_once(copies.astype(dtype))

    def law(location: ByRow, shape: Shape, typical: ByRow) -> Law:
        return make_law(location, jnp.unstack(shape.linear), shape, typical, mixture.centre)

    def total(location: ByRow, shape: Shape, typical: ByRow) -> Array:
        return jnp.sum(log_likelihood(law(location, shape, typical), interval))

    def of_draw(location: ByRow, shape: Shape, typical: Array) -> tuple[RowScores, ByRow]:
        shape = Shape(shape.linear, by_row(shape.by_size), by_row(shape.bends))
        typical = by_row(typical)
        scores = RowScores(*jax.grad(total, argnums=(0, 1, 2))(location, shape, typical))
        information = _information(
            lambda moved: law(moved, shape, typical), location, shape.linear[LOG_SCALE], interval
        )
        return scores, information

    if on_accelerator():  # A CPU takes the draws in turn, so that each stays in its cache.
        by_draw = jax.vmap(of_draw)(mixture.location, mixture.shape, mixture.typical)
        return jax.tree.map(lambda each: jnp.mean(each, axis=0), by_draw)

    def add_draw(means: tuple[RowScores, ByRow], draw: tuple) -> tuple[tuple[RowScores, ByRow], None]:
        found = of_draw(*compute_once(draw))
        return jax.tree.map(lambda old, new: old + new * (1 / draws), means, found), None

    zeros = jnp.zeros(rows, dtype)
    no_shape = Shape(
        linear=jnp.broadcast_to(zeros, (predictors, rows)),
        by_size=jnp.broadcast_to(zeros, (2, 2, rows)),
        bends=jnp.broadcast_to(zeros, (len(KNOTS), rows)),
    )
    no_scores = RowScores(zeros.astype(mixture.location.dtype), no_shape, zeros)
    means, _ = lax.scan(add_draw, (no_scores, zeros), (mixture.location, mixture.shape, mixture.typical))
    return means


def row_information(mixture: Mixture, y: ByRow, censoring: ByRow | None = None) -> ByRow:
    """The information about each row's location, averaged over the draws."""

    def laws_at(location: Array) -> Law:
        return mixture._replace(location=location).laws

    interval = LatentInterval.of(y, mixture.resolution, censoring)
    by_draw = _information(laws_at, mixture.location, mixture.shape.linear[:, LOG_SCALE], interval)
    return jnp.mean(by_draw, axis=0)


def _information(law_at: Callable[[Array], Law], location: Array, log_scale: Array, interval: LatentInterval) -> Array:
    """The Gauss-Newton information about the location, from a difference over 1% of the scale. It errs by about 1%."""
    step = 0.01 * jnp.exp(log_scale)
    # A new first axis holds the location as it is, and then moved by the step.
    steps_taken = jnp.expand_dims(jnp.arange(2.0), range(1, 1 + step.ndim))
    both = in_one_loop(ends, law_at(location + steps_taken * step), interval)
    top, moved_top = both.top
    gap, moved_gap = both.gap
    whitened = Curvature.at(top, gap).whiten(jnp.subtract(moved_top, top), jnp.subtract(moved_gap, gap))
    return sum(each**2 for each in whitened) / step**2


class Bracket(NamedTuple):
    """Two points between which a cdf reaches the probability that is sought, with the cdf at each."""

    low: Array
    high: Array
    low_chance: Array
    high_chance: Array

    @classmethod
    def widest(cls, low: float, high: float, like: Array) -> "Bracket":
        return cls(*(jnp.full_like(like, each) for each in (low, high, 0, 1)))

    def narrowed(self, middle: Array, chance: Array, is_under: Array, is_over: Array) -> "Bracket":
        """The bracket with `middle` as its low end where that is under the quantile, and its high end where over."""
        return Bracket(
            low=jnp.where(is_under, middle, self.low),
            high=jnp.where(is_over, middle, self.high),
            low_chance=jnp.where(is_under, chance, self.low_chance),
            high_chance=jnp.where(is_over, chance, self.high_chance),
        )

    def past_low(self, probabilities: Array) -> Array:
        """How far past the low end the quantile lies, if the cdf is straight between the ends."""
        return (self.high - self.low) * (probabilities - self.low_chance) / (self.high_chance - self.low_chance)


def _search_line(chance_of: Callable[[Array], Array], probabilities: Array, middle: Array, scale: Array) -> Array:
    """A measurement's quantiles. Bisect on the t of middle + scale sinh(t), and interpolate between the last two."""

    def value_at(t: Array) -> Array:
        return middle + scale.astype(t.dtype) * (jnp.exp(t) - jnp.exp(-t)) / 2

    def halve(_: Array, bracket: Bracket) -> Bracket:
        halfway = (bracket.low + bracket.high) / 2
        chance = chance_of(value_at(halfway)).astype(probabilities.dtype)
        is_under = chance < probabilities
        return bracket.narrowed(halfway, chance, is_under, ~is_under)

    last = lax.fori_loop(0, HALVINGS, halve, Bracket.widest(-REACH, REACH, like=probabilities))
    return value_at(last.low + last.past_low(probabilities))


def _search_counts(chance_of: Callable[[Array], Array], probabilities: Array) -> Array:
    """A jittered count's quantiles. Bisect on the whole numbers' logarithms, and interpolate as the jitter does."""

    def is_wide(bracket: Bracket) -> Array:
        return bracket.high - bracket.low > jnp.maximum(1, TOLERANCE * bracket.low)

    def halve(bracket: Bracket) -> Bracket:
        # The low end starts at -1, so two is added to keep the logarithms finite.
        geometric = jnp.round(jnp.sqrt((bracket.low + 2) * (bracket.high + 2)) - 2)
        # Most counts are small, so the first tries only square the low end.
        middle = jnp.minimum(geometric, (bracket.low + 2) ** 2 + 1)
        middle = jnp.clip(middle, bracket.low + 1, bracket.high - 1)
        chance = chance_of(jnp.maximum(middle, 0)).astype(probabilities.dtype)
        is_under = chance < probabilities
        goes_on = is_wide(bracket)
        return bracket.narrowed(middle, chance, goes_on & is_under, goes_on & ~is_under)

    first = Bracket.widest(-1, LARGEST, like=probabilities)
    last = lax.while_loop(lambda bracket: jnp.any(is_wide(bracket)), halve, first)
    return last.low + 1 + last.past_low(probabilities)
