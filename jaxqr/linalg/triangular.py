"""Cholesky roots and triangular solves of many small matrices at once.

Unlike in NumPy, the matrix axes come first and the batch, such as a factor's levels, last. The loops over the few rows
are unrolled into element-wise arithmetic along the batch, which XLA vectorises.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqr.linalg.xla import compute_once, sum_slices

Matrices = Float[Array, "size size *batch"]
RightSides = Float[Array, "size ..."]
"""Right-hand sides, with any further axes. The last of those must match the matrices' batch, if there is one."""


def cholesky(matrix: Matrices) -> Matrices:
    """The lower root L of `matrix` = LL'."""
    over_batch = (1,) * (matrix.ndim - 2)
    row_number = jnp.arange(len(matrix)).reshape(-1, *over_batch)
    columns: list[Float[Array, " size *batch"]] = []
    for index in range(len(matrix)):
        column = matrix[:, index] - sum(each * each[index] for each in columns)
        columns.append(jnp.where(row_number >= index, column / jnp.sqrt(column[index]), 0))
    return jnp.stack(columns, axis=1)


def solve_lower(root: Matrices, right: RightSides) -> RightSides:
    """Solve Lx = right."""
    solved: list[Float[Array, " ..."]] = []
    for row in range(len(root)):
        known = sum(root[row, column] * each for column, each in enumerate(solved))
        solved.append((right[row] - known) * compute_once(1 / root[row, row]))
    return jnp.stack(solved)


def solve_upper(root: Matrices, right: RightSides) -> RightSides:
    """Solve L'x = right. With its rows and columns both reversed, L' is a lower triangle."""
    reversed_transpose = root.swapaxes(0, 1)[::-1, ::-1]
    return solve_lower(reversed_transpose, right[::-1])[::-1]


def multiply(matrix: Float[Array | np.ndarray, "rows size *batch"], right: RightSides) -> Float[Array, "rows ..."]:
    """The matrix product, over the leading axis of `right`."""
    rows, size, *batch = matrix.shape
    over_further_axes = (1,) * (right.ndim - 1 - len(batch))
    matrix = matrix.reshape(rows, size, *over_further_axes, *batch)
    return sum_slices(matrix * right[None], axis=1)


def invert_lower(root: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The inverse of one lower triangle."""
    return solve_lower(root, jnp.eye(len(root), dtype=root.dtype))
