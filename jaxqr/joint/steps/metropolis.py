"""What the Metropolis moves share. Given the curves, each leaves invariant the exact conditional

    p(alpha, b, Sigma, tau | y)  ~  prod_rows P(y | a, b)^weight  prod_levels N(alpha; 0, Sigma) N(b; 0, tau^2)  prior.

They are random walks in one direction at a time. A gradient would cost as much as the steps that it saves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxqr.joint.likelihood import Likelihood
from jaxqr.joint.row_effects import RowEffects
from jaxqr.linalg.triangular import solve_lower
from jaxqr.linalg.xla import sum_slices
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow, Effects, Root, Scalar
from jaxqr.sampler.priors.covariance import HalfNormalLkj

BEST_ACCEPTANCE = 0.33
ADAPTATION = 0.5


class MoveNoise(NamedTuple):
    """Uniforms."""

    step: Float[Array, "*moves"]
    choice: Float[Array, "*moves"]

    def propose(self, log_size: Float[Array, "*moves"]) -> Float[Array, "*moves"]:
        """From 1/2 to 3/2 sizes, up or down. Short steps are mostly accepted and go nowhere, so there are none."""
        # The uniforms are multiples of 2^-23, which this centres exactly, so that the proposal is symmetric.
        centred = 2 * self.step - (1 - 2.0**-23)
        return jnp.exp(log_size) * (centred + jnp.sign(centred) / 2)

    def accepts(self, log_ratio: Float[Array, "*moves"]) -> Bool[Array, "*moves"]:
        """A ratio that is not a number is a rejection."""
        return jnp.log(self.choice) < log_ratio


def adapted(log_size: Float[Array, "*moves"], accepted: Bool[Array, "*moves"], gain: Scalar) -> Float[Array, "*moves"]:
    """Robbins and Monro's update."""
    return log_size + gain * (accepted - BEST_ACCEPTANCE)


class Point(NamedTuple):
    """Where the chain stands, with each row's weighted log-probability there."""

    effects: tuple[Effects, ...]
    roots: tuple[Root, ...]
    log_probability: ByRow

    def log_prior(self, position: int) -> Float[Array, " levels"]:
        """Each level's log N(alpha; 0, Sigma), without the determinant."""
        return -sum_slices(solve_lower(self.roots[position], self.effects[position]) ** 2) / 2


class Target(NamedTuple):
    """The conditional above."""

    likelihood: Likelihood
    panel: Panel
    priors: tuple[HalfNormalLkj, ...]

    def at(self, effects: tuple[Effects, ...], roots: tuple[Root, ...]) -> Point:
        return Point(effects, roots, self.likelihood.at(RowEffects.of(self.panel, effects)))
