"""The second stage: a quantile's *curve*, its coefficients and then its loading, given draws of the first stage.

In one draw, a row with the location m, the effects a and the spread effect b has the quantile p + exp(eta), where

    eta = m + exp(b) d'(x, a).

So the curve is the location's coefficients and a loading of one, plus the *departure* d. That minimises the check loss
of log(y + u - p) - eta over exp(b), averaged over the jitter u and the draws. The loss is convex, and minus its
gradient is the sum of (x, a) times the score p - P(y + u < p + exp(eta)).

A measurement's quantile is eta itself, and its jitter is as wide as its rounding. A response at a bound takes in each
draw a value from beyond it. A smooth's coefficients and units' dummies have the prior of `leaning`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxqr.linalg.fusion import in_one_loop
from jaxqr.linalg.gaussian import inverse_root
from jaxqr.linalg.xla import compute_once, on_accelerator, standard_promotion
from jaxqr.models.joint.distribution import LatentInterval, Law, Shape, cdf, log_likelihood, make_law
from jaxqr.models.joint.leaning import implied_departure, own_precision
from jaxqr.models.joint.minimise import minimise
from jaxqr.models.joint.mixture import ByDraw
from jaxqr.models.joint.rows import Imputed, Regression
from jaxqr.panel.axes import AnyArray, Scalar
from jaxqr.support.checks import LARGEST_LINEAR

LOADING_SD = 1.0
"""Of the normal prior on a loading, about one. It matters only where the effects' SD is next to zero."""
TOLERANCE = 0.003
"""Of the search, in standard errors."""
MOST_ROUNDS = 12
RIDGE = 0.01
"""Of the regression on the shape's draws, which may be fewer than its parameters."""
THINNING = 10
"""Of the draws under one shape, whose total densities hardly differ."""
CACHED_VALUES = 2**15

Curve = Float[AnyArray, " terms+1"]


class Solution(NamedTuple):
    """One quantile's."""

    departure: Curve
    inverse: Float[AnyArray, "terms+1 terms+1"]
    """Of the loss's expected curvature A, with the prior's."""
    damping: Float[AnyArray, ""]
    """What the loss is to be divided by, to count as a log-likelihood beside the prior."""
    scatter: Float[AnyArray, ""]
    """The mean squared score."""
    densities: Float[AnyArray, "2 rows"]
    """Each row's part of A, as a mean over the draws: without a, and with it."""
    drift: Curve
    """The curve's derivative in p."""
    response: Float[AnyArray, "shape terms+1"]
    """How the curve that the first stage implies moves with each of its shape parameters."""
    precision: Curve | None = None
    """If there are smooths, the prior's, with the variances that this quantile chose."""
    leaning: Float[AnyArray, "terms+shape terms+1"] | None = None
    """And how the departure follows that prior's centre, as the first stage's coefficients and shape move it."""


@standard_promotion
def solve_quantile(quantile: Scalar, rows: Regression, draws: Imputed) -> tuple[Solution, Bool[Array, ""]]:
    """Take the curvature from the first stage's density, search, and repeat. Also says whether that settled."""
    dtype = rows.precision.dtype
    total = jnp.sum(rows.weights)
    location = _locations(rows, draws)
    given = jnp.append(rows.precision, LOADING_SD**-2)
    anchor = jnp.append(jnp.mean(draws.coefficients, axis=0), 0).astype(dtype)
    shifts = jnp.zeros_like(location[:, :1]) if draws.shifts is None else draws.shifts
    first = jnp.zeros_like(anchor)
    if (smooths := rows.smooths) is not None:
        implied = implied_departure(quantile, rows, draws)
        smooths = jnp.pad(smooths, ((0, 0), (0, 1)))
        first = jnp.append(implied.departure, 0)
        leans = jnp.any(smooths, axis=0)
        anchor = jnp.where(leans, -first, anchor)

    def one_round(carry: tuple) -> tuple:
        (departure, *_, last_precision), _, rounds = carry
        masses, blurred, expected = _under_the_model(quantile, departure, rows, draws, location)
        sharpening = _sharp_density(quantile, departure, rows, draws) / (rows.weights @ _mean(blurred))
        densities = sharpening * blurred
        plain, by_shift, by_square = (rows.weights * _mean(densities * shifts**power) for power in range(3))
        # The score's variance over its slope is the scale of the asymmetric Laplace that would match the loss.
        scatter = rows.weights @ _mean((scores := _scores(quantile, departure, rows, draws, location)) ** 2) / total
        damping = (scatter * total / jnp.sum(plain)).astype(dtype)
        precision = given
        links = (rows.fixed @ by_shift)[:, None]
        curvature = jnp.block([[rows.fixed * plain @ rows.fixed.T, links], [links.T, jnp.sum(by_square)]]).astype(dtype)
        if smooths is not None:
            at_centre = _mean_sum(scores, rows, shifts) + curvature @ (leans * (anchor + departure))
            chosen = own_precision(curvature / damping, at_centre / damping, given, smooths)
            # A large variance can call for a small one, and that for the large one again. So later rounds average.
            averaged = last_precision * (chosen / last_precision) ** (1 / jnp.maximum(rounds, 1)).astype(dtype)
            precision = jnp.where(rounds < 2, chosen, averaged)
        root = inverse_root(curvature + jnp.diag(damping * precision + 1e-6 * jnp.diag(curvature)))
        inverse = root.T @ root

        def gradient(departure: Curve) -> Curve:
            scores = _scores(quantile, departure, rows, draws, location)
            return damping * precision * (anchor + departure) - _mean_sum(scores, rows, shifts).astype(dtype)

        solved, gave_up = minimise(gradient, departure, inverse, damping * TOLERANCE**2)
        drift = inverse @ _mean_sum(1 - masses, rows, shifts).astype(dtype)
        sums = sharpening * _sums(expected, rows, shifts)
        parts = solved, inverse, damping, scatter, jnp.stack([plain, by_shift]), drift, sums
        moves = gave_up | ((solved - departure) @ curvature @ (solved - departure) > damping)
        return (*parts, precision), moves, rounds + 1

    def goes_on(carry: tuple) -> Bool[Array, ""]:
        _, moves, rounds = carry
        return (rounds < 2) | (moves & (rounds < MOST_ROUNDS))

    _, *blank = (jnp.zeros(each.shape, each.dtype) for each in jax.eval_shape(one_round, ((first, given), True, 0))[0])
    (*found, sums, precision), moves, _ = lax.while_loop(goes_on, one_round, ((first, *blank), True, 0))
    solution = Solution._make(
        [*found, _regress(sums.astype(dtype) @ found[1], flatten_shapes(draws.shape)), None, None]
    )
    if smooths is not None:
        pulls = (solution.damping * precision * leans)[:-1, None] * solution.inverse[:-1]
        leaning = implied.slopes @ pulls
        drift = solution.drift + implied.drift @ pulls
        solution = solution._replace(
            drift=drift, response=solution.response + leaning[len(pulls) :], precision=precision, leaning=leaning
        )
    return solution, jnp.logical_not(moves)


@standard_promotion
def sum_scores(
    quantile: Scalar, departure: Curve, rows: Regression, draws: Imputed, shares: Float[Array, " draws"]
) -> tuple[Float[Array, "draws terms+1"], Float[Array, "2 rows"]]:
    """Each draw's sum over the rows. And each row's sum over the draws by their `shares`: without a, and with it."""
    scores = _scores(quantile, departure, rows, draws, _locations(rows, draws))
    scores = jnp.broadcast_to(scores, (len(shares), len(rows.y)))
    shifts = jnp.zeros_like(scores[:, :1]) if draws.shifts is None else draws.shifts
    return _sums(scores, rows, shifts), rows.weights * jnp.stack([shares @ scores, shares @ (scores * shifts)])


def flatten_shapes(shapes: Shape) -> Float[AnyArray, "draws shape"]:
    """For NumPy or JAX."""
    parts = [each.reshape(len(each), -1) for each in shapes]
    return parts[0].__array_namespace__().concat(parts, axis=1)


def curve_draws(
    mean: Curve, response: Float[AnyArray, "shape terms+1"], coefficients: AnyArray, shapes: Shape
) -> AnyArray:
    """(draws, terms+1): how the curve that the first stage implies varies, about the estimate `mean`."""
    moves = flatten_shapes(shapes) @ response
    arrays = coefficients.__array_namespace__()
    moves += arrays.concat([coefficients, 0 * coefficients[:, :1]], axis=1)
    return mean + moves - moves.mean(axis=0)


def _locations(rows: Regression, draws: Imputed) -> ByDraw:
    location = rows.offset + draws.coefficients.astype(jnp.float32) @ rows.fixed
    return location if draws.shifts is None else compute_once(location + draws.shifts)


def _linear(departure: Curve, rows: Regression, draws: Imputed, location: ByDraw) -> ByDraw:
    departure = departure.astype(jnp.float32)
    away = departure[:-1] @ rows.fixed
    if draws.shifts is not None and draws.spreads is not None:
        away = jnp.exp(draws.spreads) * (away + departure[-1] * draws.shifts)
    return jnp.minimum(location + away, LARGEST_LINEAR) if rows.resolution is None else location + away


def _regressed_locations(rows: Regression, draws: Imputed, location: ByDraw) -> ByDraw:
    """What the departure is added to. Without latents it is the draws' mean, for plain quantile regression."""
    has_latents = draws.shifts is not None or draws.y is not None or rows.smooths is not None
    return location if has_latents else _mean(location)[None]


def _scores(quantile: Scalar, departure: Curve, rows: Regression, draws: Imputed, location: ByDraw) -> ByDraw:
    linear = _linear(departure, rows, draws, _regressed_locations(rows, draws, location))
    y = rows.y if draws.y is None else draws.y
    quantile = quantile.astype(jnp.float32)
    if rows.resolution is None:
        under = jnp.exp(linear) - y + quantile
    else:
        under = (linear - y) * (1 / rows.resolution).astype(jnp.float32) + 0.5
    return compute_once(quantile - jnp.clip(under, 0, 1))


def _under_the_model(
    quantile: Scalar, departure: Curve, rows: Regression, draws: Imputed, location: ByDraw
) -> tuple[ByDraw, ByDraw, ByDraw]:
    """By the first stage: one less the score's slope in p, minus its slope in the departure, and its mean."""
    quantile = quantile.astype(jnp.float32)
    regressed = _regressed_locations(rows, draws, location)
    linear = jnp.broadcast_to(_linear(departure, rows, draws, regressed), location.shape)

    def of_measurement(law: Law, linear: Array, spread: Array, step: Array) -> tuple[Array, Array, Array]:
        mass = jnp.exp(log_likelihood(law, LatentInterval.of(linear, step)))
        return 0 * mass, mass * jnp.exp(spread) / step, quantile - cdf(law, linear)

    def of_count(law: Law, linear: Array, spread: Array) -> tuple[Array, Array, Array]:
        count = jnp.floor(jittered := quantile + jnp.exp(linear))
        mass = jnp.exp(log_likelihood(law, LatentInterval.of_counts(count)))
        return mass, mass * jnp.exp(linear + spread), quantile - cdf(law, count) + mass * (1 - (jittered - count))

    def one(given: tuple) -> tuple[Array, Array, Array]:
        location, linear, shape, spread = compute_once(given)
        log_scale, *others = shape.linear.astype(jnp.float32) @ rows.shaping
        law = make_law(location, [log_scale + spread, *others], shape, shape.typical, rows.centre)
        if rows.resolution is None:
            return in_one_loop(of_count, law, linear, spread)
        return in_one_loop(of_measurement, law, linear, spread, rows.resolution.astype(jnp.float32))

    spreads = jnp.zeros_like(location[:, :1]) if draws.spreads is None else draws.spreads
    # A batch that divides the draws leaves no remainder to compile.
    fitting = len(location) if on_accelerator() else max(CACHED_VALUES // len(rows.y), 1)
    batch = max(each for each in range(1, fitting + 1) if len(location) % each == 0)
    masses, densities, expected = lax.map(one, (location, linear, draws.shape, spreads), batch_size=batch)
    if regressed is not location:  # The mean is wanted for a curve that moves with each draw's location.
        expected -= densities * (location - regressed)
    return masses, densities, expected


def _sharp_density(quantile: Scalar, departure: Curve, rows: Regression, draws: Imputed) -> Scalar:
    """The rows' total density at the curve, under the draws' mean shape.

    The mean of the draws' densities is blurred by the doubt about the shape: too low in the tails, and too high at the
    median. A single row needs that blur, since far out in a tail it would have no density. The total does not.
    """
    some = jax.tree.map(lambda each: each[::THINNING], draws)
    shape = jax.tree.map(lambda each, own: jnp.broadcast_to(jnp.mean(each, axis=0), own.shape), draws.shape, some.shape)
    densities = _under_the_model(quantile, departure, rows, some._replace(shape=shape), _locations(rows, some))[1]
    return rows.weights @ _mean(densities)


def _mean(values: ByDraw) -> Float[Array, " rows"]:
    return jnp.full(len(values), 1 / len(values), values.dtype) @ values


def _mean_sum(values: ByDraw, rows: Regression, shifts: ByDraw) -> Curve:
    return jnp.append(rows.fixed @ (rows.weights * _mean(values)), rows.weights @ _mean(values * shifts))


def _sums(values: ByDraw, rows: Regression, shifts: ByDraw) -> Float[Array, "draws terms+1"]:
    return jnp.column_stack([values @ (rows.weights * rows.fixed).T, (values * shifts) @ rows.weights])


def _regress(values: Float[Array, "draws terms+1"], on: Float[Array, "draws shape"]) -> Float[Array, "shape terms+1"]:
    centred = (on - jnp.mean(on, axis=0)).astype(values.dtype)
    gram = centred.T @ centred
    root = inverse_root(gram + jnp.diag(RIDGE * jnp.diag(gram) + 1e-12))
    return root.T @ (root @ (centred.T @ values))
