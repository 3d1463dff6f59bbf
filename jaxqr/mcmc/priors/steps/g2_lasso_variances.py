"""Step 5: each coefficient's prior variance g^2 under the Bayesian lasso."""

import jax.numpy as jnp

from jaxqr.mcmc.gig import gig_from_noise
from jaxqr.mcmc.noise import StepNoise
from jaxqr.panel.axes import ByTerm, Scalar


def draw_lasso_variances(noise: StepNoise, coefficients: ByTerm, penalty: Scalar) -> ByTerm:
    """g^2 | beta, lambda^2 ~ GIG(1/2, beta^2, lambda^2). It takes a normal and a uniform for each coefficient."""
    ratio = jnp.abs(coefficients) / jnp.sqrt(penalty)
    square = noise.normals**2 / (2 * penalty)
    return gig_from_noise(ratio, square, noise.uniforms)
