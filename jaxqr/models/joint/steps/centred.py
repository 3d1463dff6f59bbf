"""Steps that move no row, and so need no likelihood. They mix well just where the guide does not."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.linalg.triangular import invert_lower, multiply
from jaxqr.mcmc.noise import StepNoise
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.parameters import JointParameters, carriers


def draw_covariances(noise: Sequence[StepNoise], parameters: JointParameters, target: Target) -> JointParameters:
    """Each given its effects, as in the paper's model."""
    priors = target.model.covariance_priors(len(target.panel.factors))
    entries = zip(priors, noise, carriers(target.panel), parameters.roots, parameters.effects, strict=True)
    return parameters._replace(roots=tuple(entry[0].draw_centred(*entry[1:]) for entry in entries))


def draw_intercept(normals: Float[Array, " factors"], parameters: JointParameters, target: Target) -> JointParameters:
    """For each factor that has an intercept, add d to the fixed one and take d off every level's. d is normal."""
    coefficients = parameters.coefficients
    effects = list(parameters.effects)
    own = target.model.coefficient_precision(target.panel.penalised)[0]
    for at, factor in enumerate(target.panel.factors):
        inverse = invert_lower(parameters.roots[at])
        pulls = multiply(inverse.T, inverse)[0]
        precision = own + factor.occupied * pulls[0]
        gradient = jnp.sum(pulls * jnp.sum(effects[at], axis=1)) - own * coefficients[0]
        has_intercept = factor.intercept_only or jnp.max(jnp.abs(factor.columns[0] - 1)) == 0
        shift = (gradient / precision + normals[at] / jnp.sqrt(precision)) * has_intercept
        coefficients = coefficients.at[0].add(shift)
        effects[at] = effects[at].at[0].add(-shift * factor.is_occupied)
    return parameters._replace(coefficients=coefficients, effects=tuple(effects))
