"""What a joint chain samples, and the choices that make its sweep."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.joint.grid import GRID, Curves
from jaxqr.panel.axes import Effects, Root, Scalar
from jaxqr.sampler.priors import NormalPrior
from jaxqr.sampler.priors.covariance import HalfNormalLkj

SPREAD_SD_SCALE = 0.5
"""Of the half-normal prior on the SD of the subjects' spread effects."""

Absorbed = Float[Array, "columns effects levels"]
"""K: for each of some columns, the values of a factor's effects that best stand in for it."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointModel:
    """The levels that are asked for, and the prior, of which sigma's part is unused. A pytree."""

    quantiles: tuple[float, ...] = (0.25, 0.5, 0.75)
    prior: NormalPrior = field(default_factory=NormalPrior)

    def levels(self, dtype: jnp.dtype) -> Float[Array, " quantiles"]:
        """The grid, and then the levels asked for."""
        return jnp.array([*GRID, *self.quantiles], dtype)

    def covariance_priors(self, factors: int) -> tuple[HalfNormalLkj, ...]:
        """One for each entry of a state's `roots`."""
        return (*[self.prior.covariance] * factors, HalfNormalLkj(SPREAD_SD_SCALE, 1.0)) if factors else ()


class Tuning(NamedTuple):
    """Running means that set the length of the steps. They settle as the chain goes on."""

    updates: Scalar
    """How often they have been updated."""
    spread: Scalar
    """The scale of a logistic law that is as dense as the rows are at their quantiles."""
    curvature: Float[Array, "quantiles terms+1 terms+1"]
    """Minus the slope of each level's score in its curve."""
    location_curvature: Float[Array, "terms terms"]
    roots: tuple[Root, ...]


class StepSizes(NamedTuple):
    """Of the Metropolis moves, as logarithms. Each is nudged toward the best rate of acceptance, ever more gently."""

    effects: tuple[Effects, ...]
    shared: Float[Array, " moves"]


class JointState(NamedTuple):
    """One chain's parameters."""

    curves: Curves
    effects: tuple[Effects, ...]
    """Each factor's alpha, and last the subjects' spread effects b. Empty for a panel without factors."""
    roots: tuple[Root, ...]
    """A lower-triangular root of each factor's covariance."""
    tuning: Tuning
    step_sizes: StepSizes
