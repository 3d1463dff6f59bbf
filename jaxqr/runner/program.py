"""The compiled programs. Each maps one chain's function over a batch of (data sets, replicates, quantile levels)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import random
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxqr.joint.parameters import JointModel
from jaxqr.linalg.xla import Tree, standard_promotion
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray
from jaxqr.runner.chains import AnyModel, AnyState, CallOutput, advance_joint, advance_separate, start_chain
from jaxqr.sampler.chain import chunk_length, chunk_noise
from jaxqr.sampler.noise import ShortNoise
from jaxqr.sampler.state import Model

_NOISE_BY_LEVEL: Any = ShortNoise._make((None, 0, None))
"""Which parts of the noise have an axis of quantile levels. The levels share the others."""


class Lanes(NamedTuple):
    """What tells the chains of a batch apart."""

    panel: Panel
    """With the data sets as a first axis of every array."""
    seeds: UInt32[AnyArray, "datasets replicates"]
    quantiles: Float[AnyArray, " quantiles"]


def _generator() -> str:
    """Which random generator to use. Philox costs a quarter of the default on a CPU, but JAX 0.10 cannot shard it."""
    return "threefry2x32" if jax.device_count() > 1 and jax.__version_info__ < (0, 12) else "philox2x32"


def _over_lanes(
    chain: Callable[..., Tree], lanes: Lanes, *per_lane: PyTree, by_level: tuple[Any, ...] = (), out_by_level: Any = 0
) -> Tree:
    """Apply chain(key, panel, quantile, *per_lane) to every lane. `by_level` is the levels' axis in `per_lane`."""

    def keyed(seed: UInt32[Array, ""], *arguments: PyTree) -> Tree:
        return chain(random.key(seed, impl=_generator()), *arguments)

    # The inner map is over the levels, which share their key. The outer one is over the replicates.
    rest = (0,) * len(per_lane)
    one_panel = jax.vmap(jax.vmap(keyed, (None, None, 0, *by_level), out_by_level), (0, None, None, *rest))
    if len(lanes.seeds) > 1:
        return jax.vmap(one_panel, (0, 0, None, *rest))(lanes.seeds, lanes.panel, lanes.quantiles, *per_lane)
    # One data set is not mapped over: an axis of length one would turn plain matrix products into slower, batched ones.
    seeds, panel, *per_lane_here = jax.tree.map(lambda each: each[0], (lanes.seeds, lanes.panel, *per_lane))
    return jax.tree.map(lambda each: each[None], one_panel(seeds, panel, lanes.quantiles, *per_lane_here))


@standard_promotion
def begin(model: AnyModel, lanes: Lanes) -> AnyState:
    """Every lane's first state."""
    return _over_lanes(partial(start_chain, model), lanes)


@standard_promotion
def draw_ahead(model: Model, lanes: Lanes, chunk: Int[Array, ""]) -> ShortNoise:
    """A chunk's short noise. As a program of its own, it can compile on another core than `advance`."""

    def chain(key: Array, panel: Panel, quantile: Array) -> ShortNoise:
        return chunk_noise(key, chunk, model, panel, quantile, chunk_length(panel.counts.size))

    return _over_lanes(chain, lanes, out_by_level=_NOISE_BY_LEVEL)


@standard_promotion
def advance(
    model: AnyModel,
    lanes: Lanes,
    state: AnyState,
    first_chunk: Int[Array, ""],
    counted: Float[Array, " sweeps"],
    noise: ShortNoise | None = None,
) -> CallOutput:
    """Run len(counted) sweeps. `counted` is one for the sweeps that enter the totals, and zero for the others.

    Unless it is given the `noise` of `draw_ahead`, it draws that itself.
    """
    if isinstance(model, JointModel):
        return _over_lanes(partial(advance_joint, model, first_chunk, counted), lanes, state, by_level=(0,))
    chain = partial(advance_separate, model, first_chunk, counted)
    return _over_lanes(chain, lanes, state, noise, by_level=(0, noise and _NOISE_BY_LEVEL))
