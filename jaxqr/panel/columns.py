"""Fixed-effect covariates, and the three products that the sampler takes with them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqr.panel.axes import AnyArray

MOST_TERMS_MULTIPLIED = 12
MOST_PRODUCTS = 2**21


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Columns:
    """X, whose `places` are either (depth, tiles) or the subjects. There may be no columns at all.

    X is the same for all chains, so under `vmap` each method is one matrix product for them all.
    """

    values: Float[Array, " columns *places"]
    products: Float[Array, "*places columns columns"] | None
    """xx' at each place, kept only while it is small. With it, X'WX needs no weighted copy of X for each chain."""

    @classmethod
    def of(cls, values: Float[AnyArray, " columns *places"]) -> "Columns":
        if len(values) > MOST_TERMS_MULTIPLIED or len(values) * values.size > MOST_PRODUCTS:
            return cls(values, None)
        return cls(values, (values[:, None] * values).transpose(*np.arange(2, values.ndim + 1), 0, 1))

    def combine(self, coefficients: Float[Array, " columns"]) -> Float[Array, "*places"]:
        """X coefficients."""
        return jnp.tensordot(coefficients, self.values, 1, precision="highest")

    def project(self, values: Float[Array, "..."]) -> Float[Array, "... columns"]:
        """X'values. The last axes of `values` are the places, and any others stay."""
        places = tuple(range(1 - self.values.ndim, 0))
        return jnp.tensordot(values, self.values, (places, places), precision="highest")

    def gram(self, precision: Float[Array, "*places"]) -> Float[Array, "columns columns"]:
        """X'WX, with W = diag(precision)."""
        if self.products is None:
            return self.project(self.values * precision)
        return jnp.tensordot(precision, self.products, precision.ndim, precision="highest")
