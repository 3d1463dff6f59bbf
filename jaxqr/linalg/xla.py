"""Helpers that steer what JAX traces and what XLA fuses."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxqr.support.forks import check_not_forked

Tree = TypeVar("Tree")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


def static(**options: Any) -> Any:
    """A dataclass field that is part of the compiled program, not one of its inputs."""
    return field(metadata={"static": True}, **options)


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` under JAX's default broadcasting and dtype promotion, even if the caller has made them strict.

    The steps broadcast, and mix single with double precision, on purpose. Matrix products are in full precision, as
    under `own_settings`. The caller's own code keeps its settings.
    """

    @wraps(function)
    def relaxed(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with _using_jax(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **named)

    return relaxed


@contextmanager
def own_settings(double: bool = True) -> Iterator[None]:
    """Run jaxqr's own programs in their precision, and outside any mesh that the caller has set. For this thread."""
    with _using_jax(), jax.enable_x64(double), jax.set_mesh(None):
        yield


def _using_jax() -> AbstractContextManager[None]:
    """What all of jaxqr's JAX code needs: a process in which JAX can run, and products that lose no digits.

    By default a recent GPU rounds single-precision operands to TF32's three digits. A product keeps the precision that
    it was traced with, and hands it on to its derivatives.
    """
    check_not_forked()
    return jax.default_matmul_precision("highest")


def on_accelerator() -> bool:
    """Whether JAX runs on a GPU or the like, which wants large arrays, few calls, and few waits for the host."""
    return jax.default_backend() != "cpu"


def compute_once(values: Tree) -> Tree:
    """Return `values` unchanged, but make XLA compute and store them once.

    Otherwise it repeats the arithmetic behind them inside every fused loop that reads them. It also fails to
    vectorise a loop that slices a scan's input. Do not use this in a scan with a tiny body: JAX 0.10 compiles such a
    scan as one kernel, and that compiler fails on the barrier.
    """
    return jax.lax.optimization_barrier(values)


def sum_slices(values: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """`values.sum(axis)` for a short axis that is not empty, written as slice + slice + ...

    XLA fuses such additions with the arithmetic around them, which it does not do for a reduction.
    """
    first, *rest = jnp.unstack(values, axis=axis)
    return sum(rest, first)


def sum_segments(
    values: Float[Array, "..."], codes: Int[Array, " items"], segments: int, axis: int = -1
) -> Float[Array, "..."]:
    """The sum of the items along `axis` that have each code."""
    items_first = jnp.moveaxis(values, axis, 0)
    sums = jax.ops.segment_sum(items_first, codes, segments, mode="clip")
    return jnp.moveaxis(sums, 0, axis)
