"""The compiled programs. Each maps one chain's function over a batch of (data sets, replicates, quantile levels)."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
from jax import random
from jaxtyping import Array, Float, Int, UInt32

from jaxqr.joint.state import JointModel
from jaxqr.linalg.xla import Tree, standard_promotion
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray, Scalar
from jaxqr.runner.chains import AnyModel, AnyState, CallOutput, advance_joint, advance_separate, start_chain


class Lanes(NamedTuple):
    """What tells the chains of a batch apart."""

    panel: Panel
    """With the data sets as a first axis of every array."""
    seeds: UInt32[AnyArray, "datasets replicates"]
    quantiles: Float[AnyArray, " quantiles"]


def _generator() -> str:
    """Which random generator to use. Philox costs a quarter of the default on a CPU, but JAX 0.10 cannot shard it."""
    return "threefry2x32" if jax.device_count() > 1 and jax.__version_info__ < (0, 12) else "philox2x32"


def _over_lanes(chain: Callable[..., Tree], lanes: Lanes, *per_lane: AnyState) -> Tree:
    """Apply chain(key, panel, quantile, *per_lane) to every lane."""

    def keyed(seed: UInt32[Array, ""], *arguments: Panel | Scalar | AnyState) -> Tree:
        return chain(random.key(seed, impl=_generator()), *arguments)

    # The inner map is over the levels, which share their key. The outer one is over the replicates.
    rest = (0,) * len(per_lane)
    one_panel = jax.vmap(jax.vmap(keyed, (None, None, 0, *rest)), (0, None, None, *rest))
    if len(lanes.seeds) > 1:
        return jax.vmap(one_panel, (0, 0, None, *rest))(lanes.seeds, lanes.panel, lanes.quantiles, *per_lane)
    # One data set is not mapped over: an axis of length one would turn plain matrix products into slower, batched ones.
    seeds, panel, *per_lane_here = jax.tree.map(lambda each: each[0], (lanes.seeds, lanes.panel, *per_lane))
    return jax.tree.map(lambda each: each[None], one_panel(seeds, panel, lanes.quantiles, *per_lane_here))


def begin(model: AnyModel, lanes: Lanes) -> AnyState:
    """Every lane's first state."""
    return _over_lanes(partial(start_chain, model), lanes)


@standard_promotion
def advance(
    model: AnyModel, lanes: Lanes, state: AnyState, first_chunk: Int[Array, ""], counted: Float[Array, " sweeps"]
) -> CallOutput:
    """Run len(counted) sweeps. `counted` is one for the sweeps that enter the totals, and zero for the others."""
    chain: Callable[..., CallOutput] = advance_joint if isinstance(model, JointModel) else advance_separate
    return _over_lanes(partial(chain, model, first_chunk, counted), lanes, state)


@cache
def jitted(function: Callable[..., Any], platform: str, *, tiny: bool, wide: bool = False) -> jax.stages.Wrapped:
    """One `jit` for the life of the process, so that a shape compiles once.

    `wide` asks for the widest vectors that the processor has, which pays in long runs of single-precision arithmetic.
    """
    # Before JAX 0.12 the CPU compiler drops the barriers of `compute_once` before it fuses, unless that pass is off.
    # A sweep over a tiny panel gains nothing from the barriers, and would fail to compile with them.
    keep_barriers = platform == "cpu" and jax.__version_info__ < (0, 12) and not tiny
    options: dict[str, str | int] = {"xla_disable_hlo_passes": "cse_barrier_expander"} if keep_barriers else {}
    if wide and platform == "cpu":
        options["xla_cpu_prefer_vector_width"] = 512
    return jax.jit(function, compiler_options=options or None)
