"""Fixed-effect covariates, and the three products that the sampler takes with them."""

from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqr.panel.axes import AnyArray

MOST_TERMS_MULTIPLIED = 16
"""With more columns than this, their products are left to matrix multiplication."""
MOST_PRODUCTS = 2**24
"""The most values that `Columns.products` may hold."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Columns:
    """X, whose `places` are either (depth, tiles) or the subjects. There may be no columns at all.

    X is the same for all chains, so under `vmap` each method is one matrix product for them all.
    """

    values: Float[Array, " columns *places"]
    transposed: Float[Array, "*places columns"]
    """A copy of X. A product is quickest if it sums over leading axes, and XLA would transpose anew in every sweep."""
    products: Float[Array, "*places pairs"] | None
    """The upper triangle of xx', kept only while it is small. With it, X'WX needs no weighted copy of X."""

    @classmethod
    def of(cls, values: Float[AnyArray, " columns *places"]) -> "Columns":
        transposed = values.transpose(*range(1, values.ndim), 0).copy()
        left, right = np.triu_indices(len(values))
        if len(values) > MOST_TERMS_MULTIPLIED or len(left) * prod(values.shape[1:]) > MOST_PRODUCTS:
            return cls(values, transposed, None)
        return cls(values, transposed, transposed.take(left, axis=-1) * transposed.take(right, axis=-1))

    def combine(self, coefficients: Float[Array, " columns"]) -> Float[Array, "*places"]:
        """X times the coefficients."""
        return jnp.tensordot(coefficients, self.values, 1, precision="highest")

    def project(self, values: Float[Array, "..."]) -> Float[Array, "... columns"]:
        """X' times the values. The last axes of `values` are the places, and any others stay."""
        return jnp.tensordot(values, self.transposed, self.values.ndim - 1, precision="highest")

    def gram(self, precision: Float[Array, "*places"]) -> Float[Array, "columns columns"]:
        """X'WX, with W = diag(precision)."""
        if self.products is None:
            return self.project(self.values * precision)
        count = len(self.values)
        left, right = np.triu_indices(count)
        pair = np.zeros((count, count), np.int32)  # Where each entry of X'WX lies among the products.
        pair[left, right] = np.arange(len(left))
        pair[right, left] = np.arange(len(left))
        sums = jnp.tensordot(precision, self.products, precision.ndim, precision="highest")
        return sums[pair.ravel()].reshape(pair.shape)
