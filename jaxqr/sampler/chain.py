"""Run sweeps with `lax.scan`, for one chain or, by `vmap`, for many replicates and quantile levels."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Int, PRNGKeyArray, ScalarLike

from jaxqr.linalg.xla import compute_once, standard_promotion
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray, ByRow, Scalar
from jaxqr.sampler.noise import Noise, NoiseRequest, draw_noise
from jaxqr.sampler.state import Model, State, initial_state
from jaxqr.sampler.sweeps import SWEEPS

START, JITTER, FIRST_CHUNK = range(3)
"""What a replicate folds into its key to get independent keys for its start, a fixed jitter, and each chunk."""


def chunk_length(rows: int) -> int:
    """How many sweeps make a chunk, whose noise is drawn at once.

    Enough to spread the generators' fixed cost, and few enough to keep the noise small. It decides which random numbers
    a sweep gets, so changing it changes the draws.
    """
    return next((sweeps for sweeps in (250, 100, 50, 20, 10, 5) if sweeps * rows <= 2**17), 2)


def follow_dtype(model: Model, panel: Panel, quantile: ScalarLike) -> tuple[Model, Panel, Scalar]:
    """Put every input in the precision of the panel's covariates."""
    panel = jax.tree.map(jnp.asarray, panel)
    model, level = jax.tree.map(lambda value: jnp.asarray(value, panel.dtype), (model, quantile))
    return model, panel, level


@standard_promotion
def make_kernel(
    key: PRNGKeyArray, chunk: ScalarLike, model: Model, panel: Panel, quantile: ScalarLike, sweeps: int
) -> tuple[Callable[[State, Noise], tuple[State, ByRow]], Noise]:
    """One whole sweep as the body of a `lax.scan`, and the noise to scan it over.

    The key is the replicate's, and the noise is that of its chunk number `chunk`, which has `sweeps` sweeps.
    """
    model, panel, level = follow_dtype(model, panel, quantile)
    prior, sweep = model.prior, SWEEPS[model.sampler]
    draw_residuals = model.smoothing.residuals(random.fold_in(key, JITTER), panel.counts, level, panel.strata)

    @standard_promotion
    def kernel(state: State, noise: Noise) -> tuple[State, ByRow]:
        residual = draw_residuals(panel.predict(state.coefficients, state.effects), state.scale, noise.latent)
        return sweep.run(noise, state, compute_once(residual), model, panel, level)

    requests = [
        NoiseRequest((sweep.shape_per_row * jnp.sum(panel.weights) + prior.sigma_shape,)),
        prior.coefficients.noise_request(panel.penalised),
        *map(prior.covariance.noise_request, panel.factors),
    ]
    passes = sweep.passes_with_factors if len(panel.factors) > 1 else 1
    return kernel, draw_noise(random.fold_in(key, FIRST_CHUNK + chunk), level, panel, requests, sweeps, passes)


@standard_promotion
def start(key: PRNGKeyArray, model: Model, panel: Panel, quantile: ScalarLike) -> State:
    """A dispersed first state for the replicate that has this key."""
    return initial_state(random.fold_in(key, START), *follow_dtype(model, panel, quantile))


def step(
    key: PRNGKeyArray, state: State, model: Model, panel: Panel, quantile: ScalarLike, index: ScalarLike = 0
) -> State:
    """One sweep. Pass a new key each time or, to hold a fixed jitter still, one key and a rising `index`."""
    kernel, noise = make_kernel(key, index, model, panel, quantile, 1)
    return kernel(state, jax.tree.map(lambda each: each[0], noise))[0]


@standard_promotion
def sample_chain(
    key: PRNGKeyArray, model: Model, panel: Panel, quantile: ScalarLike, *, draws: int, warmup: int
) -> State:
    """One chain's states after warm-up, stacked on a first axis of length `draws`."""
    sweeps = min(chunk_length(panel.counts.size), warmup + draws)

    def run_chunk(state: State, chunk: Int[Array, ""]) -> tuple[State, State]:
        kernel, noise = make_kernel(key, chunk, model, panel, quantile, sweeps)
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
