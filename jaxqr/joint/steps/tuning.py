"""The running means that set the length of the steps, and what the steps need of them.

Each update weighs less than the one before, so the sweep tends to a fixed kernel.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqr.joint.absorption import absorb, level_roots, prior_precision
from jaxqr.joint.grid import SIZE, TOTAL_VARIANCE
from jaxqr.joint.rows import ByLevel, RowEffects, Rows, carriers, damped_inverse_root, project
from jaxqr.joint.state import JointModel, JointState, Tuning
from jaxqr.joint.steps.curves import Equations, Preconditioner, composite, linear_predictors, share_below
from jaxqr.joint.steps.effects import Direction, Follower
from jaxqr.linalg.triangular import multiply, solve_upper
from jaxqr.linalg.xla import compute_once
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow, Root, Scalar

SLOPE_FREEDOM, LOADING_FREEDOM = 1.5, 0.25
"""Prior SDs of a curve's distance from the mean curve, at the median. See `make_equations`."""


def make_equations(model: JointModel, panel: Panel, rows: Rows, spread: Scalar, roots: tuple[Root, ...]) -> Equations:
    """The location has the model's prior. The shape has a weak one that holds a rare category's outer levels in place.

    Under it a covariate moves a level, relative to the mean curve, by a few spreads between its typical extremes.
    """
    levels, spread_share = model.levels(panel.dtype), jnp.zeros((), panel.dtype)
    if roots:
        evidence = roots[-1][0, 0] ** 2 * rows.total / carriers(panel)[-1].levels
        roots, spread_share = roots[:-1], evidence / (1 + evidence)
    absorption = absorb(rows.fixed, panel.factors, roots, _information(panel, spread))
    regressors = tuple(
        multiply(prior_precision(root), each.swapaxes(0, 1)).swapaxes(0, 1)
        for root, each in zip(roots, absorption.absorbed, strict=True)
    )
    ridge = model.prior.coefficients
    location = jnp.full(panel.terms, ridge.scale**-2, panel.dtype).at[0].set(ridge.intercept_scale**-2)
    # E[x^4] / E[x^2] is the square of a typical extreme. For a rare category it is that of its dummy's height.
    extremes = jnp.tensordot(rows.fixed**4, rows.weights) / (jnp.tensordot(rows.fixed**2, rows.weights) + 1e-30)
    by_term = jnp.append((extremes / (SLOPE_FREEDOM * spread) ** 2).at[0].set(0), LOADING_FREEDOM**-2)
    shape = by_term / (1 + jnp.abs(jnp.log(levels / (1 - levels))))[:, None] ** 2
    return Equations(levels, spread, absorption, regressors, location, shape, spread_share)


def densities(
    rows: Rows, levels: Float[Array, " quantiles"], spread: Scalar, linear: ByLevel, factor: ByRow
) -> ByLevel:
    """Minus the slope of each row's score in its curve, which its subject's `factor` stretches.

    It is taken over a window that narrows with the cube root of the rows that bear on the level.
    """
    window = spread * jnp.minimum(1.5 * (rows.total * levels * (1 - levels)) ** (-1 / 3), 1)
    window = window[:, None, None].astype(jnp.float32)
    above, below = (share_below(rows, levels, linear + side * factor) for side in (window, -window))
    return rows.weights * (above - below) * (0.5 / window)


def tune(model: JointModel, panel: Panel, rows: Rows, state: JointState) -> tuple[Tuning, Equations, Preconditioner]:
    """Update the running means from the state."""
    old, levels, by_row = state.tuning, model.levels(panel.dtype), RowEffects.of(panel, state.effects)
    # The weights rise with time, so the first states, which are far off, are soon forgotten.
    gain = 2 / (old.count + 2)

    def running(mean: Array, new: Array) -> Array:
        return mean + gain * (new - mean)

    density = compute_once(
        densities(rows, levels, old.spread, linear_predictors(rows, state.curves, by_row), by_row.factor)
    )
    spread = jnp.clip(TOTAL_VARIANCE * rows.total / jnp.sum(density[:SIZE]), old.spread / 2, old.spread * 2)
    spread, roots = jax.tree.map(running, (old.spread, old.roots), (spread, state.roots))
    equations = make_equations(model, panel, rows, spread, roots)

    # One imagined row for each term, placed by leverage, keeps the step short where few rows lie near a quantile.
    density += rows.leverage * (1 / spread).astype(jnp.float32)
    columns, (net, absorbed) = jnp.concatenate([rows.fixed, by_row.shift[None]]), equations.absorption
    shape = lax.map(lambda each: project(columns * each, columns), density) / spread
    location = project(net * (composite(density, spread) / by_row.factor), net).astype(panel.dtype)
    location += sum(jnp.tensordot(k, r, ((1, 2), (1, 2))) for k, r in zip(absorbed, equations.regressors, strict=True))
    new = Tuning(old.count + 1, spread, running(old.curvature, shape), running(old.location_curvature, location), roots)
    shape_roots = jax.vmap(damped_inverse_root)(new.curvature, equations.shape_prior)
    return (
        new,
        equations,
        Preconditioner(damped_inverse_root(new.location_curvature, equations.location_prior), shape_roots),
    )


def make_directions(panel: Panel, tuning: Tuning) -> list[Direction]:
    """One for each entry of the state's effects."""
    factors, roots, information = carriers(panel), tuning.roots, _information(panel, tuning.spread)

    def direction(position: int) -> Direction:
        hierarchy = next((each for each in panel.nests if position in each), (position,))
        factor, narrower = factors[position], hierarchy[: hierarchy.index(position)]
        followers: tuple[Follower, ...] = ()
        if narrower:
            inner = [factors[each] for each in narrower]
            _, absorbed = absorb(factor.columns, inner, [roots[each] for each in narrower], information)
            parents = [each.parents[len(narrower) - at - 1] for at, each in enumerate(inner)]
            followers = tuple(map(Follower, narrower, parents, absorbed))
        # A row says about as much of its log spread as a standard normal says of its mean.
        weights = information if position < len(panel.factors) else panel.weights
        identity = jnp.eye(factor.size, dtype=panel.dtype)[..., None]
        axes = solve_upper(level_roots(factor, roots[position], weights), identity)
        return Direction(position, factor, axes.swapaxes(0, 1), followers)

    return [direction(position) for position in range(len(factors))]


def _information(panel: Panel, spread: Scalar) -> ByRow:
    """The same for all rows. Were it each row's own, K would depend on the effects that it is to be regressed on."""
    return panel.weights / (3 * spread**2)
