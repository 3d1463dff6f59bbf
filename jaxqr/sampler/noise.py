"""The random numbers of a run of sweeps, drawn ahead of it.

No step's noise depends on the chain's state, so the steps are plain functions of their noise. Drawing it in bulk
keeps the generators' loops out of the scan.
"""

from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax, random
from jax.typing import ArrayLike, DTypeLike

from jaxqr.linalg.xla import compute_once
from jaxqr.panel import Panel


class NoiseRequest(NamedTuple):
    """How much noise a step takes in one sweep."""

    gamma_shapes: tuple[ArrayLike, ...] = ()
    normals: int = 0
    uniforms: int = 0


class StepNoise(NamedTuple):
    """The noise that a step asked for. The gammas have rate one."""

    gammas: Array
    normals: Array
    uniforms: Array


class PassNoise(NamedTuple):
    """The noise for one pass over the fixed effects, the random effects and their covariances."""

    coefficients: Array
    effects: tuple[Array, ...]
    covariances: tuple[StepNoise, ...]


class Noise(NamedTuple):
    """All the noise of a sweep."""

    latent: Array
    """A uniform for each row's latent response."""
    mixing_square: Array
    """A squared normal for each row's GIG draw."""
    mixing_choice: Array
    """A uniform for each row's GIG draw."""
    scale: StepNoise
    shrinkage: StepNoise
    rounds: PassNoise
    """Stacked on a first axis."""


def draw_noise(key: Array, quantile: Array, panel: Panel, needs: list[NoiseRequest], sweeps: int, rounds: int) -> Noise:
    """Noise for `sweeps` sweeps. `needs` lists those of the scale, the shrinkage and each factor's covariance.

    Only the coefficients' noise depends on the quantile level. Under `vmap`, the levels of one replicate therefore
    share their jitter and most of the cost of the noise, and no level depends on which others are fitted.
    """
    keys = iter(random.split(key, 5 + len(panel.factors)))
    dtype, rows = panel.dtype, (sweeps, *panel.counts.shape)
    level_key = random.fold_in(next(keys), (quantile.astype(jnp.float32) * 2**30).astype(jnp.uint32))
    moves = (sweeps, rounds, max(len(panel.nests), 1), panel.terms)
    coefficients = compute_once(dist.Normal().sample(level_key, (prod(moves),))).reshape(moves)
    scale, shrinkage, *covariances = _supply(next(keys), needs, (sweeps, rounds), dtype)
    scale, shrinkage = jax.tree.map(lambda each: each[:, 0], (scale, shrinkage))
    effects = [_normals(next(keys), (sweeps, rounds, f.size, f.levels)) for f in panel.factors]
    return Noise(
        latent=_uniforms(next(keys), rows),
        mixing_square=_normals(next(keys), rows) ** 2,
        mixing_choice=_uniforms(next(keys), rows),
        scale=scale,
        shrinkage=shrinkage,
        rounds=PassNoise(coefficients.astype(dtype), tuple(effects), tuple(covariances)),
    )


def _uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    """For the long arrays: single precision, which NumPyro cannot be asked for, drawn flat so that it vectorises."""
    return compute_once(random.uniform(key, (prod(shape),), jnp.float32)).reshape(shape)


def _normals(key: Array, shape: tuple[int, ...]) -> Array:
    """Apart from the uniforms' loop, which the compiler would otherwise slow down to the pace of this one."""
    centred = 2 * _uniforms(key, (prod(shape),)) - (1 - 2.0**-23)
    return compute_once(2**0.5 * lax.erf_inv(centred)).reshape(shape)


def _supply(key: Array, needs: list[NoiseRequest], shape: tuple[int, int], dtype: DTypeLike) -> list[StepNoise]:
    """Serve all steps from one draw of each kind, since every draw adds to the compile time."""
    gamma_key, normal_key, uniform_key = random.split(key, 3)
    shapes = jnp.array([shape for need in needs for shape in need.gamma_shapes], dtype)
    stock = [
        dist.Gamma(shapes, validate_args=False).sample(gamma_key, shape),
        dist.Normal().sample(normal_key, (*shape, sum(need.normals for need in needs))),
        dist.Uniform().sample(uniform_key, (*shape, sum(need.uniforms for need in needs))),
    ]
    supplies = []
    for need in needs:
        amounts = (len(need.gamma_shapes), need.normals, need.uniforms)
        supplies.append(
            StepNoise(*(kind[..., :amount].astype(dtype) for kind, amount in zip(stock, amounts, strict=True)))
        )
        stock = [kind[..., amount:] for kind, amount in zip(stock, amounts, strict=True)]
    return supplies
