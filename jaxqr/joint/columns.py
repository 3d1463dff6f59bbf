"""Products with columns that are as long as the rows, and so are held in single precision."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Float32

from jaxqr.linalg.gaussian import inverse_root

Columns = Float32[Array, "columns depth tiles"]


def combine(coefficients: Float[Array, "*leading columns"], columns: Columns) -> Float32[Array, "*leading depth tiles"]:
    """X coefficients."""
    return jnp.tensordot(coefficients.astype(jnp.float32), columns, 1, precision="highest")


def project(values: Float32[Array, "*leading depth tiles"], columns: Columns) -> Float32[Array, "*leading columns"]:
    """X'values."""
    if jax.device_count() > 1:  # The tiles may be split between the devices, and flattening would gather them all.
        return jnp.tensordot(values, columns, ((-2, -1), (1, 2)), precision="highest")
    # Flat, because XLA would first transpose the operands of a product over two axes.
    flat = values.reshape(*values.shape[:-2], -1)
    return jnp.matmul(columns.reshape(len(columns), -1), flat.T, precision="highest").T


def damped_inverse_root(gram: Float[Array, "size size"], prior: Float[Array, " size"]) -> Float[Array, "size size"]:
    """The inverse of the Cholesky factor of gram + diag(prior).

    Rounding can leave a single-precision X'WX indefinite, so its diagonal is raised a little.
    """
    return inverse_root(gram + jnp.diag(1e-5 * jnp.diag(gram) + prior))
