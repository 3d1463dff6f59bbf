"""The second stage's check loss at one quantile p: its scores, and what the first stage expects of them.

In one draw, a row with the location m, the random part a and the spread effect b has the quantile p + exp(eta), where

    eta = m + exp(b) (x'd + delta a).

The vector (d, delta) is the *departure* from the location. Its loss is the check loss of the residual
(log(y + u - p) - eta) / exp(b), summed over the weighted rows and averaged over the jitter u and the draws. The loss is
convex. It is never worked out, since a search needs only its gradient and its expected curvature A:

    gradient = -sum of (x, a) score,        score = p - P(y + u < p + exp(eta)), where only u is random,
    A = sum of (x, a) (x, a)' f,            f = the residual's density at zero, under the first stage.

A measurement's quantile is eta itself, and its jitter is as wide as its rounding. A response at a bound takes in each
draw a value from beyond that bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqr.linalg.fusion import in_one_loop
from jaxqr.linalg.xla import compute_once, on_accelerator
from jaxqr.models.joint.distribution import ZERO, LatentInterval, Law, Shape, Values, cdf, log_likelihood, make_law
from jaxqr.models.joint.mixture import ByDraw, ByRow
from jaxqr.models.joint.rows import Curve, Imputed, Regression
from jaxqr.panel.axes import Scalar
from jaxqr.support.checks import LARGEST_LINEAR

THINNING = 10
"""`Loss.sharp_density` takes one draw in so many. Under one shape, the draws' total densities hardly differ."""
CACHED_VALUES = 2**15
"""About how many draws times rows a CPU works on at once, so that they stay in its cache."""

ByAnyDraw = Float[Array, "#draws rows"]
"""A number for each draw and row, or only one for each row if the draws do not differ."""


class Expected(NamedTuple):
    """What the first stage's law says of each row's score, in each draw."""

    mass: Values
    """The chance of the count at the quantile, or zero for a measurement. The mean score's slope in p is 1 - mass."""
    density: Values
    """f. The mean score's slope in the departure is -f (x, a)."""
    score: Values
    """The mean score."""


class Loss(NamedTuple):
    """The check loss of some rows at one quantile, given some draws of the first stage."""

    quantile: Scalar
    rows: Regression
    draws: Imputed
    location: ByDraw
    """m, with the offset and the random part."""
    shifts: Float[Array, " draws #rows"]
    """a, which is zero without random effects."""

    @classmethod
    def of(cls, quantile: Scalar, rows: Regression, draws: Imputed) -> "Loss":
        location = rows.offset + draws.coefficients.astype(jnp.float32) @ rows.fixed
        if draws.shifts is None:
            return cls(quantile, rows, draws, location, jnp.zeros_like(location[:, :1]))
        return cls(quantile, rows, draws, compute_once(location + draws.shifts), jnp.asarray(draws.shifts))

    @property
    def has_latents(self) -> bool:
        """Whether the draws matter to the loss. If they do not, it is that of ordinary quantile regression."""
        return self.draws.shifts is not None or self.draws.y is not None or self.rows.leaning_sets is not None

    def scores(self, departure: Curve) -> ByAnyDraw:
        """Each row's p - P(y + u < its quantile), for the responses that were seen."""
        eta = self._eta(departure, self._baseline())
        y = self.rows.y if self.draws.y is None else self.draws.y
        p = self.quantile.astype(jnp.float32)
        # How far the quantile lies along the range of the jitter, which is uniform.
        if self.rows.resolution is None:
            reached = jnp.exp(eta) - y + p
        else:
            reached = (eta - y) * (1 / self.rows.resolution).astype(jnp.float32) + 0.5
        return compute_once(p - jnp.clip(reached, 0, 1))

    def expected(self, departure: Curve) -> Expected:
        """The scores' means and slopes, were the responses to follow each draw's law."""
        rows = self.rows
        p = self.quantile.astype(jnp.float32)
        baseline = self._baseline()
        eta = jnp.broadcast_to(self._eta(departure, baseline), self.location.shape)

        def in_one_draw(draw: tuple[ByRow, ByRow, Shape, Array]) -> Expected:
            location, eta, shape, spread = compute_once(draw)
            log_scale, *others = shape.linear.astype(jnp.float32) @ rows.shaping
            law = make_law(location, [log_scale + spread, *others], shape, shape.typical, rows.centre)
            if rows.resolution is None:
                return in_one_loop(lambda *by_row: _of_count(p, *by_row), law, eta, spread)
            resolution = rows.resolution.astype(jnp.float32)
            return in_one_loop(lambda *by_row: _of_measurement(p, *by_row), law, eta, spread, resolution)

        spreads = jnp.zeros_like(self.location[:, :1]) if self.draws.spreads is None else self.draws.spreads
        by_draw = self.location, eta, self.draws.shape, spreads
        found = lax.map(in_one_draw, by_draw, batch_size=_batch_size(*eta.shape))
        if self.has_latents:
            return found
        # Without latents, all draws share one eta, that of their mean location. The mean score is wanted at each draw's
        # own location, so it is moved there along its slope.
        return found._replace(score=found.score - found.density * (self.location - baseline))

    def sharp_density(self, departure: Curve) -> Scalar:
        """The rows' total f under the draws' mean shape.

        The mean of the draws' densities is blurred by the doubt about the shape: too low in the tails, and too high at
        the median. A single row needs that blur, since far out in a tail it would have no density. The total does not.

        Each draw keeps its own excess zeros. Among low counts they trade with its location, so with the mean log odds
        it would expect too few zeros, or too many.
        """

        def at_its_mean(all_draws: Array, thinned: Array) -> Array:
            return jnp.broadcast_to(jnp.mean(all_draws, axis=0), thinned.shape)

        some = jax.tree.map(lambda each: each[::THINNING], self.draws)
        mean = jax.tree.map(at_its_mean, self.draws.shape, some.shape)
        linear = jnp.concatenate([mean.linear[:, :ZERO], some.shape.linear[:, ZERO:]], axis=1)
        some = some._replace(shape=mean._replace(linear=linear))
        densities = Loss.of(self.quantile, self.rows, some).expected(departure).density
        return self.rows.weights @ mean_over_draws(densities)

    def mean_sum(self, values: ByAnyDraw) -> Curve:
        """The weighted rows' sum of (x, a) times `values`, averaged over the draws."""
        weights = self.rows.weights
        with_x = self.rows.fixed @ (weights * mean_over_draws(values))
        with_a = weights @ mean_over_draws(values * self.shifts)
        return jnp.append(with_x, with_a)

    def sums(self, values: ByDraw) -> Float[Array, "draws curve"]:
        """The weighted rows' sum of (x, a) times `values`, in each draw."""
        weights = self.rows.weights
        with_x = values @ (weights * self.rows.fixed).T
        with_a = (values * self.shifts) @ weights
        return jnp.column_stack([with_x, with_a])

    def _baseline(self) -> ByAnyDraw:
        """The m that the departure is added to. Ordinary quantile regression takes the draws' mean."""
        return self.location if self.has_latents else mean_over_draws(self.location)[None]

    def _eta(self, departure: Curve, baseline: ByAnyDraw) -> ByAnyDraw:
        departure = departure.astype(jnp.float32)
        d = departure[:-1]
        away = d @ self.rows.fixed
        if self.draws.shifts is not None and self.draws.spreads is not None:
            delta = departure[-1]
            away = jnp.exp(self.draws.spreads) * (away + delta * self.draws.shifts)
        eta = baseline + away
        return jnp.minimum(eta, LARGEST_LINEAR) if self.rows.resolution is None else eta


def mean_over_draws(values: ByDraw) -> ByRow:
    return jnp.full(len(values), 1 / len(values), values.dtype) @ values


def _of_count(p: Scalar, law: Law, eta: Values, spread: Values) -> Expected:
    jittered = p + jnp.exp(eta)
    count = jnp.floor(jittered)
    mass = jnp.exp(log_likelihood(law, LatentInterval.of_counts(count)))
    density = mass * jnp.exp(eta + spread)
    # The cdf takes in all of that count's mass, but the jitter carries a part of it past the quantile.
    score = p - cdf(law, count) + mass * (1 - (jittered - count))
    return Expected(mass, density, score)


def _of_measurement(p: Scalar, law: Law, eta: Values, spread: Values, resolution: Values) -> Expected:
    in_cell = jnp.exp(log_likelihood(law, LatentInterval.of(eta, resolution)))
    return Expected(mass=0 * in_cell, density=in_cell * jnp.exp(spread) / resolution, score=p - cdf(law, eta))


def _batch_size(draws: int, rows: int) -> int:
    """How many draws to take at once. A number that divides the draws leaves no remainder to compile."""
    most = draws if on_accelerator() else max(CACHED_VALUES // rows, 1)
    return max(size for size in range(1, most + 1) if draws % size == 0)
