"""Run sweeps with `lax.scan`, for one chain or, by `vmap`, for many replicates and quantile levels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Int, PRNGKeyArray, ScalarLike

from jaxqr.linalg.xla import compute_once, standard_promotion
from jaxqr.mcmc.noise import NoiseRequest
from jaxqr.models.separate.noise import ShortNoise, complete_noise, draw_short_noise
from jaxqr.models.separate.smoothing import Rounded
from jaxqr.models.separate.state import Model, State, initial_state
from jaxqr.models.separate.steps.phi_collapsed import COLLAPSED_NOISE
from jaxqr.models.separate.steps.tau_smooths import smooth_noise
from jaxqr.models.separate.sweeps import SWEEPS
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray, ByRow, Scalar

Kernel = Callable[[State, ShortNoise], tuple[State, ByRow]]

START, JITTER, FIRST_CHUNK = range(3)
"""What a replicate folds into its key to get independent keys for its start, a fixed jitter, and each chunk."""


def chunk_length(rows: int) -> int:
    """How many sweeps make a chunk, whose short noise is drawn at once.

    The runner returns to Python after each, so they must be enough to outweigh that cost, and few enough to end soon.
    It decides which random numbers a sweep gets, so changing it changes the draws.
    """
    return 250 if rows <= 2**10 else 50 if rows <= 2**16 else 20


def follow_dtype(model: Model, panel: Panel, quantile: ScalarLike) -> tuple[Model, Panel, Scalar]:
    """Put every input in the precision of the panel's covariates. A panel of measurements brings its smoothing."""
    panel = jax.tree.map(jnp.asarray, panel)
    if panel.resolution is not None:
        model = replace(model, smoothing=Rounded(cast(float, panel.resolution)))
    model, p = jax.tree.map(lambda value: jnp.asarray(value, panel.dtype), (model, quantile))
    return model, panel, p


@standard_promotion
def sweep_kernel(key: PRNGKeyArray, model: Model, panel: Panel, quantile: ScalarLike) -> Kernel:
    """One whole sweep as the body of a `lax.scan`. The key is the replicate's."""
    model, panel, p = follow_dtype(model, panel, quantile)
    draw_residuals = model.smoothing.residuals(random.fold_in(key, JITTER), panel.counts, p, panel.strata)

    @standard_promotion
    def kernel(state: State, short: ShortNoise) -> tuple[State, ByRow]:
        noise = complete_noise(short, panel)
        residual = draw_residuals(panel.predict(state.coefficients, state.effects), state.scale, noise.latent)
        return SWEEPS[model.sampler].run(noise, state, compute_once(residual), model, panel, p)

    return kernel


@standard_promotion
def chunk_noise(
    key: PRNGKeyArray, chunk: ScalarLike, model: Model, panel: Panel, quantile: ScalarLike, sweeps: int
) -> ShortNoise:
    """What to scan that kernel over: the noise of the replicate's chunk number `chunk`, which has `sweeps` sweeps."""
    model, panel, p = follow_dtype(model, panel, quantile)
    prior = model.prior
    sweep = SWEEPS[model.sampler]
    requests = [
        NoiseRequest((sweep.shape_per_row * jnp.sum(panel.weights) + prior.sigma_shape,)),
        *(COLLAPSED_NOISE if model.collapses(each) else prior.covariance.noise_request(each) for each in panel.factors),
        *(NoiseRequest(uniforms=each * COLLAPSED_NOISE.uniforms) for each in model.ridges(panel)),
        *([] if panel.wiggly is None else [smooth_noise(panel.wiggly)]),
        prior.coefficients.noise_request(panel.penalised),
    ]
    return draw_short_noise(
        random.fold_in(key, FIRST_CHUNK + chunk), p, panel, requests, sweeps, sweep.passes(model, panel)
    )


@standard_promotion
def start(key: PRNGKeyArray, model: Model, panel: Panel, quantile: ScalarLike) -> State:
    """A dispersed first state for the replicate that has this key."""
    return initial_state(random.fold_in(key, START), *follow_dtype(model, panel, quantile))


def step(
    key: PRNGKeyArray, state: State, model: Model, panel: Panel, quantile: ScalarLike, index: ScalarLike = 0
) -> State:
    """One sweep. Pass a new key each time or, to hold a fixed jitter still, one key and a rising `index`."""
    noise = jax.tree.map(lambda each: each[0], chunk_noise(key, index, model, panel, quantile, 1))
    return sweep_kernel(key, model, panel, quantile)(state, noise)[0]


@standard_promotion
def sample_chain(
    key: PRNGKeyArray, model: Model, panel: Panel, quantile: ScalarLike, *, draws: int, warmup: int
) -> State:
    """One chain's states after warm-up, stacked on a first axis of length `draws`."""
    kernel = sweep_kernel(key, model, panel, quantile)
    sweeps = min(chunk_length(panel.counts.size), warmup + draws)

    def run_chunk(state: State, chunk: Int[Array, ""]) -> tuple[State, State]:
        noise = chunk_noise(key, chunk, model, panel, quantile, sweeps)
        return lax.scan(lambda state, noise: (kernel(state, noise)[0],) * 2, state, noise)

    chunks = jnp.arange(-(-(warmup + draws) // sweeps))
    states = lax.scan(run_chunk, start(key, model, panel, quantile), chunks)[1]
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[warmup : warmup + draws], states)


@standard_promotion
def sample(
    key: PRNGKeyArray,
    model: Model,
    panel: Panel,
    quantiles: Float[AnyArray, " quantiles"] | Sequence[float] | float,
    *,
    replicates: int,
    draws: int,
    warmup: int,
) -> State:
    """Many chains' states, with leading axes (replicates, quantiles, draws)."""

    def chain(key: PRNGKeyArray, quantile: Scalar) -> State:
        return sample_chain(key, model, panel, quantile, draws=draws, warmup=warmup)

    lanes = jax.vmap(jax.vmap(chain, (None, 0)), (0, None))
    return lanes(random.split(key, replicates), jnp.atleast_1d(jnp.asarray(quantiles)))
