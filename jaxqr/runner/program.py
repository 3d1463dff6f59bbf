"""The compiled programs. Each maps one chain's function over a batch of (data sets, replicates, quantile levels)."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Float32, Int, PRNGKeyArray, UInt32

from jaxqr.linalg.xla import Tree, standard_promotion
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray, Scalar
from jaxqr.sampler.chain import chunk_length, make_kernel, start
from jaxqr.sampler.state import Model, State


class Lanes(NamedTuple):
    """What tells the chains of a batch apart."""

    panel: Panel
    """With the data sets as a first axis of every array."""
    seeds: UInt32[AnyArray, "datasets replicates"]
    quantiles: Float[AnyArray, " quantiles"]


class Trace(NamedTuple):
    """The parameters of which every draw is kept."""

    coefficients: Float[AnyArray, "*lanes draws terms"]
    scale: Float[AnyArray, "*lanes draws"]
    roots: tuple[Float[AnyArray, "*lanes draws effects effects"], ...]
    penalty: Float[AnyArray, "*lanes draws"]


class Totals(NamedTuple):
    """Sums over sweeps of the quantities that are too many to keep."""

    scores: Float[AnyArray, "*lanes depth tiles"]
    effects: tuple[Float[AnyArray, "*lanes effects levels"], ...]


class CallOutput(NamedTuple):
    """What one call returns. It has a draw for every sweep; the host drops the warm-up and thins."""

    state: State
    """After the last sweep."""
    trace: Trace
    effects: tuple[Float32[AnyArray, "*lanes draws effects levels"], ...]
    totals: Totals


Carry = tuple[State, Totals]
Draws = tuple[Trace, tuple[Float32[Array, "*draws effects levels"], ...]]


def _generator() -> str:
    """Which random generator to use. Philox costs a quarter of the default on a CPU, but JAX 0.10 cannot shard it."""
    return "threefry2x32" if jax.device_count() > 1 and jax.__version_info__ < (0, 12) else "philox2x32"


def _over_lanes(chain: Callable[..., Tree], lanes: Lanes, *per_lane: State) -> Tree:
    """Apply chain(key, panel, quantile, *per_lane) to every lane."""

    def keyed(seed: UInt32[Array, ""], *arguments: Panel | Scalar | State) -> Tree:
        return chain(random.key(seed, impl=_generator()), *arguments)

    # The inner map is over the levels, which share their key. The outer one is over the replicates.
    rest = (0,) * len(per_lane)
    one_panel = jax.vmap(jax.vmap(keyed, (None, None, 0, *rest)), (0, None, None, *rest))
    if len(lanes.seeds) > 1:
        return jax.vmap(one_panel, (0, 0, None, *rest))(lanes.seeds, lanes.panel, lanes.quantiles, *per_lane)
    # One data set is not mapped over: an axis of length one would turn plain matrix products into slower, batched ones.
    seeds, panel, *per_lane_here = jax.tree.map(lambda each: each[0], (lanes.seeds, lanes.panel, *per_lane))
    return jax.tree.map(lambda each: each[None], one_panel(seeds, panel, lanes.quantiles, *per_lane_here))


def begin(model: Model, lanes: Lanes) -> State:
    """Every lane's first state."""
    return _over_lanes(lambda key, panel, quantile: start(key, model, panel, quantile), lanes)


@standard_promotion
def advance(
    model: Model, lanes: Lanes, state: State, first_chunk: Int[Array, ""], counted: Float[Array, " sweeps"]
) -> CallOutput:
    """Run len(counted) sweeps. `counted` is one for the sweeps that enter the totals, and zero for the others."""
    return _over_lanes(partial(_advance_chain, model, first_chunk, counted), lanes, state)


def _advance_chain(
    model: Model,
    first_chunk: Int[Array, ""],
    counted: Float[Array, " sweeps"],
    key: PRNGKeyArray,
    panel: Panel,
    quantile: Scalar,
    state: State,
) -> CallOutput:
    sweeps = chunk_length(panel.counts.size)

    def run_chunk(carry: Carry, chunk: tuple[Int[Array, ""], Float[Array, " chunk"]]) -> tuple[Carry, Draws]:
        number, counts_in = chunk
        kernel, noise = make_kernel(key, number, model, panel, quantile, sweeps)

        def run_sweep(carry: Carry, sweep: UInt32[Array, ""]) -> tuple[Carry, Draws]:
            # The noise is indexed, and not passed as the scan's input, because `vmap` would copy all of an input to
            # bring the sweeps' axis in front of the lanes'.
            state, scores = kernel(carry[0], jax.tree.map(lambda each: each[sweep], noise))
            totals = jax.tree.map(
                lambda old, new: old + counts_in[sweep] * new, carry[1], Totals(scores, state.effects)
            )
            trace = Trace(state.coefficients, state.scale, state.roots, state.shrinkage.penalty)
            return (state, totals), (trace, tuple(each.astype(jnp.float32) for each in state.effects))

        return lax.scan(run_sweep, carry, jnp.arange(sweeps, dtype=jnp.uint32))

    by_chunk = counted.reshape(-1, sweeps)
    zeros = jax.tree.map(jnp.zeros_like, Totals(panel.offset, state.effects))
    (state, totals), kept = lax.scan(run_chunk, (state, zeros), (first_chunk + jnp.arange(len(by_chunk)), by_chunk))
    trace, effects = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), kept)
    return CallOutput(state, trace, effects, totals)


@cache
def jitted(function: Callable[..., Any], platform: str, *, tiny: bool) -> jax.stages.Wrapped:
    """One `jit` for the life of the process, so that a shape compiles once."""
    # Before JAX 0.12 the CPU compiler drops the barriers of `compute_once` before it fuses, unless that pass is off.
    # A sweep over a tiny panel gains nothing from the barriers, and would fail to compile with them.
    keep_barriers = platform == "cpu" and jax.__version_info__ < (0, 12) and not tiny
    options = {"xla_disable_hlo_passes": "cse_barrier_expander"} if keep_barriers else None
    return jax.jit(function, compiler_options=options)
