"""Rows whose log-likelihood is quadratic in the linear predictor eta: all that the Gaussian steps need of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.panel.axes import ByRow, Scalar


class GaussianRows(NamedTuple):
    """Independent rows t ~ N(eta, 1 / w). In the quantile model, t = z - theta v and w = 1 / (kappa^2 sigma v)."""

    precision: ByRow
    """Each row's precision w, which is zero for the padding."""
    gradient: ByRow
    """w (t - eta): the derivative of each row's log-likelihood in eta, at the current eta."""

    def log_likelihood(self, shift: ByRow) -> Scalar:
        """The log-likelihood of all rows, up to a constant, once eta has moved by `shift`."""
        return jnp.sum(self.gradient * shift - self.precision * shift**2 / 2)

    def after(self, shift: Float[Array, "#depth tiles"]) -> "GaussianRows":
        """The same rows once eta has moved by `shift`."""
        return GaussianRows(self.precision, self.gradient - self.precision * shift)
