"""Cholesky factors and triangular solves on the two leading axes; any further axes are a batch.

The random effects' systems are small, so they are unrolled into element-wise arithmetic, which XLA vectorises.
"""

import jax.numpy as jnp
from jax import Array

from jaxqr.linalg.xla import compute_once, sum_slices


def cholesky(matrix: Array) -> Array:
    """The lower factor L of `matrix` = LL'."""
    position = jnp.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))
    columns: list[Array] = []
    for index in range(len(matrix)):
        column = matrix[:, index] - sum(each * each[index] for each in columns)
        columns.append(jnp.where(position >= index, column / jnp.sqrt(column[index]), 0))
    return jnp.stack(columns, axis=1)


def solve_lower(root: Array, right: Array) -> Array:
    """Solve Lx = right."""
    solved: list[Array] = []
    for row in range(len(root)):
        known = sum(root[row, column] * each for column, each in enumerate(solved))
        solved.append((right[row] - known) * compute_once(1 / root[row, row]))
    return jnp.stack(solved)


def solve_upper(root: Array, right: Array) -> Array:
    """Solve L'x = right."""
    return solve_lower(root.swapaxes(0, 1)[::-1, ::-1], right[::-1])[::-1]


def multiply(matrix: Array, right: Array) -> Array:
    """A small matrix times the leading axis of `right`; a batched matrix pairs with the last axis of `right`."""
    matrix = matrix.reshape(matrix.shape + (1,) * (right.ndim + 1 - matrix.ndim))
    return sum_slices(matrix * right[None], axis=1)


def invert_lower(root: Array) -> Array:
    """The inverse of a lower triangle."""
    return solve_lower(root, jnp.eye(len(root), dtype=root.dtype))
