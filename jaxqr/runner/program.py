"""The compiled programs. Each maps one chain's function over a batch of (data sets, replicates, quantile levels)."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from jaxqr.panel import Panel
from jaxqr.sampler.chain import chunk_length, make_kernel, start
from jaxqr.sampler.state import Model, State


class Lanes(NamedTuple):
    """What tells the chains of a batch apart."""

    panel: Any
    """Stacked, (data sets, ...)."""
    seeds: Any
    """(data sets, replicates)."""
    quantiles: Any


class Trace(NamedTuple):
    """The parameters of which every draw is kept."""

    coefficients: Any
    scale: Any
    roots: tuple[Any, ...]
    penalty: Any


class Totals(NamedTuple):
    """Sums over sweeps of the quantities that are too many to keep."""

    scores: Any
    effects: tuple[Any, ...]


class CallOutput(NamedTuple):
    """What one call returns."""

    state: State
    trace: Trace
    effects: tuple[Any, ...]
    totals: Totals


def _generator() -> str:
    """Philox's bits cost a quarter of the default's on a CPU, but JAX 0.10 cannot shard them."""
    return "threefry2x32" if jax.device_count() > 1 and jax.__version_info__ < (0, 12) else "philox2x32"


def _over_lanes(chain: Callable[..., Any], lanes: Lanes, *per_lane: Any) -> Any:
    """Apply chain(key, panel, quantile, *per_lane) to every lane."""

    def keyed(seed: Array, *arguments: Any) -> Any:
        return chain(random.key(seed, impl=_generator()), *arguments)

    rest = (0,) * len(per_lane)
    one_panel = jax.vmap(jax.vmap(keyed, (None, None, 0, *rest)), (0, None, None, *rest))
    if len(lanes.seeds) > 1:
        return jax.vmap(one_panel, (0, 0, None, *rest))(lanes.seeds, lanes.panel, lanes.quantiles, *per_lane)
    # A batch axis of length one would turn plain matrix products into slower, batched ones.
    seeds, panel, *per_lane_here = jax.tree.map(lambda each: each[0], (lanes.seeds, lanes.panel, *per_lane))
    return jax.tree.map(lambda each: each[None], one_panel(seeds, panel, lanes.quantiles, *per_lane_here))


def begin(model: Model, lanes: Lanes) -> State:
    """Every lane's first state."""
    return _over_lanes(lambda key, panel, quantile: start(key, model, panel, quantile), lanes)


def advance(model: Model, lanes: Lanes, state: State, first_chunk: Array, counted: Array) -> CallOutput:
    """Run len(counted) sweeps. `counted` is one for the sweeps that enter the totals, and zero for the others."""
    return _over_lanes(partial(_advance_chain, model, first_chunk, counted), lanes, state)


def _advance_chain(
    model: Model, first_chunk: Array, counted: Array, key: Array, panel: Panel, quantile: Array, state: State
) -> CallOutput:
    sweeps = chunk_length(panel.counts.size)

    def run_chunk(carry: tuple[State, Totals], chunk: tuple[Array, Array]) -> Any:
        kernel, noise = make_kernel(key, chunk[0], model, panel, quantile, sweeps)

        def run_sweep(carry: tuple[State, Totals], sweep: Array) -> Any:
            # Indexed and not scanned over, since `vmap` would transpose all of a scan's inputs first.
            state, scores = kernel(carry[0], jax.tree.map(lambda each: each[sweep], noise))
            totals = jax.tree.map(lambda old, new: old + chunk[1][sweep] * new, carry[1], Totals(scores, state.effects))
            trace = Trace(state.coefficients, state.scale, state.roots, state.shrinkage.penalty)
            return (state, totals), (trace, tuple(each.astype(jnp.float32) for each in state.effects))

        return lax.scan(run_sweep, carry, jnp.arange(sweeps, dtype=jnp.uint32))

    by_chunk = counted.reshape(-1, sweeps)
    zeros = jax.tree.map(jnp.zeros_like, Totals(panel.offset, state.effects))
    (state, totals), kept = lax.scan(run_chunk, (state, zeros), (first_chunk + jnp.arange(len(by_chunk)), by_chunk))
    trace, effects = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), kept)
    return CallOutput(state, trace, effects, totals)


@cache
def jitted(function: Callable[..., Any], platform: str, *, tiny: bool) -> Any:
    """One `jit` for the life of the process, so that a shape compiles once."""
    # Before JAX 0.12 the CPU compiler removes `compute_once` ahead of fusion, unless told not to.
    # A tiny sweep has nothing to gain from it, and would not compile with it.
    keep_barriers = platform == "cpu" and jax.__version_info__ < (0, 12) and not tiny
    options = {"xla_disable_hlo_passes": "cse_barrier_expander"} if keep_barriers else None
    return jax.jit(function, compiler_options=options)
