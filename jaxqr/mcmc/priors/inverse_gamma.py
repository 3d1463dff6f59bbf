"""The inverse-gamma prior of sigma and of phi^2. NumPyro's own cannot be improper, as the paper's are."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.mcmc.on_demand import dist, numpyro
from jaxqr.panel.axes import Hyperparameter, Scalar


def inverse_gamma_log_density(
    value: Float[Array, "*points"], shape: Hyperparameter, scale: Hyperparameter
) -> Float[Array, "*points"]:
    """The log-density without its normalising constant, which an improper prior does not have."""
    return -(shape + 1) * jnp.log(value) - scale / value


def inverse_gamma_site(name: str, shape: Hyperparameter, scale: Hyperparameter) -> Scalar:
    """An inverse-gamma variable of a NumPyro model, proper or not."""
    value = numpyro.sample(name, dist.ImproperUniform(dist.constraints.positive, (), ()))
    numpyro.factor(f"{name}_prior", inverse_gamma_log_density(value, shape, scale))
    return value
