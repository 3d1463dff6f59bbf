"""The averages over draws of the effects from which the estimating equations and their derivative J are made.

The estimate solves sum E[psi | y] = 0. The curves move psi directly, and also move the effects' conditional law, so

    J = sum E[d psi] + Cov(psi, d log p(y, effects)).

Rows of different subjects are independent given the data, so the covariance is summed subject by subject, which takes
most of the Monte Carlo error out of it. `jaxqr.analysis.joint.equations` assembles the pieces.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxqr.joint.distribution import Shape, log_probability, make_knots, smooth
from jaxqr.joint.grid import SIZE, Curves
from jaxqr.joint.rows import RowEffects, Rows, carriers, combine
from jaxqr.joint.state import JointModel
from jaxqr.joint.steps.curves import Equations, composite, linear_predictors, mean_curve, row_scores
from jaxqr.joint.steps.tuning import densities, make_equations
from jaxqr.linalg.triangular import invert_lower, multiply, solve_lower
from jaxqr.linalg.xla import compute_once, standard_promotion
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import ByRow, Effects, Root, Scalar
from jaxqr.sampler.steps.phi2_covariance import free_entries

ByRowOf = Float[Array, "quantities depth tiles"]


class Estimate(NamedTuple):
    """Where the equations are differentiated."""

    curves: Curves
    roots: tuple[Root, ...]
    spread: Scalar
    near_zero: Bool[Array, " factors+1"]
    """Which covariances are so uncertain that each draw's effects are standardised by that draw's own."""


class Draw(NamedTuple):
    curves: Curves
    roots: tuple[Root, ...]
    effects: tuple[Effects, ...]


class RowMoments(NamedTuple):
    """Means by row. The first two lead with the levels."""

    scores: Float[Array, "2 quantiles depth tiles"]
    """The score, times 1 and a."""
    slopes: Float[Array, "2 3 quantiles depth tiles"]
    """Minus its slope in the level's own curve and in the median's, each times 1, a and a^2."""
    variance_scores: tuple[Float[Array, "entries levels"], ...]
    """By factor, each level's score in the free entries of L."""


class Moments(NamedTuple):
    rows: RowMoments
    covariances: tuple[Float[Array, "equations parameters"], ...]
    """For each partition, the sum over its clusters. See `_by_cluster` for the order of the axes."""
    equations: Equations
    inputs: Rows
    smoothing: Float[Array, "smoothed grid*(terms+1)"]
    """The derivative of the flattened `Shape` in the grid's curves."""


@standard_promotion
def moments(model: JointModel, panel: Panel, at: Estimate, draws: Draw, partitions: tuple[Factor, ...]) -> Moments:
    """Average over `draws`, which lead with one axis. Each partition is a factor whose levels are clusters."""
    rows = Rows.of(panel, model.levels(panel.dtype))
    equations = make_equations(model, panel, rows, at.spread, at.roots)

    def flat_shape(curves: Curves) -> Float[Array, " smoothed"]:
        return jnp.concatenate([each.ravel() for each in smooth(curves, rows.centre, rows.total)])

    def one_draw(draw: Draw) -> tuple[RowMoments, list[tuple[Array, Array, Array]]]:
        by_row, scores, centred, own = _row_moments(panel, rows, equations, at, draw)
        if not partitions:
            return own, []
        psi, score = _by_cluster(panel, rows, equations, at, by_row, scores, centred, own.variance_scores, partitions)
        return own, [(a, b, a @ b.T) for a, b in zip(psi, score, strict=True)]

    def add(total: tuple, draw: Draw) -> tuple[tuple, None]:
        return jax.tree.map(jnp.add, total, one_draw(draw)), None

    shapes = jax.eval_shape(one_draw, jax.tree.map(lambda each: each[0], draws))
    count, zeros = len(draws.curves), jax.tree.map(lambda each: jnp.zeros(each.shape, panel.dtype), shapes)
    own, sums = jax.tree.map(lambda each: each / count, lax.scan(add, zeros, draws)[0])
    covariances = tuple((both - psi @ score.T) * count / max(count - 1, 1) for psi, score, both in sums)
    smoothing = jax.jacfwd(flat_shape)(at.curves[:SIZE])
    return Moments(own, covariances, equations, rows, smoothing.reshape(len(smoothing), -1))


def _row_moments(
    panel: Panel, rows: Rows, equations: Equations, at: Estimate, draw: Draw
) -> tuple[RowEffects, ByRowOf, tuple[Effects, ...], RowMoments]:
    """The scores are taken at the draw's own curves, whose noise smooths them as it does in the chain."""
    by_row = RowEffects.of(panel, draw.effects)
    linear = compute_once(linear_predictors(rows, draw.curves, by_row))
    scores = compute_once(row_scores(rows, equations.levels, linear))
    density = compute_once(densities(rows, equations.levels, at.spread, linear, by_row.factor))
    powers = jnp.stack([jnp.ones_like(by_row.shift), by_row.shift, by_row.shift**2])[:, None]
    slopes = jnp.stack([density * powers, density * powers * (1 / by_row.factor - 1)])

    # The effects that go with the estimated location, and not with this draw's.
    shift, absorbed = mean_curve(draw.curves - at.curves)[:-1], equations.absorption.absorbed
    moved = (values + jnp.tensordot(shift, each, 1) for values, each in zip(draw.effects, absorbed, strict=False))
    centred, variance_scores = (*moved, *draw.effects[-1:]), []
    for position, factor in enumerate(carriers(panel)):
        root = jnp.where(at.near_zero[position], draw.roots[position], at.roots[position])
        units = solve_lower(root, jnp.where(at.near_zero[position], draw.effects[position], centred[position]))
        excess = units[:, None] * units - jnp.eye(factor.size)[..., None]
        variance_scores.append(multiply(invert_lower(at.roots[position]).T, excess)[free_entries(factor.blocks)])
    return by_row, scores, centred, RowMoments(scores * powers[:2], slopes, tuple(variance_scores))


def _by_cluster(
    panel: Panel,
    rows: Rows,
    equations: Equations,
    at: Estimate,
    by_row: RowEffects,
    scores: ByRowOf,
    centred: tuple[Effects, ...],
    variance_scores: tuple[Float[Array, "entries levels"], ...],
    partitions: tuple[Factor, ...],
) -> tuple[list[Float[Array, "equations clusters"]], list[Float[Array, "parameters clusters"]]]:
    """One draw's sums by cluster, for each partition.

    psi: each level's score on (x, a); the location's score; b; the scores in L.
    d log p: in the smoothed curves; in the least gaps; in a move of the effects by -K; in L.
    """
    factors, (net, _), here = carriers(panel), equations.absorption, RowEffects.of(panel, centred)
    shape = jax.tree.map(lambda each: each.astype(jnp.float32), smooth(at.curves[:SIZE], rows.centre, rows.total))
    by_knot, by_gap = _likelihood_gradients(rows, shape, here)

    def over_rows(factor: Factor, by_level: Float[Array, "quantities levels"]) -> ByRowOf:
        """A level's rows share its terms, by weight."""
        sizes = _sum(factor, rows.weights, jnp.ones_like(rows.weights)[None])
        return (factor.by_row(by_level / jnp.maximum(sizes, 1e-30)) * rows.weights).astype(jnp.float32)

    regression = sum(
        over_rows(factor, jnp.sum(each * values, axis=1))
        for factor, each, values in zip(factors, equations.regressors, centred, strict=False)
    )
    variances = [over_rows(factor, each) for factor, each in zip(factors, variance_scores, strict=True)]
    location = net * composite(scores, at.spread) + regression
    flow = regression - (rows.fixed - net) * jnp.tensordot(shape.curves[:, -1], by_knot, 1)
    psi_rest = jnp.concatenate([location, over_rows(factors[-1], centred[-1]), *variances])
    score_rest = jnp.concatenate([by_gap, flow, *variances])

    def stacked(
        partition: Factor, by_level: ByRowOf, shift: ByRow, rest: ByRowOf
    ) -> Float[Array, "quantities clusters"]:
        columns = jnp.concatenate([rows.fixed, shift[None]])
        sums = jax.vmap(_sum, (None, 0, None))(partition, by_level, columns).reshape(-1, partition.levels)
        return jnp.concatenate([sums, _sum(partition, jnp.ones_like(shift), rest)])

    psi = [stacked(each, scores, by_row.shift, psi_rest) for each in partitions]
    return compute_once((psi, [stacked(each, by_knot, here.shift, score_rest) for each in partitions]))


def _likelihood_gradients(rows: Rows, shape: Shape, effects: RowEffects) -> tuple[ByRowOf, ByRowOf]:
    """Each row's, in the eta of each level of the grid and in each least gap."""

    def total(linear: ByRowOf, least_gaps: ByRowOf) -> Scalar:
        knots = make_knots(list(linear), least_gaps, effects.factor)
        return jnp.sum(rows.weights * log_probability(knots, rows.lower, rows.upper, rows.counts == 0))

    linear = combine(shape.curves[:, :-1], rows.fixed) + shape.curves[:, -1, None, None] * effects.shift
    return compute_once(jax.grad(total, (0, 1))(linear, shape.least_gaps[:, None, None] + jnp.zeros_like(rows.weights)))


def _sum(factor: Factor, values: ByRow, columns: ByRowOf) -> Float[Array, "quantities levels"]:
    return replace(factor, intercept_only=True).total(values, columns)[0]
