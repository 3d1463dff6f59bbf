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

Vectors = Float[AnyArray, "joined subjects"]
Matrices = Float[AnyArray, "joined joined subjects"]
Roots = Float[AnyArray, "joined joined #subjects"]
"""The root L of the covariance of the effects and the spread: one for all subjects, or a copy for each."""

LEAST_VARIANCE = 0.1
"""A floor for a deviate's variance. The nodes are too far apart to show a smaller one, so a guide narrows by steps."""


class Moments(NamedTuple):
    """The posterior moments of each subject's deviates. Under a perfect guide they are a standard normal's."""

    mean: Vectors
    squares: Matrices
    """The means of the products."""

    @classmethod
    def of(cls, deviates: list[ByNode], shares: ByNode) -> "Moments":
        """The moments of nodes that have these shares of the posterior."""
        means = [jnp.sum(shares * each, axis=0) for each in deviates]
        products = []
        for each in deviates:
            products.append([jnp.sum(shares * each * other, axis=0) for other in deviates])
        means, products = compute_once((means, products))
        return cls(jnp.array(means), jnp.array(products))

    @property
    def covariance(self) -> Matrices:
        return self.squares - self.mean * self.mean[:, None]

    @property
    def log_sds(self) -> Vectors:
        variances = np.einsum("iis->is", self.squares) - self.mean**2
        return np.log(np.maximum(variances, 1e-6)) / 2


class Guides(NamedTuple):
    """The stand-in for each subject's log-likelihood: pull't - t'H t / 2, where H is the curvature."""

    curvature: Matrices
    pull: Vectors

    @classmethod
    def of_location(cls, curvature: AnyArray, pull: AnyArray) -> "Guides":
        """Guides for the location's effects alone, which leave the spread to its prior. It serves NumPy or JAX."""
        pad = pull.__array_namespace__().pad
        return cls(pad(curvature, ((0, 1), (0, 1), (0, 0))), pad(pull, ((0, 1), (0, 0))))

    def conditional(self, root: Roots, fixed_part: Vectors) -> Conditional:
        """The normal law of the effects, when the fixed columns add `fixed_part` to them."""
        return Conditional.of(root, self.curvature, self.pull - multiply(self.curvature, fixed_part))

    def matched(self, root: Float[AnyArray, "joined joined"], fixed_part: Vectors, moments: Moments) -> "Guides":
        """New guides, whose laws have the moments that were found under these, but are no wider than the prior.

        The symbols are those of `jaxqr.models.joint.guide`. It serves NumPy or JAX.
        """
        arrays = fixed_part.__array_namespace__()
        linalg = arrays.linalg
        identity = arrays.eye(len(root), dtype=fixed_part.dtype)
        # Here the subjects come first, and a vector is a column.
        curvature = arrays.moveaxis(self.curvature, -1, 0)
        deviates_covariance = arrays.moveaxis(moments.covariance, -1, 0)
        pull = self.pull.T[..., None]
        added = fixed_part.T[..., None]
        deviates_mean = moments.mean.T[..., None]

        # The posterior mean and precision of the standardised effects v, from those of the deviates C'(v - mean).
        cholesky = linalg.cholesky(identity + root.T @ curvature @ root)
        to_standardised = linalg.inv(cholesky).mT
        guide_mean = to_standardised.mT @ root.T @ (pull - curvature @ added)
        mean = to_standardised @ (guide_mean + deviates_mean)
        variances, axes = linalg.eigh(deviates_covariance)
        half = cholesky @ axes / arrays.sqrt(arrays.maximum(variances, LEAST_VARIANCE))[:, None]
        precision = half @ half.mT

        # What that precision has beyond the prior's is L'HL. A negative part is dropped.
        gains, axes = linalg.eigh(precision - identity)
        gain = axes * arrays.maximum(gains, 0)[:, None] @ axes.mT
        inverse_root = linalg.inv(root)
        new_curvature = inverse_root.T @ gain @ inverse_root
        new_pull = new_curvature @ added + inverse_root.T @ (identity + gain) @ mean
        return Guides(arrays.moveaxis(new_curvature, 0, -1), new_pull[..., 0].T)
