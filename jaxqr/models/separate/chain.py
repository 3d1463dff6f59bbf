"""Run sweeps with `lax.scan`, for one chain or, by `vmap`, for many replicates and quantile levels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Int, PRNGKeyArray, ScalarLike

from jaxqr.linalg.xla import compute_once, standard_promotion
from jaxqr.mcmc.noise import NoiseRequest
from jaxqr.models.separate.noise import ByStep, ShortNoise, complete_noise, draw_short_noise
from jaxqr.models.separate.smoothing import Rounded
from jaxqr.models.separate.state import Model, State, initial_state
from jaxqr.models.separate.steps.omega_smooths import smooth_noise
from jaxqr.models.separate.steps.phi_collapsed import COLLAPSED_NOISE
from jaxqr.models.separate.sweeps import SWEEPS
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import AnyArray, ByRow, Scalar

Kernel = Callable[[State, ShortNoise], tuple[State, ByRow]]
"""One sweep: from a state and the sweep's noise, to the next state and each row's score."""

START, JITTER, FIRST_CHUNK = range(3)
"""What a replicate folds into its key to get independent keys for its start, a fixed jitter, and each chunk."""


def chunk_length(rows: int) -> int:
    """How many sweeps make a chunk, whose short noise is drawn at once.

    The runner returns to Python after each chunk, so a chunk must be long enough to outweigh that cost, and short
    enough to end soon. The length decides which random numbers a sweep gets, so changing it changes the draws.
    """
    if rows <= 2**10:
        return 250
    if rows <= 2**16:
        return 50
    return 20


def follow_dtype(model: Model, panel: Panel, quantile: ScalarLike) -> tuple[Model, Panel, Scalar]:
    """Put every input in the precision of the panel's covariates. A panel of measurements brings its smoothing."""
    panel = jax.tree.map(jnp.asarray, panel)
    if panel.resolution is not None:
        model = replace(model, smoothing=Rounded(panel.resolution))
    model, p = jax.tree.map(lambda value: jnp.asarray(value, panel.dtype), (model, quantile))
    return model, panel, p


@standard_promotion
def sweep_kernel(key: PRNGKeyArray, model: Model, panel: Panel, quantile: ScalarLike) -> Kernel:
    """One whole sweep as the body of a `lax.scan`. The key is the replicate's."""
    model, panel, p = follow_dtype(model, panel, quantile)
    draw_residuals = model.smoothing.residuals(random.fold_in(key, JITTER), panel.counts, p, panel.strata)
    sweep = SWEEPS[model.sampler]

    @standard_promotion
    def kernel(state: State, short: ShortNoise) -> tuple[State, ByRow]:
        noise = complete_noise(short, panel)
        linear = panel.predict(state.coefficients, state.effects)
        residual = compute_once(draw_residuals(linear, state.scale, noise.latent))
        return sweep.run(noise, state, residual, model, panel, p)

    return kernel


@standard_promotion
def chunk_noise(
    key: PRNGKeyArray, chunk: ScalarLike, model: Model, panel: Panel, quantile: ScalarLike, sweeps: int
) -> ShortNoise:
    """The short noise of the replicate's chunk number `chunk`, which has `sweeps` sweeps. The kernel scans over it."""
    model, panel, p = follow_dtype(model, panel, quantile)
    prior = model.prior
    sweep = SWEEPS[model.sampler]

    def covariance_request(factor: Factor) -> NoiseRequest:
        return COLLAPSED_NOISE if model.collapses(factor) else prior.covariance.noise_request(factor)

    sigma_shape = sweep.shape_per_row * jnp.sum(panel.weights) + prior.sigma_shape
    requests = ByStep(
        scale=NoiseRequest(gamma_shapes=(sigma_shape,)),
        covariances=tuple(covariance_request(factor) for factor in panel.factors),
        ridges=tuple(NoiseRequest(uniforms=slices * COLLAPSED_NOISE.uniforms) for slices in model.ridges(panel)),
        smooths=None if panel.wiggly is None else smooth_noise(panel.wiggly),
        shrinkage=prior.coefficients.noise_request(panel.penalised),
    )
    chunk_key = random.fold_in(key, FIRST_CHUNK + chunk)
    return draw_short_noise(chunk_key, p, panel, requests, sweeps, sweep.passes(model, panel))


@standard_promotion
def start(key: PRNGKeyArray, model: Model, panel: Panel, quantile: ScalarLike) -> State:
    """A dispersed first state for the replicate that has this key.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> panel = core.make_panel(np.array([0, 2, 1, 5]), np.ones((4, 1)))
        >>> state = jax.jit(core.start)(jax.random.key(0), core.Model(), panel, 0.5)
        >>> state.coefficients.shape
        (1,)
    """
    start_key = random.fold_in(key, START)
    model, panel, p = follow_dtype(model, panel, quantile)
    return initial_state(start_key, model, panel, p)


def step(
    key: PRNGKeyArray, state: State, model: Model, panel: Panel, quantile: ScalarLike, index: ScalarLike = 0
) -> State:
    """The state after one sweep. Pass a new key each time or, to hold a fixed jitter still, one key and a rising
    `index`.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> panel = core.make_panel(np.array([0, 2, 1, 5]), np.ones((4, 1)))
        >>> key = jax.random.key(0, impl="philox2x32")
        >>> state = jax.jit(core.start)(key, core.Model(), panel, 0.5)
        >>> step = jax.jit(core.step)
        >>> for index in range(10):
        ...     state = step(key, state, core.Model(), panel, 0.5, index)
        >>> state.coefficients.shape
        (1,)
    """
    chunk_of_one = chunk_noise(key, index, model, panel, quantile, sweeps=1)
    noise = jax.tree.map(lambda each: each[0], chunk_of_one)
    kernel = sweep_kernel(key, model, panel, quantile)
    state, _ = kernel(state, noise)
    return state


@standard_promotion
def sample_chain(
    key: PRNGKeyArray, model: Model, panel: Panel, quantile: ScalarLike, *, draws: int, warmup: int
) -> State:
    """One chain's states after warm-up, stacked on a first axis of length `draws`.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> panel = core.make_panel(np.array([0, 2, 1, 5]), np.ones((4, 1)))
        >>> chain = jax.jit(lambda key: core.sample_chain(key, core.Model(), panel, 0.5, draws=20, warmup=10))
        >>> chain(jax.random.key(0, impl="philox2x32")).coefficients.shape
        (20, 1)
    """
    kernel = sweep_kernel(key, model, panel, quantile)
    sweeps = min(chunk_length(panel.counts.size), warmup + draws)

    def run_sweep(state: State, noise: ShortNoise) -> tuple[State, State]:
        state, _ = kernel(state, noise)
        return state, state

    def run_chunk(state: State, chunk: Int[Array, ""]) -> tuple[State, State]:
        noise = chunk_noise(key, chunk, model, panel, quantile, sweeps)
        return lax.scan(run_sweep, state, noise)

    def after_warmup(by_chunk: Float[Array, "chunks sweeps *shape"]) -> Float[Array, " draws *shape"]:
        by_sweep = by_chunk.reshape(-1, *by_chunk.shape[2:])
        return by_sweep[warmup : warmup + draws]

    chunks = jnp.arange(ceil((warmup + draws) / sweeps))
    _, states = lax.scan(run_chunk, start(key, model, panel, quantile), chunks)
    return jax.tree.map(after_warmup, states)


@standard_promotion
def sample(
    key: PRNGKeyArray,
    model: Model,
    panel: Panel,
    quantiles: Float[AnyArray, " quantiles"] | Sequence[float] | ScalarLike,
    *,
    replicates: int,
    draws: int,
    warmup: int,
) -> State:
    """Many chains' states, with leading axes (replicates, quantiles, draws).

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> panel = core.make_panel(np.array([0, 2, 1, 5]), np.ones((4, 1)))
        >>> @jax.jit
        ... def chains(key):
        ...     return core.sample(key, core.Model(), panel, [0.5, 0.9], replicates=4, draws=20, warmup=10)
        >>> chains(jax.random.key(0, impl="philox2x32")).coefficients.shape
        (4, 2, 20, 1)
    """

    def chain(key: PRNGKeyArray, quantile: Scalar) -> State:
        return sample_chain(key, model, panel, quantile, draws=draws, warmup=warmup)

    over_quantiles = jax.vmap(chain, in_axes=(None, 0))
    over_replicates = jax.vmap(over_quantiles, in_axes=(0, None))
    return over_replicates(random.split(key, replicates), jnp.atleast_1d(jnp.asarray(quantiles)))
