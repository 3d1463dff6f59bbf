"""The random numbers of a chunk of sweeps, drawn ahead of it.

No step's noise depends on the chain's state, so the steps are plain functions of their noise. Drawing it in bulk
keeps the generators' loops out of the scan. The shapes below are one sweep's; `draw_noise` puts the sweeps in front.
"""

from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax, random
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Float32, PRNGKeyArray

from jaxqr.linalg.xla import compute_once
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow, Effects, Scalar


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


class PassNoise(NamedTuple):
    """The noise of one pass over the fixed effects, the random effects and their covariances."""

    coefficients: Float[Array, "hierarchies terms"]
    """Normals. beta is drawn once for each hierarchy."""
    effects: tuple[Effects, ...]
    """Normals, by factor."""
    covariances: tuple[StepNoise, ...]


class Noise(NamedTuple):
    """All the noise of a sweep."""

    latent: ByRow
    """A uniform for each row's z."""
    mixing_square: ByRow
    """A squared normal for each row's v."""
    mixing_choice: ByRow
    """A uniform for each row's v."""
    scale: StepNoise
    shrinkage: StepNoise
    passes: PassNoise
    """With the sweep's passes as a first axis."""


def draw_noise(
    key: PRNGKeyArray, quantile: Scalar, panel: Panel, requests: list[NoiseRequest], sweeps: int, passes: int
) -> Noise:
    """Noise for `sweeps` sweeps. `requests` are those of sigma, of beta's prior, and of each factor's covariance.

    Only beta's noise depends on the quantile level. Under `vmap`, the levels of one replicate therefore share their
    jitter and most of the cost of the noise. It depends on the level's value and not on its position, so no level's
    draws depend on which others are fitted.
    """
    keys = iter(random.split(key, 5 + len(panel.factors)))
    dtype, rows = panel.dtype, (sweeps, *panel.counts.shape)
    level_key = random.fold_in(next(keys), (quantile.astype(jnp.float32) * 2**30).astype(jnp.uint32))
    moves = (sweeps, passes, len(panel.hierarchies), panel.terms)
    coefficients = compute_once(dist.Normal().sample(level_key, (prod(moves),))).reshape(moves)
    scale, shrinkage, *covariances = serve(next(keys), requests, (sweeps, passes), dtype)
    # These two steps run once a sweep, so they use the first pass's share.
    scale, shrinkage = jax.tree.map(lambda each: each[:, 0], (scale, shrinkage))
    effects = [long_normals(next(keys), (sweeps, passes, f.size, f.levels)) for f in panel.factors]
    return Noise(
        latent=long_uniforms(next(keys), rows),
        mixing_square=long_normals(next(keys), rows) ** 2,
        mixing_choice=long_uniforms(next(keys), rows),
        scale=scale,
        shrinkage=shrinkage,
        passes=PassNoise(coefficients.astype(dtype), tuple(effects), tuple(covariances)),
    )


def long_uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "*shape"]:
    """For the long arrays: single precision, which NumPyro cannot be asked for, drawn flat so that it vectorises."""
    return compute_once(random.uniform(key, (prod(shape),), jnp.float32)).reshape(shape)


def long_normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "*shape"]:
    """By the inverse CDF, like `random.normal`, but in a loop of its own.

    If the two were fused, the quick loop that makes the uniforms would run at the pace of the inverse error function.
    """
    # The midpoints of the uniforms' grid, which are symmetric about zero and never reach -1 or 1.
    centred = 2 * long_uniforms(key, (prod(shape),)) - (1 - 2.0**-23)
    return compute_once(2**0.5 * lax.erf_inv(centred)).reshape(shape)


def serve(key: PRNGKeyArray, requests: list[NoiseRequest], shape: tuple[int, int], dtype: DTypeLike) -> list[StepNoise]:
    """Cut all requests from one draw of each distribution, since every separate draw adds to the compile time."""
    gamma_key, normal_key, uniform_key = random.split(key, 3)
    shapes = jnp.array([each for request in requests for each in request.gamma_shapes], dtype)
    left = [
        dist.Gamma(shapes, validate_args=False).sample(gamma_key, shape),
        dist.Normal().sample(normal_key, (*shape, sum(request.normals for request in requests))),
        dist.Uniform().sample(uniform_key, (*shape, sum(request.uniforms for request in requests))),
    ]
    served = []
    for request in requests:
        amounts = (len(request.gamma_shapes), request.normals, request.uniforms)
        served.append(StepNoise(*(kind[..., :n].astype(dtype) for kind, n in zip(left, amounts, strict=True))))
        left = [kind[..., n:] for kind, n in zip(left, amounts, strict=True)]
    return served
