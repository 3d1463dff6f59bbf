"""The compiled programs. Each maps one chain's function over a batch of (data sets, replicates, quantile levels)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import random
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxqr.linalg.xla import Tree, on_accelerator, standard_promotion, static
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray
from jaxqr.runner.sampler import CallOutput, Sampler, Schedule

BY_LANE = PartitionSpec(None, "replicates", "quantiles")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lanes:
    """What tells the chains of a batch apart."""

    panel: Panel
    """With the data sets as a first axis of every array."""
    seeds: UInt32[AnyArray, "datasets replicates"]
    quantiles: Float[AnyArray, " quantiles"] | None
    """None if a replicate has one lane for all."""
    mesh: Mesh | None = static(default=None)
    """The devices, if they share out the lanes."""


def _generator() -> str:
    """Which random generator to use. On a CPU, Philox costs a quarter of JAX's default."""
    # Under any other, JAX draws gammas one by one, and an accelerator waits for the host at each.
    if on_accelerator():
        return "threefry2x32"
    cannot_shard_philox = jax.__version_info__ < (0, 12) and jax.device_count() > 1
    return "threefry2x32" if cannot_shard_philox else "philox2x32"


def _on_each_device(function: Callable[..., Tree], lanes: Lanes, *per_lane: PyTree) -> Tree:
    """Let each device apply function(lanes, *per_lane) to its own lanes.

    Left to XLA, the devices would agree at every turn of a loop on whether any lane goes on.
    """
    if lanes.mesh is None:
        return function(lanes, *per_lane)
    shares: Any = PartitionSpec(), PartitionSpec(None, "replicates"), PartitionSpec("quantiles")

    def of_own(parts: tuple[Any, ...], per_lane: tuple[PyTree, ...]) -> Tree:
        return function(Lanes(*parts), *per_lane)

    shared = jax.shard_map(of_own, mesh=lanes.mesh, in_specs=(shares, BY_LANE), out_specs=BY_LANE, check_vma=False)
    return shared((lanes.panel, lanes.seeds, lanes.quantiles), per_lane)


def _over_lanes(
    chain: Callable[..., Tree],
    lanes: Lanes,
    *per_lane: PyTree,
    by_quantile: tuple[Any, ...] = (),
    out_by_quantile: Any = 0,
) -> Tree:
    """Apply chain(key, panel, quantile, *per_lane) to every lane. `by_quantile` is the quantiles' axis in each."""

    def keyed(seed: UInt32[Array, ""], *arguments: PyTree) -> Tree:
        return chain(random.key(seed, impl=_generator()), *arguments)

    datasets, replicates = lanes.seeds.shape
    quantiles = 1 if lanes.quantiles is None else len(lanes.quantiles)
    each_own = (0,) * len(per_lane)
    # A replicate's quantiles share their key, and a data set's replicates their panel.
    over_quantiles = _over(quantiles, keyed, (None, None, 0, *by_quantile), out_by_quantile)
    over_replicates = _over(replicates, over_quantiles, (0, None, None, *each_own))
    over_datasets = _over(datasets, over_replicates, (0, 0, None, *each_own))
    return over_datasets(lanes.seeds, lanes.panel, lanes.quantiles, *per_lane)


def _over(size: int, function: Callable[..., Tree], axes: tuple[Any, ...], out_axes: Any = 0) -> Callable[..., Tree]:
    """`vmap`, along axes that are 0 or None. For a size of one it is left out.

    It would triple the time to trace, and turn a matrix product into a slower, batched one.
    """
    if size > 1:
        return jax.vmap(function, axes, out_axes)

    def indexed(axes: Any, values: PyTree, index: int | None) -> PyTree:
        def part(axis: int | None, tree: PyTree) -> PyTree:
            return tree if axis is None else jax.tree.map(lambda each: each[index], tree)

        return jax.tree.map(part, axes, values, is_leaf=lambda each: each is None)

    return lambda *arguments: indexed(out_axes, function(*indexed(axes, arguments, 0)), None)


@standard_promotion
def begin(sampler: Sampler, lanes: Lanes) -> PyTree:
    """Every lane's first state."""
    return _on_each_device(partial(_over_lanes, sampler.start), lanes)


@standard_promotion
def draw_ahead(sampler: Sampler, lanes: Lanes, chunk: Int[Array, ""]) -> PyTree:
    """A chunk's noise. As a program of its own, it can compile on another core than `advance`."""
    return _over_lanes(partial(sampler.draw_ahead, chunk), lanes, out_by_quantile=sampler.noise_axes)


@standard_promotion
def advance(sampler: Sampler, lanes: Lanes, state: PyTree, schedule: Schedule, noise: PyTree = None) -> CallOutput:
    """Run a call's sweeps."""
    chain = partial(sampler.advance, schedule)
    noise_axes = None if noise is None else sampler.noise_axes
    return _on_each_device(partial(_over_lanes, chain, by_quantile=(0, noise_axes)), lanes, state, noise)
