"""Helpers that steer what JAX traces and what XLA fuses."""

from dataclasses import field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def static(**options: Any) -> Any:
    """A dataclass field that is part of the compiled program, not one of its inputs."""
    return field(metadata={"static": True}, **options)


def compute_once(values: Tree) -> Tree:
    """Stop XLA from repeating the arithmetic behind `values` in every fusion that reads them.

    Not for a loop with a tiny body: JAX 0.10 compiles such a loop as one kernel, and fails on the barrier.
    """
    return jax.lax.optimization_barrier(values)


def sum_slices(values: Array, axis: int = 0) -> Array:
    """Sum a short axis. XLA fuses added slices with their neighbours, which it does not do for a reduction."""
    first, *rest = jnp.unstack(values, axis=axis)
    return sum(rest, first)


def sum_segments(values: Array, codes: Array, segments: int) -> Array:
    """Add up the last axis of `values` by `codes`."""
    return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), codes, segments, mode="clip"), 0, -1)
