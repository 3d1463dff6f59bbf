"""The compiled programs. Each maps one chain's function over a batch of (data sets, replicates, quantile levels)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import random
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxqr.linalg.xla import Tree, standard_promotion
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray
from jaxqr.runner.sampler import CallOutput, Sampler, Schedule


class Lanes(NamedTuple):
    """What tells the chains of a batch apart."""

    panel: Panel
    """With the data sets as a first axis of every array."""
    seeds: UInt32[AnyArray, "datasets replicates"]
    quantiles: Float[AnyArray, " quantiles"] | None
    """None if a replicate has one lane for all."""


def _generator() -> str:
    """Which random generator to use. Philox costs a quarter of the default on a CPU, but JAX 0.10 cannot shard it."""
    return "threefry2x32" if jax.device_count() > 1 and jax.__version_info__ < (0, 12) else "philox2x32"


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

    # The inner map is over the quantiles, which share their key. The outer one is over the replicates.
    rest = (0,) * len(per_lane)
    datasets, replicates = lanes.seeds.shape
    over_quantiles = _over(
        1 if lanes.quantiles is None else len(lanes.quantiles), keyed, (None, None, 0, *by_quantile), out_by_quantile
    )
    over_replicates = _over(replicates, over_quantiles, (0, None, None, *rest))
    return _over(datasets, over_replicates, (0, 0, None, *rest))(lanes.seeds, lanes.panel, lanes.quantiles, *per_lane)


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
    return _over_lanes(sampler.start, lanes)


@standard_promotion
def draw_ahead(sampler: Sampler, lanes: Lanes, chunk: Int[Array, ""]) -> PyTree:
    """A chunk's noise. As a program of its own, it can compile on another core than `advance`."""
    return _over_lanes(partial(sampler.draw_ahead, chunk), lanes, out_by_quantile=sampler.noise_axes)


@standard_promotion
def advance(sampler: Sampler, lanes: Lanes, state: PyTree, schedule: Schedule, noise: PyTree = None) -> CallOutput:
    """Run a call's sweeps."""
    chain = partial(sampler.advance, schedule)
    return _over_lanes(chain, lanes, state, noise, by_quantile=(0, noise and sampler.noise_axes))
