"""The Gibbs steps, composed into the exact blocked sweep and the paper's sweep.

A sweep maps (noise, state, residuals z - eta) to the next state and each row's score.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.linalg.gaussian import OVERRELAXATION
from jaxqr.panel import Panel
from jaxqr.panel.elimination import Eliminated, eliminate, fixed_system, shift_to_mean
from jaxqr.panel.gaussian_rows import GaussianRows
from jaxqr.sampler.noise import Noise, PassNoise
from jaxqr.sampler.state import Model, State
from jaxqr.sampler.steps.alpha_random_effects import draw_nest
from jaxqr.sampler.steps.beta_fixed_effects import coefficient_step
from jaxqr.sampler.steps.sigma_scale import draw_printed_scale, draw_scale
from jaxqr.sampler.steps.v_mixing import draw_mixing


def blocked_sweep(
    noise: Noise, state: State, residual: Array, model: Model, panel: Panel, quantile: Array
) -> tuple[State, Array]:
    """sigma without v; v; one or more rounds of the Gaussian steps; the variables of beta's prior."""
    scale = draw_scale(noise.scale.gammas[0], residual, panel.weights, quantile, model.prior.sigma_scale)
    state = state._replace(scale=scale)
    working = draw_mixing(noise, residual, panel.weights, quantile, scale)
    # Leaning past a mean that a new jitter has just moved would turn the jitter's noise into random-effect variance.
    overrelaxation = jnp.full(len(noise.rounds.coefficients), OVERRELAXATION, scale.dtype)
    overrelaxation = overrelaxation.at[0].set(0) if model.smoothing.moves_target else overrelaxation
    (state, _), scores = lax.scan(partial(draw_round, model, panel), (state, working), (noise.rounds, overrelaxation))
    return draw_shrinkage(noise, state, model, panel), scores[0]


def draw_round(
    model: Model, panel: Panel, carry: tuple[State, GaussianRows], inputs: tuple[PassNoise, Array]
) -> tuple[tuple[State, GaussianRows], Array]:
    """For each nest: beta without the nest's effects, then those effects and their covariances."""
    (state, working), (noise, overrelaxation), scores = carry, inputs, []
    for nest, normal in zip(panel.nests or [()], noise.coefficients, strict=True):
        before = state
        eliminated = eliminate(working, panel, nest, state.effects, state.roots)
        scores.append(row_scores(working, panel, nest, eliminated))
        step = coefficient_step(normal, state, model, panel, fixed_system(working, panel, eliminated), OVERRELAXATION)
        state = state._replace(coefficients=state.coefficients + step)
        state = draw_nest(
            noise, state, model, panel, nest, eliminated, panel.split(step), overrelaxation, interweave=True
        )
        working = working.after(_movement(panel, before, state))
    return (state, working), scores[0]


def paper_sweep(
    noise: Noise, state: State, residual: Array, model: Model, panel: Panel, quantile: Array
) -> tuple[State, Array]:
    """The paper's steps in its order: v, sigma as printed, beta, g^2 and lambda^2, alpha, phi^2."""
    working = draw_mixing(noise, residual, panel.weights, quantile, state.scale)
    gamma, prior_scale = noise.scale.gammas[0], model.prior.sigma_scale
    scale, working = draw_printed_scale(gamma, working, panel.weights, state.scale, prior_scale)
    before, only_round = state, jax.tree.map(lambda each: each[0], noise.rounds)
    step = coefficient_step(only_round.coefficients[0], state, model, panel, fixed_system(working, panel, []), 0.0)
    state = draw_shrinkage(noise, state._replace(scale=scale, coefficients=state.coefficients + step), model, panel)
    scores = []
    for nest in panel.nests or [()]:
        working, before = working.after(_movement(panel, before, state)), state
        eliminated = eliminate(working, panel, nest, state.effects, state.roots)
        scores.append(row_scores(working, panel, nest, eliminated))
        state = draw_nest(only_round, state, model, panel, nest, eliminated, None, 0.0, interweave=False)
    return state, scores[0]


def draw_shrinkage(noise: Noise, state: State, model: Model, panel: Panel) -> State:
    """The variables of the fixed effects' prior."""
    drawn = model.prior.coefficients.draw(noise.shrinkage, state.shrinkage, state.coefficients, panel.penalised)
    return state._replace(shrinkage=drawn)


def row_scores(working: GaussianRows, panel: Panel, nest: Sequence[int], eliminated: Sequence[Eliminated]) -> Array:
    """The gradient of the log-likelihood in each row's eta, averaged over the nest's effects in closed form.

    By Fisher's identity its posterior mean, times x and summed over a subject, is that subject's marginal score.
    """
    return jax.grad(working.log_likelihood)(shift_to_mean(panel, nest, eliminated))


def _movement(panel: Panel, before: State, after: State) -> Array:
    """How far eta moved."""
    effects = tuple(new - old for old, new in zip(before.effects, after.effects, strict=True))
    return panel.predict(after.coefficients - before.coefficients, effects) - panel.offset


class Sweep(NamedTuple):
    """A sampler."""

    run: Callable[[Noise, State, Array, Model, Panel, Array], tuple[State, Array]]
    shape_per_row: float
    """What a row adds to the shape of sigma's inverse gamma."""
    rounds_with_factors: int
    """Its rounds where there are several grouping factors, whose variances trade off and would mix slowly in one."""


SWEEPS = {"blocked": Sweep(blocked_sweep, 1.0, 5), "paper": Sweep(paper_sweep, 0.5, 1)}
