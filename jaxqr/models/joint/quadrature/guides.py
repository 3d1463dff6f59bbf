"""The normal stand-ins that place each subject's nodes, matched to its posterior (Naylor and Smith 1982).

A subject's rows see only the sum t of its effects and of what the fixed columns add to them. So a stand-in for their
likelihood is a function of t, and the nodes stay where the posterior is when the coefficients or the covariance move.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxqr.linalg.triangular import multiply
from jaxqr.linalg.xla import compute_once
from jaxqr.models.joint.guide import Conditional
from jaxqr.models.joint.quadrature.rules import ByNode
from jaxqr.panel.axes import AnyArray

Vectors = Float[AnyArray, "effects+1 subjects"]
Matrices = Float[AnyArray, "effects+1 effects+1 subjects"]

LEAST_VARIANCE = 0.1
"""Of the guide's. The nodes are too far apart to show a smaller one, so a guide narrows by steps."""


class Moments(NamedTuple):
    """Of each subject's posterior, in SDs of its guide."""

    mean: Vectors
    squares: Matrices
    """The means of the products."""

    @classmethod
    def of(cls, units: list[ByNode], shares: ByNode) -> "Moments":
        means = [jnp.sum(shares * each, axis=0) for each in units]
        products = [[jnp.sum(shares * each * other, axis=0) for other in units] for each in units]
        mean, squares = map(jnp.array, compute_once((means, products)))
        return cls(mean, squares)

    @property
    def covariance(self) -> Matrices:
        return self.squares - self.mean * self.mean[:, None]

    @property
    def log_sds(self) -> Vectors:
        variances = np.einsum("iis->is", self.squares) - self.mean**2
        return np.log(np.maximum(variances, 1e-6)) / 2


class Guides(NamedTuple):
    """Each subject's log-likelihood pull't - t'H t / 2, where H is the curvature."""

    curvature: Matrices
    pull: Vectors

    @classmethod
    def of_location(cls, curvature: AnyArray, pull: AnyArray) -> "Guides":
        """From those of the location's effects alone. For NumPy or JAX."""
        pad = pull.__array_namespace__().pad
        return cls(pad(curvature, ((0, 1), (0, 1), (0, 0))), pad(pull, ((0, 1), (0, 0))))

    def conditional(self, root: Matrices, fixed: Vectors) -> Conditional:
        """The normal law of the effects."""
        return Conditional.of(root, self.curvature, self.pull - multiply(self.curvature, fixed))

    def matched(self, root: Float[AnyArray, "effects+1 effects+1"], fixed: Vectors, moments: Moments) -> "Guides":
        """Those whose laws have these moments, but are no wider than the prior. For NumPy or JAX."""
        arrays = fixed.__array_namespace__()
        identity = arrays.eye(len(root), dtype=fixed.dtype)
        curvature, covariance = (arrays.moveaxis(each, -1, 0) for each in (self.curvature, moments.covariance))
        pull, added, moved = (each.T[..., None] for each in (self.pull, fixed, moments.mean))

        # The posterior of the standardised effects.
        lower = arrays.linalg.cholesky(identity + root.T @ curvature @ root)
        to_standardised = arrays.linalg.inv(lower).mT
        mean = to_standardised @ (to_standardised.mT @ root.T @ (pull - curvature @ added) + moved)
        variances, axes = arrays.linalg.eigh(covariance)
        half = lower @ axes / arrays.sqrt(arrays.maximum(variances, LEAST_VARIANCE))[:, None]

        # What its precision has beyond the prior's.
        gains, axes = arrays.linalg.eigh(half @ half.mT - identity)
        gain = axes * arrays.maximum(gains, 0)[:, None] @ axes.mT
        inverse = arrays.linalg.inv(root)
        curvature = inverse.T @ gain @ inverse
        pull = curvature @ added + inverse.T @ (identity + gain) @ mean
        return Guides(arrays.moveaxis(curvature, 0, -1), pull[..., 0].T)
