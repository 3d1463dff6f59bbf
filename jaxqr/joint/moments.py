"""The averages over draws of the effects from which the estimating equations and their derivative J are made.

The estimate solves sum E[psi | y] = 0. The curves move psi directly, and also move the effects' conditional law, so

    J = sum E[d psi] + Cov(psi, d log p(y, effects)),

as in Louis's formula for the observed information. Different clusters' effects are independent given the data, so the
covariance is summed cluster by cluster, which takes most of the Monte Carlo error out of it.
`jaxqr.analysis.joint.jacobian` assembles the pieces.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxqr.joint.distribution import smooth
from jaxqr.joint.equations import Equations, make_equations
from jaxqr.joint.grid import SIZE, Curves, GridCurves, mean_curve
from jaxqr.joint.likelihood import Likelihood
from jaxqr.joint.row_effects import RowEffects, carriers
from jaxqr.joint.rows import ByLevel, Rows
from jaxqr.joint.scores import composite, densities, linear_predictors, row_scores
from jaxqr.joint.state import JointModel
from jaxqr.linalg.triangular import invert_lower, multiply, solve_lower
from jaxqr.linalg.xla import compute_once, standard_promotion
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import AnyArray, ByRow, Effects, Root, Scalar
from jaxqr.sampler.steps.phi2_covariance import free_entries

ByRowOf = Float[Array, "quantities depth tiles"]
ByCluster = Float[Array, "quantities clusters"]
RootScores = tuple[Float[AnyArray, "entries levels"], ...]
"""By factor, each level's score in the free entries of L."""


class Estimate(NamedTuple):
    """Where the equations are differentiated."""

    curves: Curves
    roots: tuple[Root, ...]
    spread: Scalar
    near_zero: Bool[Array, " factors+1"]
    """Which covariances are so uncertain that each draw's effects are standardised by that draw's own."""


class Draw(NamedTuple):
    """One state of the chain or, with a first axis, many."""

    curves: Float[AnyArray, "*draws quantiles terms+1"]
    roots: tuple[Float[AnyArray, "*draws effects effects"], ...]
    effects: tuple[Float[AnyArray, "*draws effects levels"], ...]


class RowTerms(NamedTuple):
    """What E[psi] and E[d psi] are sums of."""

    scores: Float[Array, "2 quantiles depth tiles"]
    """The score, times 1 and a."""
    slopes: Float[Array, "2 3 quantiles depth tiles"]
    """Minus its slope in the level's own curve and in the median's, each times 1, a and a^2."""
    root_scores: RootScores


class ClusterTerms(NamedTuple):
    """What Cov(psi, d log p) is made of, for one partition of the rows."""

    psi: ByCluster
    """In order: each level's score on (x, a); the location's score; b; the scores in L."""
    gradient: ByCluster
    """d log p, in order: in the smoothed curves; in the least gaps; in a move of the effects by -K; in L."""
    product: Float[Array, "psi gradient"]
    """Summed over the clusters."""


class Moments(NamedTuple):
    """The means over the draws, and the constants that go with them."""

    means: RowTerms
    covariances: tuple[Float[Array, "psi gradient"], ...]
    """One for each partition."""
    equations: Equations
    leverage: ByRow
    smoothing: Float[Array, "smoothed grid*(terms+1)"]
    """The derivative of the flattened `Smoothed` in the grid's curves."""


@standard_promotion
def moments(model: JointModel, panel: Panel, at: Estimate, draws: Draw, partitions: tuple[Factor, ...]) -> Moments:
    """Average over `draws`. Each partition is a factor whose levels are clusters."""
    rows = Rows.of(panel, model.levels(panel.dtype))
    equations = make_equations(model, panel, rows, at.spread, at.roots)
    likelihood = Likelihood.of(rows, smooth(at.curves[:SIZE], rows.centre, rows.total))

    # Under `jit` it is traced once for its shapes and for the scan.
    @jax.jit
    def terms(draw: Draw) -> tuple[RowTerms, list[ClusterTerms]]:
        drawn, effects = RowEffects.of(panel, draw.effects), _at_estimated_location(equations, at, draw)
        scores, own = _row_terms(rows, equations, draw.curves, drawn, _root_scores(panel, at, draw, effects))
        if not partitions:
            return own, []
        psi, gradient = _cluster_parts(panel, likelihood, equations, scores, drawn.shift, effects, own.root_scores)
        sums = compute_once([(psi.total(each, rows), gradient.total(each, rows)) for each in partitions])
        return own, [ClusterTerms(a, b, jnp.matmul(a, b.T, precision="highest")) for a, b in sums]

    def add(total: tuple, draw: Draw) -> tuple[tuple, None]:
        return jax.tree.map(jnp.add, total, terms(draw)), None

    count, shapes = len(draws.curves), terms.eval_shape(jax.tree.map(lambda each: each[0], draws))
    totals, _ = lax.scan(add, jax.tree.map(lambda each: jnp.zeros(each.shape, panel.dtype), shapes), draws)
    means, by_partition = jax.tree.map(lambda each: each / count, totals)
    covariances = ((each.product - each.psi @ each.gradient.T) * count / max(count - 1, 1) for each in by_partition)
    return Moments(means, tuple(covariances), equations, rows.leverage, _smoothing(rows, at.curves[:SIZE]))


def _smoothing(rows: Rows, curves: GridCurves) -> Float[Array, "smoothed grid*(terms+1)"]:
    def flattened(curves: GridCurves) -> Float[Array, " smoothed"]:
        return jnp.concatenate([each.ravel() for each in smooth(curves, rows.centre, rows.total)])

    return jax.jacfwd(flattened)(curves).reshape(-1, curves.size)


def _at_estimated_location(equations: Equations, at: Estimate, draw: Draw) -> tuple[Effects, ...]:
    """alpha + Kd, where the draw's location is d from the estimate's: the effects that go with the estimate."""
    shift, absorbed = mean_curve(draw.curves - at.curves)[:-1], equations.absorption.absorbed
    moved = (alpha + jnp.tensordot(shift, each, 1) for alpha, each in zip(draw.effects[:-1], absorbed, strict=True))
    return *moved, *draw.effects[-1:]


def _root_scores(panel: Panel, at: Estimate, draw: Draw, effects: tuple[Effects, ...]) -> RootScores:
    """d log N(alpha; 0, LL') / dL = L^-T (uu' - I), with u = L^-1 alpha."""
    scores = []
    for position, factor in enumerate(carriers(panel)):
        root = jnp.where(at.near_zero[position], draw.roots[position], at.roots[position])
        units = solve_lower(root, jnp.where(at.near_zero[position], draw.effects[position], effects[position]))
        excess = units[:, None] * units - jnp.eye(factor.size)[..., None]
        scores.append(multiply(invert_lower(at.roots[position]).T, excess)[free_entries(factor.blocks)])
    return tuple(scores)


def _row_terms(
    rows: Rows, equations: Equations, curves: Curves, effects: RowEffects, root_scores: RootScores
) -> tuple[ByLevel, RowTerms]:
    """The scores are taken at the draw's own curves, whose noise smooths them as it does in the chain."""
    linear = compute_once(linear_predictors(rows, curves, effects))
    scores = compute_once(row_scores(rows, equations.levels, linear))
    density = compute_once(densities(rows, equations.levels, equations.spread, linear, effects.scale))
    powers = jnp.stack([jnp.ones_like(effects.shift), effects.shift, effects.shift**2])[:, None]
    # eta moves by exp(b) with the level's own curve, and by 1 - exp(b) with the median's.
    slopes = jnp.stack([density * powers, density * powers * (1 / effects.scale - 1)])
    return scores, RowTerms(scores * powers[:2], slopes, root_scores)


class _Parts(NamedTuple):
    """Each row's part of psi, or of d log p."""

    by_level: ByRowOf
    """To be multiplied by each of the columns (x, a)."""
    shift: ByRow
    """a."""
    rest: ByRowOf

    def total(self, partition: Factor, rows: Rows) -> ByCluster:
        columns = jnp.concatenate([rows.fixed, self.shift[None]])
        by_curve = jax.vmap(_sum, (None, 0, None))(partition, self.by_level, columns).reshape(-1, partition.levels)
        return jnp.concatenate([by_curve, _sum(partition, jnp.ones_like(self.shift), self.rest)])


def _cluster_parts(
    panel: Panel,
    likelihood: Likelihood,
    equations: Equations,
    scores: ByLevel,
    drawn_shift: ByRow,
    effects: tuple[Effects, ...],
    root_scores: RootScores,
) -> tuple[_Parts, _Parts]:
    """psi and d log p, in the order of `ClusterTerms`. `effects` are those at the estimated location."""
    rows, factors, net = likelihood.rows, carriers(panel), equations.absorption.net
    by_row = RowEffects.of(panel, effects)
    by_knot, by_gap = likelihood.gradients(by_row)

    def over_rows(factor: Factor, by_level: Float[Array, "quantities levels"]) -> ByRowOf:
        """A level's rows share its terms, by weight."""
        sizes = _sum(factor, rows.weights, jnp.ones_like(rows.weights)[None])
        return (factor.by_row(by_level / jnp.maximum(sizes, 1e-30)) * rows.weights).astype(jnp.float32)

    regression = sum(
        over_rows(factor, jnp.sum(regressors * alpha, axis=1))
        for factor, regressors, alpha in zip(panel.factors, equations.regressors, effects[:-1], strict=True)
    )
    by_root = [over_rows(factor, each) for factor, each in zip(factors, root_scores, strict=True)]
    location = net * composite(scores, equations.spread) + regression
    # Moving alpha by -K raises its log prior by K' Sigma^-1 alpha, and lowers each knot by lambda(p) SK.
    by_move = regression - (rows.fixed - net) * jnp.tensordot(likelihood.loadings, by_knot, 1)
    return (
        _Parts(scores, drawn_shift, jnp.concatenate([location, over_rows(factors[-1], effects[-1]), *by_root])),
        _Parts(by_knot, by_row.shift, jnp.concatenate([by_gap, by_move, *by_root])),
    )


def _sum(factor: Factor, values: ByRow, columns: ByRowOf) -> Float[Array, "quantities levels"]:
    """Of values times columns, over each level's rows."""
    return replace(factor, intercept_only=True).total(values, columns)[0]
