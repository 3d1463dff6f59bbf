"""The joint sweep, and chains of it run by `lax.scan`.

It is a stochastic EM chain: the effects are drawn given the curves, and the curves step toward the solution of their
equations given the effects. Its mean is the estimate. Its spread is no posterior.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxqr.joint.distribution import smooth
from jaxqr.joint.equations import Equations
from jaxqr.joint.grid import SIZE
from jaxqr.joint.likelihood import Likelihood
from jaxqr.joint.noise import JointNoise, draw_noise
from jaxqr.joint.row_effects import RowEffects
from jaxqr.joint.rows import Rows
from jaxqr.joint.start import check_intercept, initial_state
from jaxqr.joint.state import JointModel, JointState, StepSizes
from jaxqr.joint.steps.curves import Preconditioner, draw_curves
from jaxqr.joint.steps.effects import Direction, draw_effects
from jaxqr.joint.steps.metropolis import ADAPTATION, Target
from jaxqr.joint.steps.shared import draw_shared
from jaxqr.joint.steps.tuning import make_directions, tune
from jaxqr.linalg.xla import Tree, standard_promotion
from jaxqr.panel import Panel

WINDOW = 10
"""Draws between two tunings."""


def sweep(
    noise: JointNoise,
    state: JointState,
    model: JointModel,
    panel: Panel,
    rows: Rows,
    tuned: tuple[Equations, Preconditioner, list[Direction]],
) -> JointState:
    """The curves given the effects; then the effects and their covariances given the curves."""
    equations, preconditioner, directions = tuned
    by_row = RowEffects.of(panel, state.effects)
    curves, effects = draw_curves(noise.curves, rows, equations, preconditioner, state.curves, state.effects, by_row)
    state = state._replace(curves=curves, effects=effects)
    if not panel.factors:
        return state
    likelihood = Likelihood.of(rows, smooth(curves[:SIZE], rows.centre, rows.total))
    target = Target(likelihood, panel, model.covariance_priors(len(panel.factors)))
    return draw_random_part(noise, state, target, directions)


def draw_random_part(noise: JointNoise, state: JointState, target: Target, directions: list[Direction]) -> JointState:
    """MCMC for fixed curves. Each covariance is drawn twice, centred and not, as in the blocked sampler."""
    point, sizes, roots = target.at(state.effects, state.roots), [], []
    gain = ADAPTATION / (1 + state.tuning.updates) ** 0.7
    for at, direction in enumerate(directions):
        point, size = draw_effects(noise.effects[at], target, direction, point, state.step_sizes.effects[at], gain)
        sizes.append(size)
    for at, (direction, prior) in enumerate(zip(directions, target.priors, strict=True)):
        roots.append(prior.draw_centred(noise.centred[at], direction.factor, point.roots[at], point.effects[at]))
    point = point._replace(roots=tuple(roots))
    point, shared = draw_shared(noise.shared, target, directions, point, state.step_sizes.shared, gain)
    return JointState(state.curves, point.effects, point.roots, state.tuning, StepSizes(tuple(sizes), shared))


def sweeps_per_draw(panel: Panel) -> int:
    """Several where they are cheap. The fewer the rows, the less a sweep tells of the outer levels' loadings."""
    rows = panel.counts.size
    return 1 if not panel.factors or rows > 16_000 else 2 if rows > 8_000 else 4


def joint_chunk_length(panel: Panel) -> int:
    """How many draws to make noise for at once: a whole number of windows."""
    places = panel.counts.size * sweeps_per_draw(panel)
    return next((draws for draws in (250, 100, 50, 20) if draws * places <= 2**17), WINDOW)


@standard_promotion
def run_chunks(
    key: PRNGKeyArray,
    chunks: Int[Array, " chunks"],
    draws: int,
    state: JointState,
    model: JointModel,
    panel: Panel,
    keep: Callable[[JointState], Tree],
) -> tuple[JointState, Tree]:
    """Run the numbered chunks, of `draws` draws each. Returns the last state, and what was kept of every draw."""
    model, panel = _follow_dtype(model, panel)
    rows, sweeps = Rows.of(panel, model.levels(panel.dtype)), sweeps_per_draw(panel)

    def run_window(
        noise: JointNoise, state: JointState, indices: UInt32[Array, "draws sweeps"]
    ) -> tuple[JointState, Tree]:
        tuning, equations, preconditioner = tune(model, panel, rows, state)
        tuned = equations, preconditioner, make_directions(panel, tuning)

        def run_sweep(state: JointState, index: UInt32[Array, ""]) -> tuple[JointState, None]:
            return sweep(jax.tree.map(lambda each: each[index], noise), state, model, panel, rows, tuned), None

        def run_draw(state: JointState, indices: UInt32[Array, " sweeps"]) -> tuple[JointState, Tree]:
            state, _ = lax.scan(run_sweep, state, indices)
            return state, keep(state)

        return lax.scan(run_draw, state._replace(tuning=tuning), indices)

    def run_chunk(state: JointState, chunk: Int[Array, ""]) -> tuple[JointState, Tree]:
        noise = draw_noise(random.fold_in(key, 1 + chunk), model, panel, draws * sweeps)
        indices = jnp.arange(draws * sweeps, dtype=jnp.uint32).reshape(-1, min(WINDOW, draws), sweeps)
        return lax.scan(partial(run_window, noise), state, indices)

    state, kept = lax.scan(run_chunk, state, chunks)
    return state, jax.tree.map(lambda each: each.reshape(len(chunks) * draws, *each.shape[3:]), kept)


@standard_promotion
def joint_start(key: PRNGKeyArray, model: JointModel, panel: Panel) -> JointState:
    """A dispersed first state.

    The panel's first column must be the intercept, and the others should be centred. Without it you get an `InputError`
    or, if the columns are traced, curves that are not numbers.
    """
    check_intercept(panel)
    return initial_state(random.fold_in(key, 0), *_follow_dtype(model, panel))


@standard_promotion
def joint_step(key: PRNGKeyArray, state: JointState, model: JointModel, panel: Panel) -> JointState:
    """One tuning and one draw. Pass a new key each time."""
    check_intercept(panel)
    return run_chunks(key, jnp.arange(1), 1, state, model, panel, lambda _: None)[0]


class JointDraws(NamedTuple):
    """A chain's states, without the grid's curves and the tuning."""

    coefficients: Float[Array, "*draws quantiles terms"]
    loadings: Float[Array, "*draws quantiles"]
    effects: tuple[Float[Array, "*draws effects levels"], ...]
    roots: tuple[Float[Array, "*draws effects effects"], ...]


@standard_promotion
def joint_sample(
    key: PRNGKeyArray, model: JointModel, panel: Panel, *, replicates: int, draws: int, warmup: int
) -> JointDraws:
    """Many chains' draws after warm-up, with leading axes (replicates, draws)."""
    length = joint_chunk_length(panel)

    def keep(state: JointState) -> JointDraws:
        return JointDraws(state.curves[SIZE:, :-1], state.curves[SIZE:, -1], state.effects, state.roots)

    def chain(key: PRNGKeyArray) -> JointDraws:
        chunks = jnp.arange(-(-(warmup + draws) // length))
        kept = run_chunks(key, chunks, length, joint_start(key, model, panel), model, panel, keep)[1]
        return jax.tree.map(lambda each: each[warmup : warmup + draws], kept)

    return jax.vmap(chain)(random.split(key, replicates))


def _follow_dtype(model: JointModel, panel: Panel) -> tuple[JointModel, Panel]:
    panel = jax.tree.map(jnp.asarray, panel)
    return jax.tree.map(lambda value: jnp.asarray(value, panel.dtype), model), panel
