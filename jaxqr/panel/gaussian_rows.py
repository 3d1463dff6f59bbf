"""Rows with a Gaussian likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class GaussianRows(NamedTuple):
    """Given v, the rows are Gaussian: their precisions w, and their pulls w (z - theta v - eta) on eta."""

    precision: Array
    pull: Array

    def log_likelihood(self, shift: Array) -> Array:
        """Up to a constant, once eta has moved by `shift`."""
        return jnp.sum(self.pull * shift - self.precision * shift**2 / 2)

    def after(self, shift: Array) -> "GaussianRows":
        """The same rows once eta has moved by `shift`."""
        return GaussianRows(self.precision, self.pull - self.precision * shift)
