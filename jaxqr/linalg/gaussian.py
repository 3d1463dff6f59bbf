"""The Gibbs move of a Gaussian conditional, from its precision and its log-density's gradient where we stand."""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

LARGEST_ELIMINATED = 20

OVERRELAXATION = 0.5
"""How far a Gaussian draw leans past its mean (Adler 1981). Each draw stays exact, and the chain moves faster.

Nearer to one, means would gain a little more but variances and interval ends would lose.
"""


def whitened_step(gradient: Array, normal: Array, overrelaxation: Array | float) -> Array:
    """The move in coordinates where the conditional is standard normal and `gradient` leads to its mean."""
    return (1 + overrelaxation) * gradient + (1 - overrelaxation**2) ** 0.5 * normal


def gaussian_step(precision: Array, gradient: Array, normal: Array, overrelaxation: Array | float) -> Array:
    """Without overrelaxation the move is N(precision^-1 gradient, precision^-1)."""
    arguments = precision, gradient, normal, jnp.asarray(overrelaxation, gradient.dtype)
    if len(gradient) <= LARGEST_ELIMINATED:
        return _by_elimination(*arguments)
    # A batched LAPACK call waits on XLA's own threads, and deadlocks when every core is running one.
    return lax.platform_dependent(*arguments, cpu=sequential_vmap(_by_cholesky), default=_by_cholesky)


def _by_cholesky(precision: Array, gradient: Array, normal: Array, overrelaxation: Array) -> Array:
    root = lax.linalg.cholesky(precision, symmetrize_input=False)
    step = whitened_step(solve_triangular(root, gradient, lower=True), normal, overrelaxation)
    return solve_triangular(root, step, lower=True, trans="T")


def _by_elimination(precision: Array, gradient: Array, normal: Array, overrelaxation: Array) -> Array:
    """The same move by Gauss-Jordan elimination, which is quicker on small systems than three library calls.

    The rows below a pivot carry on the factorisation. The rows above it, the back substitution, see its noise too.
    """
    size = len(gradient)
    row_number, is_last = jnp.arange(size)[:, None], jnp.arange(size + 1) == size

    def clear_column(index: Array, rows: Array) -> Array:
        row = rows[index]
        pivot, ratios = row[index], rows[:, index, None] / row[index]
        noisy = jnp.where(is_last, whitened_step(row[-1], normal[index] * jnp.sqrt(pivot), overrelaxation), row)
        cleared = rows - ratios * jnp.where(row_number > index, row, noisy)
        return jnp.where(row_number == index, noisy / pivot, cleared)

    return lax.fori_loop(0, size, clear_column, jnp.column_stack([precision, gradient]))[:, -1]
