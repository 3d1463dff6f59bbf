"""The running means that set the length of the steps, and what the steps need of them.

Each update weighs less than the one before, so the sweep tends to a fixed kernel.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqr.joint.absorption import absorb, level_roots
from jaxqr.joint.columns import damped_inverse_root, project
from jaxqr.joint.equations import Equations, make_equations, row_information
from jaxqr.joint.grid import SIZE, TOTAL_VARIANCE
from jaxqr.joint.row_effects import RowEffects, carriers
from jaxqr.joint.rows import ByLevel, Rows
from jaxqr.joint.scores import composite, densities, linear_predictors
from jaxqr.joint.state import JointModel, JointState, Tuning
from jaxqr.joint.steps.curves import Preconditioner
from jaxqr.joint.steps.effects import Direction, Follower
from jaxqr.linalg.triangular import solve_upper
from jaxqr.linalg.xla import compute_once
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow
from jaxqr.panel.elimination import fixed_system
from jaxqr.panel.gaussian_rows import GaussianRows

LARGEST_SPREAD = 4.0
"""Far beyond any counts'. Steps grow with the spread, so a chain that strays would otherwise stray ever faster."""


def tune(model: JointModel, panel: Panel, rows: Rows, state: JointState) -> tuple[Tuning, Equations, Preconditioner]:
    """Update the running means from the state."""
    old, levels, by_row = state.tuning, model.levels(panel.dtype), RowEffects.of(panel, state.effects)
    # The weights rise with time, so the first states, which are far off, are soon forgotten.
    gain = 2 / (old.updates + 2)

    def running(mean: Array, new: Array) -> Array:
        return mean + gain * (new - mean)

    linear = linear_predictors(rows, state.curves, by_row)
    density = compute_once(densities(rows, levels, old.spread, linear, by_row.scale))
    # A logistic law's density at its quantile p is p(1 - p) / spread.
    spread = jnp.clip(
        TOTAL_VARIANCE * rows.total / jnp.sum(density[:SIZE]),
        old.spread / 2,
        jnp.minimum(old.spread * 2, LARGEST_SPREAD),
    )
    spread, roots = jax.tree.map(running, (old.spread, old.roots), (spread, state.roots))
    equations = make_equations(model, panel, rows, spread, roots)

    shape, location = _curvatures(panel, rows, equations, density, by_row)
    shape, location = running(old.curvature, shape), running(old.location_curvature, location)
    preconditioner = Preconditioner(
        location=damped_inverse_root(location, equations.location_prior),
        shape=jax.vmap(damped_inverse_root)(shape, equations.shape_prior),
    )
    return Tuning(old.updates + 1, spread, shape, location, roots), equations, preconditioner


def _curvatures(
    panel: Panel, rows: Rows, equations: Equations, density: ByLevel, by_row: RowEffects
) -> tuple[Float[Array, "quantiles terms+1 terms+1"], Float[Array, "terms terms"]]:
    """Minus the slopes of each level's score and of the location's, without the priors. With f the density,

    H(p) = sum f(p) (x, a)(x, a)' / spread,        H = sum composite(f) exp(-b) (x - SK)(x - SK)' + K' Sigma^-1 K.
    """
    spread, (net, absorbed) = equations.spread, equations.absorption
    # One imagined row for each term, placed by leverage, keeps the step short where few rows lie near a quantile.
    density += rows.leverage * (1 / spread).astype(jnp.float32)
    shape = lax.map(partial(_gram, panel, rows, by_row.shift), density) / spread
    location = project(net * (composite(density, spread) / by_row.scale), net).astype(spread.dtype)
    location += sum(jnp.tensordot(k, r, ((1, 2), (1, 2))) for k, r in zip(absorbed, equations.regressors, strict=True))
    return shape, location


def _gram(panel: Panel, rows: Rows, shift: ByRow, density: ByRow) -> Float[Array, "terms+1 terms+1"]:
    """sum f (x, a)(x, a)'. With large categories, by the panel's sums by level."""
    if panel.dummies is None:
        columns = jnp.concatenate([rows.fixed, shift[None]])
        return project(columns * density, columns)
    density = density.astype(panel.dtype)
    gram, links = fixed_system(GaussianRows(density, density * shift), panel, [])
    return jnp.block([[gram, links[:, None]], [links[None], jnp.sum(density * shift**2)[None, None]]])


def make_directions(panel: Panel, tuning: Tuning) -> list[Direction]:
    """One for each entry of the state's effects."""
    factors, roots, information = carriers(panel), tuning.roots, row_information(panel, tuning.spread)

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
