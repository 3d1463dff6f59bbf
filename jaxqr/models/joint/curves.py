"""The second stage: a quantile's *curve*, its coefficients and then its loading, given draws of the first stage.

The curve is (gamma + d, 1 + delta), where gamma is the location's coefficients. The departure (d, delta) minimises

    loss / damping + sum of precision (distance from the prior's centre)^2 / 2.

`loss` has the check loss, its scores and its expected curvature A. The damping puts that loss on the scale of a
log-likelihood. The prior is weak, except on a smooth's coefficients and units' dummies, where it is that of `leaning`.

A, the damping and the smooths' precisions all depend on the departure. So the search goes in *rounds*. Each works them
out where the last one ended, and holds them fixed while it minimises.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxqr.linalg.gaussian import inverse_root
from jaxqr.linalg.xla import standard_promotion
from jaxqr.mcmc.priors.smooths import Wiggly
from jaxqr.models.joint.distribution import ShapeDraws
from jaxqr.models.joint.leaning import Implied, implied_departure, own_precision, ridge_inverse
from jaxqr.models.joint.loss import Loss, mean_over_draws
from jaxqr.models.joint.minimise import minimise
from jaxqr.models.joint.mixture import ByDraw, ByRow
from jaxqr.models.joint.rows import Curve, Imputed, Regression
from jaxqr.panel.axes import AnyArray, Scalar

LOADING_SD = 1.0
"""The SD of a loading's normal prior, whose mean is one. It matters only where the effects' SD is next to zero."""
TOLERANCE = 0.003
"""How near a round comes to its minimum, in standard errors."""
FEWEST_ROUNDS = 2
MOST_ROUNDS = 12
RIDGE = 0.01
"""The relative ridge of the regression on the shape's draws, which may be fewer than the shape's parameters."""

CurveMatrix = Float[AnyArray, "curve curve"]
ShapeSlopes = Float[AnyArray, "shape curve"]
Count = Int[Array, ""] | int
Flag = Bool[Array, ""] | bool


class Solution(NamedTuple):
    """One quantile's departure, with what its intervals need."""

    departure: Curve
    """d, and then delta."""
    inverse: CurveMatrix
    """The inverse of A + damping diag(precision). It turns a sum of scores into a Newton step, and is the bread."""
    damping: Float[AnyArray, ""]
    """What the loss is to be divided by, to count as a log-likelihood beside the prior."""
    scatter: Float[AnyArray, ""]
    """The mean squared score."""
    densities: Float[AnyArray, "2 rows"]
    """Each row's weight times its mean over the draws of f, and then of f a. These are its parts of A."""
    drift: Curve
    """The curve's derivative in p. Only `sensitivity` reports it, and no interval uses it."""
    shape_slopes: ShapeSlopes
    """The derivatives, in each shape parameter, of the curve that the first stage implies."""
    precision: Curve | None = None
    """If some columns lean: the prior's precisions, with the variances that this quantile chose."""
    centre_slopes: Float[AnyArray, "parameters curve"] | None = None
    """If some columns lean: the departure's derivatives in gamma and the shape, which move the prior's centre."""


class CurvePrior(NamedTuple):
    """Independent normal priors on the entries of a curve."""

    precision: Curve
    """The precisions that are given. Each round chooses anew those of the entries that lean."""
    anchor: Curve
    """What to add to a departure, for its distance from the prior's centre."""
    leaning_sets: Wiggly | None = None
    """`Regression.leaning_sets`, with a column for the loading."""
    leans: Bool[Array, " curve"] | None = None
    """Which entries belong to any of those sets."""


class Round(NamedTuple):
    """What one round found. `Solution` describes the fields that it shares."""

    departure: Curve
    inverse: CurveMatrix
    damping: Scalar
    scatter: Scalar
    densities: Float[Array, "2 rows"]
    drift: Curve
    expected_sums: Float[Array, "draws curve"]
    """The sum of (x, a) times the score that each draw's own law expects."""
    precision: Curve


class Search(NamedTuple):
    """What the loop over the rounds carries."""

    last: Round
    is_moving: Flag
    """Whether the last round gave up, or moved by more than a standard error."""
    rounds: Count


@standard_promotion
def solve_quantile(quantile: Scalar, rows: Regression, draws: Imputed) -> tuple[Solution, Bool[Array, ""]]:
    """Find one quantile's departure, and say whether the search settled."""
    loss = Loss.of(quantile, rows, draws)
    prior = _weak_prior(rows, draws)
    if rows.leaning_sets is None:
        last, settled = _search(loss, prior, start=jnp.zeros_like(prior.anchor))
        return _solution(last, draws), settled

    implied = implied_departure(quantile, rows, draws)
    start = jnp.append(implied.departure, 0)
    prior = _leaning_toward(start, prior, rows.leaning_sets)
    last, settled = _search(loss, prior, start)
    return _with_moving_centre(_solution(last, draws), last.precision, prior, implied), settled


@standard_promotion
def sum_scores(
    quantile: Scalar, departure: Curve, rows: Regression, draws: Imputed, shares: Float[Array, " draws"]
) -> tuple[Float[Array, "draws curve"], Float[Array, "2 rows"]]:
    """The weighted scores at a departure, summed in two ways.

    The first is each draw's sum over the rows of (x, a) times the score. The second is each row's sum over the draws,
    which count by their `shares`, of the score and then of a times the score.
    """
    loss = Loss.of(quantile, rows, draws)
    scores = jnp.broadcast_to(loss.scores(departure), (len(shares), len(rows.y)))
    by_draw = loss.sums(scores)
    by_row = rows.weights * jnp.stack([shares @ scores, shares @ (scores * loss.shifts)])
    return by_draw, by_row


def curve_draws(
    mean: Curve, shape_slopes: ShapeSlopes, coefficients: Float[AnyArray, "draws terms"], shapes: ShapeDraws
) -> Float[AnyArray, "draws curve"]:
    """How the curve that the first stage implies varies from draw to draw, about the estimate `mean`."""
    arrays = coefficients.__array_namespace__()
    moves = flatten_shapes(shapes) @ shape_slopes
    of_loading = 0 * coefficients[:, :1]
    moves += arrays.concat([coefficients, of_loading], axis=1)
    return mean + moves - moves.mean(axis=0)


def flatten_shapes(shapes: ShapeDraws) -> Float[AnyArray, "draws shape"]:
    """Each draw's shape parameters as one vector. It serves NumPy or JAX."""
    arrays = shapes.linear.__array_namespace__()
    return arrays.concat([each.reshape(len(each), -1) for each in shapes], axis=1)


def _weak_prior(rows: Regression, draws: Imputed) -> CurvePrior:
    """The first stage's prior for the coefficients gamma + d, and a normal about zero for delta."""
    precision = jnp.append(rows.precision, LOADING_SD**-2)
    gamma = jnp.mean(draws.coefficients, axis=0)
    return CurvePrior(precision, anchor=jnp.append(gamma, 0).astype(rows.precision.dtype))


def _leaning_toward(implied: Curve, prior: CurvePrior, smooths: Wiggly) -> CurvePrior:
    """Centre the prior of the smooths' columns on the departure that the first stage implies."""
    with_loading = jnp.pad(smooths, ((0, 0), (0, 1)))
    leans = jnp.any(with_loading, axis=0)
    return CurvePrior(prior.precision, jnp.where(leans, -implied, prior.anchor), with_loading, leans)


def _search(loss: Loss, prior: CurvePrior, start: Curve) -> tuple[Round, Bool[Array, ""]]:
    """Run rounds until one hardly moves. Return the last round, and whether the search settled so."""
    total_weight = jnp.sum(loss.rows.weights)

    def next_round(departure: Curve, precision: Curve, rounds: Count) -> Search:
        return _run_round(loss, prior, total_weight, departure, precision, rounds)

    def advance(search: Search) -> Search:
        return next_round(search.last.departure, search.last.precision, search.rounds)

    def goes_on(search: Search) -> Flag:
        return (search.rounds < FEWEST_ROUNDS) | (search.is_moving & (search.rounds < MOST_ROUNDS))

    # The loop must begin with a whole round. The first one needs only a departure, so zeros stand in for the rest.
    shapes = jax.eval_shape(next_round, start, prior.precision, 0).last
    blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
    first = Search(blank._replace(departure=start), is_moving=True, rounds=0)
    search = lax.while_loop(goes_on, advance, first)
    return search.last, jnp.logical_not(search.is_moving)


def _run_round(
    loss: Loss, prior: CurvePrior, total_weight: Scalar, start: Curve, last_precision: Curve, rounds: Count
) -> Search:
    """Work out A, the damping and the precisions at `start`, and minimise from there."""
    weights = loss.rows.weights
    dtype = loss.rows.precision.dtype

    # 1. The rows' densities f, scaled to the total that they would have if the shape were known.
    expected = loss.expected(start)
    sharpening = loss.sharp_density(start) / (weights @ mean_over_draws(expected.density))
    f, f_a, f_aa = _density_moments(loss, sharpening * expected.density)

    # 2. The score's variance over its slope is the scale of the asymmetric Laplace that would match the loss.
    scores = loss.scores(start)
    scatter = weights @ mean_over_draws(scores**2) / total_weight
    damping = (scatter * total_weight / jnp.sum(f)).astype(dtype)

    # 3. The curvature, and the prior's precisions.
    curvature = _curvature(loss.rows.fixed, f, f_a, f_aa).astype(dtype)
    precision = prior.precision
    if prior.leaning_sets is not None:
        # The sum of scores, extrapolated to where the entries that lean are at the prior's centre.
        at_centre = loss.mean_sum(scores) + curvature @ (prior.leans * (prior.anchor + start))
        chosen = own_precision(curvature / damping, at_centre / damping, prior.precision, prior.leaning_sets)
        precision = _steadied(chosen, last_precision, rounds)
    inverse = ridge_inverse(curvature, damping * precision + 1e-6 * jnp.diag(curvature))

    # 4. The minimum of the objective times the damping. The curve's covariance is about damping A^-1, so a move of one
    # standard error has move' A move = damping.
    def gradient(departure: Curve) -> Curve:
        scores = loss.scores(departure)
        of_prior = damping * precision * (prior.anchor + departure)
        return of_prior - loss.mean_sum(scores).astype(dtype)

    solved, gave_up = minimise(gradient, start, inverse, damping * TOLERANCE**2)

    found = Round(
        departure=solved,
        inverse=inverse,
        damping=damping,
        scatter=scatter,
        drift=inverse @ loss.mean_sum(1 - expected.mass).astype(dtype),
        expected_sums=sharpening * loss.sums(expected.score),
        densities=jnp.stack([f, f_a]),
        precision=precision,
    )
    move = solved - start
    return Search(found, is_moving=gave_up | (move @ curvature @ move > damping), rounds=rounds + 1)


def _density_moments(loss: Loss, densities: ByDraw) -> list[ByRow]:
    """Each row's weight times its means over the draws of f, of f a and of f a^2."""
    return [loss.rows.weights * mean_over_draws(densities * loss.shifts**power) for power in range(3)]


def _curvature(x: Float[AnyArray, "terms rows"], f: ByRow, f_a: ByRow, f_aa: ByRow) -> CurveMatrix:
    """A, the sum of (x, a) (x, a)' f."""
    x_with_a = (x @ f_a)[:, None]
    x_with_x = x * f @ x.T
    return jnp.block([[x_with_x, x_with_a], [x_with_a.T, jnp.sum(f_aa)]])


def _steadied(chosen: Curve, last: Curve, rounds: Count) -> Curve:
    """The geometric mean of the precisions that were chosen after the first round.

    A large variance can call for a small one, and that for the large one again. The mean ends such a cycle.
    """
    share = (1 / jnp.maximum(rounds, 1)).astype(chosen.dtype)
    mean = last * (chosen / last) ** share
    return jnp.where(rounds < 2, chosen, mean)


def _solution(last: Round, draws: Imputed) -> Solution:
    # A Newton step on a draw's expected scores leads to the curve that this draw's law implies.
    to_implied = last.expected_sums.astype(last.inverse.dtype) @ last.inverse
    shape_slopes = _regress(to_implied, on=flatten_shapes(draws.shape))
    return Solution(last.departure, last.inverse, last.damping, last.scatter, last.densities, last.drift, shape_slopes)


def _regress(values: Float[Array, "draws curve"], on: Float[Array, "draws shape"]) -> ShapeSlopes:
    """The slopes of a ridge regression with an intercept."""
    centred = (on - jnp.mean(on, axis=0)).astype(values.dtype)
    gram = centred.T @ centred
    root = inverse_root(gram + jnp.diag(RIDGE * jnp.diag(gram) + 1e-12))
    return root.T @ (root @ (centred.T @ values))


def _with_moving_centre(solution: Solution, precision: Curve, prior: CurvePrior, implied: Implied) -> Solution:
    """Add to a solution's derivatives the part of the prior's centre, which moves with p and the first stage."""
    terms = len(implied.departure)
    # The departure's derivatives in each coefficient's centre.
    in_centre = (solution.damping * precision * prior.leans)[:terms, None] * solution.inverse[:terms]
    centre_slopes = implied.slopes @ in_centre
    drift = solution.drift + implied.drift @ in_centre
    shape_slopes = solution.shape_slopes + centre_slopes[terms:]
    return solution._replace(drift=drift, shape_slopes=shape_slopes, precision=precision, centre_slopes=centre_slopes)
