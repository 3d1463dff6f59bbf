"""Step 4: the fixed effects beta."""

import jax.numpy as jnp
from jax import Array

from jaxqr.linalg.gaussian import gaussian_step
from jaxqr.panel import Panel
from jaxqr.sampler.state import Model, State


def coefficient_step(
    normal: Array, state: State, model: Model, panel: Panel, system: tuple[Array, Array], overrelaxation: float
) -> Array:
    """The move of beta, from its likelihood's precision and gradient."""
    precision, gradient = system
    prior = model.prior.coefficients.precision(state.shrinkage, panel.penalised)
    return gaussian_step(precision + jnp.diag(prior), gradient - prior * state.coefficients, normal, overrelaxation)
