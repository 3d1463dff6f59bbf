"""Step 5: the lasso's variances g^2."""

import jax.numpy as jnp
from jax import Array

from jaxqr.sampler.gig import gig_from_noise
from jaxqr.sampler.noise import StepNoise


def draw_lasso_variances(supply: StepNoise, coefficients: Array, penalty: Array) -> Array:
    """g^2 ~ GIG(1/2, beta^2, lambda^2)."""
    ratio, spread = jnp.abs(coefficients) / jnp.sqrt(penalty), supply.normals**2 / (2 * penalty)
    return gig_from_noise(ratio, spread, supply.uniforms)
