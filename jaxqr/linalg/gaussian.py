"""Draw from a Gaussian conditional, as a step away from the current value x.

Given the conditional's precision P and the gradient g of its log-density at x, its mean is x + P^-1 g. So

    x + (1 + a) P^-1 g + sqrt(1 - a^2) P^(-1/2) e,        e standard normal,

is a plain Gibbs draw at a = 0. For 0 < a < 1 it is overrelaxed (Adler 1981): it tends to land on the far side of the
mean from x, which leaves the conditional invariant and lowers the chain's autocorrelation.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
Overrelaxation = Float[Array, ""] | float

LARGEST_ELIMINATED = 20
"""A step in more dimensions than this is quicker by Cholesky than by elimination."""
LARGEST_INVERTED = 100
"""A larger root than this is inverted by Cholesky, and not by elimination."""

OVERRELAXATION = 0.5
"""The usual value of a. Nearer to one, posterior means would gain a little, but variances and interval ends lose."""


def whitened_step(
    gradient: Float[Array, "*shape"], normal: Float[Array, "*#shape"], overrelaxation: Overrelaxation
) -> Float[Array, "*shape"]:
    """The step in coordinates where P is the identity."""
    return (1 + overrelaxation) * gradient + (1 - overrelaxation**2) ** 0.5 * normal


def gaussian_step(precision: Matrix, gradient: Vector, normal: Vector, overrelaxation: Overrelaxation) -> Vector:
    """What to add to x. Without overrelaxation it is N(P^-1 g, P^-1)."""
    arguments = precision, gradient, normal, jnp.asarray(overrelaxation, gradient.dtype)
    if len(gradient) <= LARGEST_ELIMINATED:
        return _by_elimination(*arguments)
    # On a CPU the chains of a `vmap` take turns. A batched LAPACK call would hand its work to XLA's thread pool and
    # wait, which deadlocks when every thread of the pool is itself inside such a call.
    return lax.platform_dependent(*arguments, cpu=sequential_vmap(_by_cholesky), default=_by_cholesky)


def _by_cholesky(precision: Matrix, gradient: Vector, normal: Vector, overrelaxation: Overrelaxation) -> Vector:
    root = lax.linalg.cholesky(precision, symmetrize_input=False)
    step = whitened_step(solve_triangular(root, gradient, lower=True), normal, overrelaxation)
    return solve_triangular(root, step, lower=True, trans="T")


def _by_elimination(precision: Matrix, gradient: Vector, normal: Vector, overrelaxation: Overrelaxation) -> Vector:
    """The same step by Gauss-Jordan elimination of [P | g], which is quicker on small systems than three library calls.

    Clearing a column below its pivot is the Cholesky factorisation with its forward solve, and clearing it above is
    the back substitution. The noise belongs between the two solves, so only the rows above get the noisy pivot row.
    """
    size = len(gradient)
    row_number = np.arange(size, dtype=np.uint32)[:, None]
    is_last = np.arange(size + 1) == size

    def clear_column(index: Int[Array, ""], rows: Float[Array, "size size+1"]) -> Float[Array, "size size+1"]:
        scale = lax.rsqrt(rows[index, index])
        row = rows[index] * scale
        noisy = jnp.where(is_last, whitened_step(row, normal[index], overrelaxation), row)
        cleared = rows - rows[:, index, None] * scale * jnp.where(row_number > index, row, noisy)
        return jnp.where(row_number == index, noisy * scale, cleared)

    rows = jnp.column_stack([precision, gradient])
    # An unsigned index needs no check for a negative value.
    rows = lax.fori_loop(np.uint32(0), np.uint32(size), clear_column, rows)
    return rows[:, -1]


def inverse_root(precision: Matrix) -> Matrix:
    """L^-1, where P = LL'."""
    if len(precision) <= LARGEST_INVERTED:
        return _inverse_by_elimination(precision)
    return lax.platform_dependent(precision, cpu=sequential_vmap(_inverse_by_cholesky), default=_inverse_by_cholesky)


def _inverse_by_cholesky(precision: Matrix) -> Matrix:
    root = lax.linalg.cholesky(precision, symmetrize_input=False)
    return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)


def _inverse_by_elimination(precision: Matrix) -> Matrix:
    """Eliminating below the pivots turns [P | I] into [L' | L^-1], and calls no library."""
    size = len(precision)
    row_number = jnp.arange(size)[:, None]

    def clear_column(index: Int[Array, ""], rows: Float[Array, "size 2*size"]) -> Float[Array, "size 2*size"]:
        scale = lax.rsqrt(rows[index, index])
        row = rows[index] * scale
        below = jnp.where(row_number > index, rows[:, index, None] * scale, 0)
        return jnp.where(row_number == index, row, rows - below * row)

    rows = jnp.hstack([precision, jnp.eye(size, dtype=precision.dtype)])
    rows = lax.fori_loop(0, size, clear_column, rows)
    return rows[:, size:]
