"""Random numbers for the steps. No step's noise depends on the chain's state, so it is drawn before the step runs."""

from math import prod
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax, random
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Float32, PRNGKeyArray

from jaxqr.linalg.xla import compute_once
from jaxqr.mcmc.on_demand import dist
from jaxqr.panel.axes import Scalar


class NoiseRequest(NamedTuple):
    """How many random numbers a step takes each time it runs."""

    gamma_shapes: tuple[Scalar | float, ...] = ()
    normals: int = 0
    uniforms: int = 0


class StepNoise(NamedTuple):
    """The random numbers that a step requested. The gammas have rate one."""

    gammas: Float[Array, " gammas"]
    normals: Float[Array, " normals"]
    uniforms: Float[Array, " uniforms"]


def long_uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "*shape"]:
    """Uniforms for a long array: in single precision, which NumPyro lacks, and drawn flat so that they vectorise."""
    return compute_once(random.uniform(key, (prod(shape),), jnp.float32)).reshape(shape)


def to_normals(uniforms: Float32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """Normals from uniforms by the inverse CDF, like `random.normal`, but in a loop of its own.

    If the two were fused, the quick loop that makes the uniforms would run at the pace of the inverse error function.
    """
    # The midpoints of the uniforms' grid, which are symmetric about zero and never reach -1 or 1.
    return compute_once(2**0.5 * lax.erf_inv(2 * uniforms - (1 - 2.0**-23)))


def serve(key: PRNGKeyArray, requests: list[NoiseRequest], shape: tuple[int, int], dtype: DTypeLike) -> list[StepNoise]:
    """Cut all requests from one draw of each distribution, since every separate draw adds to the compile time."""
    gamma_key, normal_key, uniform_key = random.split(key, 3)
    shapes = jnp.array([each for request in requests for each in request.gamma_shapes], dtype)
    normals = sum(request.normals for request in requests)
    uniforms = sum(request.uniforms for request in requests)
    unserved = StepNoise(
        gammas=dist.Gamma(shapes, validate_args=False).sample(gamma_key, shape),
        normals=jnp.moveaxis(dist.Normal().sample(normal_key, (normals, *shape)), 0, -1),
        uniforms=jnp.moveaxis(dist.Uniform().sample(uniform_key, (uniforms, *shape)), 0, -1),
    )
    served = []
    for request in requests:
        amounts = (len(request.gamma_shapes), request.normals, request.uniforms)
        kinds = list(zip(unserved, amounts, strict=True))
        served.append(StepNoise(*(numbers[..., :amount].astype(dtype) for numbers, amount in kinds)))
        unserved = StepNoise(*(numbers[..., amount:] for numbers, amount in kinds))
    return served
