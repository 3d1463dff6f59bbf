"""Run sweeps with `lax.scan`, for one chain or, by `vmap`, for many replicates and quantile levels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.typing import ArrayLike

from jaxqr.linalg.xla import compute_once
from jaxqr.panel import Panel
from jaxqr.sampler.noise import Noise, NoiseRequest, draw_noise
from jaxqr.sampler.state import Model, State, initial_state
from jaxqr.sampler.sweeps import SWEEPS

START, JITTER, FIRST_CHUNK = range(3)
"""The streams that a replicate folds out of its key."""


def chunk_length(rows: int) -> int:
    """How many sweeps to draw noise for at once: enough to hide the call, few enough to keep the noise small."""
    return next((sweeps for sweeps in (250, 100, 50, 20, 10, 5) if sweeps * rows <= 2**17), 2)


def follow_dtype(model: Model, panel: Panel, quantile: ArrayLike) -> tuple[Model, Panel, Array]:
    """Put every input in the precision of the panel's covariates."""
    panel = jax.tree.map(jnp.asarray, panel)
    model, level = jax.tree.map(lambda value: jnp.asarray(value, panel.dtype), (model, quantile))
    return model, panel, level


def make_kernel(
    key: Array, chunk: ArrayLike, model: Model, panel: Panel, quantile: ArrayLike, sweeps: int
) -> tuple[Callable[[State, Noise], tuple[State, Array]], Noise]:
    """The sweep of the replicate that has this key, and the noise for its chunk number `chunk`."""
    model, panel, level = follow_dtype(model, panel, quantile)
    prior, sweep = model.prior, SWEEPS[model.sampler]
    draw_residuals = model.smoothing.residuals(random.fold_in(key, JITTER), panel.counts, level, panel.strata)

    def kernel(state: State, noise: Noise) -> tuple[State, Array]:
        residual = draw_residuals(panel.predict(state.coefficients, state.effects), state.scale, noise.latent)
        return sweep.run(noise, state, compute_once(residual), model, panel, level)

    needs = [
        NoiseRequest((sweep.shape_per_row * jnp.sum(panel.weights) + prior.sigma_shape,)),
        prior.coefficients.needs(panel.penalised),
        *map(prior.covariance.needs, panel.factors),
    ]
    rounds = sweep.rounds_with_factors if len(panel.factors) > 1 else 1
    return kernel, draw_noise(random.fold_in(key, FIRST_CHUNK + chunk), level, panel, needs, sweeps, rounds)


def start(key: Array, model: Model, panel: Panel, quantile: ArrayLike) -> State:
    """A dispersed first state for the replicate that has this key."""
    return initial_state(random.fold_in(key, START), *follow_dtype(model, panel, quantile))


def step(key: Array, state: State, model: Model, panel: Panel, quantile: ArrayLike, index: ArrayLike = 0) -> State:
    """One sweep. Pass a new key each time or, to hold a fixed jitter still, one key and a rising `index`."""
    kernel, noise = make_kernel(key, index, model, panel, quantile, 1)
    return kernel(state, jax.tree.map(lambda each: each[0], noise))[0]


def sample_chain(key: Array, model: Model, panel: Panel, quantile: ArrayLike, *, draws: int, warmup: int) -> State:
    """One chain's states after warm-up, stacked on a first axis of length `draws`."""
    sweeps = min(chunk_length(panel.counts.size), warmup + draws)

    def run_chunk(state: State, chunk: Array) -> tuple[State, State]:
        kernel, noise = make_kernel(key, chunk, model, panel, quantile, sweeps)
        return lax.scan(lambda state, noise: (kernel(state, noise)[0],) * 2, state, noise)

    chunks = jnp.arange(-(-(warmup + draws) // sweeps))
    states = lax.scan(run_chunk, start(key, model, panel, quantile), chunks)[1]
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[warmup : warmup + draws], states)


def sample(
    key: Array, model: Model, panel: Panel, quantiles: Any, *, replicates: int, draws: int, warmup: int
) -> State:
    """Many chains' states, with leading axes (replicates, quantiles, draws)."""

    def chain(key: Array, quantile: Array) -> State:
        return sample_chain(key, model, panel, quantile, draws=draws, warmup=warmup)

    lanes = jax.vmap(jax.vmap(chain, (None, 0)), (0, None))
    return lanes(random.split(key, replicates), jnp.atleast_1d(jnp.asarray(quantiles)))
