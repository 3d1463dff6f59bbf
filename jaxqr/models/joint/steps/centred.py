"""Steps that move no row, and so need no likelihood. They mix well just where the guide does not."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.linalg.triangular import invert_lower, multiply
from jaxqr.mcmc.noise import StepNoise
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.parameters import JointParameters, carriers


def draw_covariances(noise: Sequence[StepNoise], parameters: JointParameters, target: Target) -> JointParameters:
    """Draw each covariance given its effects, as the paper's model does."""
    priors = target.model.covariance_priors(len(target.panel.factors))
    roots = []
    for at, factor in enumerate(carriers(target.panel)):
        roots.append(priors[at].draw_centred(noise[at], factor, parameters.roots[at], parameters.effects[at]))
    return parameters._replace(roots=tuple(roots))


def draw_intercept(normals: Float[Array, " factors"], parameters: JointParameters, target: Target) -> JointParameters:
    """For each factor that has an intercept, add a shift to the fixed intercept and take it off every level's.

    Only the normal priors of those intercepts see the shift, so its conditional is normal.
    """
    coefficients = parameters.coefficients
    effects = list(parameters.effects)
    fixed_precision = target.model.coefficient_precision(target.panel.penalised)[0]
    for at, factor in enumerate(target.panel.factors):
        inverse_root = invert_lower(parameters.roots[at])
        pulls = multiply(inverse_root.T, inverse_root)[0]  # The intercept's row of the inverse covariance.
        precision = fixed_precision + factor.occupied * pulls[0]
        gradient = jnp.sum(pulls * jnp.sum(effects[at], axis=1)) - fixed_precision * coefficients[0]
        has_intercept = factor.intercept_only or jnp.max(jnp.abs(factor.columns[0] - 1)) == 0
        shift = (gradient / precision + normals[at] / jnp.sqrt(precision)) * has_intercept
        coefficients = coefficients.at[0].add(shift)
        effects[at] = effects[at].at[0].add(-shift * factor.is_occupied)
    return parameters._replace(coefficients=coefficients, effects=tuple(effects))
