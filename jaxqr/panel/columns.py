"""Fixed-effect covariates, and the three products that the sampler takes with them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MOST_TERMS_MULTIPLIED = 12
MOST_PRODUCTS = 2**21


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Columns:
    """X, over tiled rows or over subjects. Under `vmap` each method is one matrix product for all lanes."""

    values: Array
    """(terms, *places)."""
    products: Array | None
    """Of all pairs of columns, (*places, terms, terms), kept only while they are small."""

    @classmethod
    def of(cls, values: Any) -> "Columns":
        if len(values) > MOST_TERMS_MULTIPLIED or len(values) * values.size > MOST_PRODUCTS:
            return cls(values, None)
        return cls(values, (values[:, None] * values).transpose(*np.arange(2, values.ndim + 1), 0, 1))

    def combine(self, coefficients: Array) -> Array:
        """X coefficients."""
        return jnp.tensordot(coefficients, self.values, 1, precision="highest")

    def project(self, values: Array) -> Array:
        """X'values, for values of shape (..., *places)."""
        places = tuple(range(1 - self.values.ndim, 0))
        return jnp.tensordot(values, self.values, (places, places), precision="highest")

    def gram(self, precision: Array) -> Array:
        """X'WX."""
        if self.products is None:
            return self.project(self.values * precision)
        return jnp.tensordot(precision, self.products, precision.ndim, precision="highest")
