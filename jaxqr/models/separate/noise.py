"""The random numbers of a sweep of the paper's model.

The short arrays are drawn for a chunk of sweeps at once, which keeps the generators' loops out of the scan. Those as
long as the rows or the levels are drawn as each sweep begins, and so stay in the processor's cache. The shapes below
are one sweep's.
"""

from itertools import accumulate
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Float32, PRNGKeyArray, UInt32

from jaxqr.linalg.xla import compute_once
from jaxqr.mcmc.noise import NoiseRequest, StepNoise, serve, to_normals
from jaxqr.mcmc.on_demand import dist
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow, Effects, Scalar


class PassNoise(NamedTuple):
    """The noise of one pass over the fixed effects, the random effects and their covariances."""

    coefficients: Float[Array, "hierarchies terms"]
    """Normals. beta is drawn once for each hierarchy."""
    effects: tuple[Effects, ...]
    """Normals, by factor."""
    covariances: tuple[StepNoise, ...]
    ridges: tuple[StepNoise, ...]
    """By factor. A hierarchy's shares take those of its narrowest."""
    smooths: StepNoise | None = None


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


class ShortNoise(NamedTuple):
    """The part of a sweep's noise that is drawn ahead, and the key for the rest."""

    key: PRNGKeyArray
    coefficients: Float[Array, "passes hierarchies terms"]
    steps: tuple[StepNoise, ...]
    """Of sigma, each factor's covariance, each one's ridges, any smooths and beta's prior, with the passes first."""


def draw_short_noise(
    key: PRNGKeyArray, quantile: Scalar, panel: Panel, requests: list[NoiseRequest], sweeps: int, passes: int
) -> ShortNoise:
    """With the sweeps as a first axis.

    Only beta's noise depends on the quantile level. Under `vmap`, the levels of one replicate therefore share their
    jitter and most of the cost of the noise. It depends on p itself and not on its position, so no quantile's
    draws depend on which others are fitted. The terms' numbers come last in each stream, so that spare columns, which
    follow the others, change no draw either.
    """
    keys = random.split(key, 2 + sweeps)
    moves = (panel.terms, sweeps, passes, len(panel.hierarchies))
    quantile_key = random.fold_in(keys[0], (quantile.astype(jnp.float32) * 2**30).astype(jnp.uint32))
    coefficients = compute_once(dist.Normal().sample(quantile_key, (prod(moves),))).reshape(moves)
    steps = serve(keys[1], requests, (sweeps, passes), panel.dtype)
    return ShortNoise(keys[2:], jnp.moveaxis(coefficients, 0, -1).astype(panel.dtype), tuple(steps))


def complete_noise(short: ShortNoise, panel: Panel) -> Noise:
    """One sweep's noise. A row's three numbers share 64 random bits: 23 for each of two, and 18 for the choice."""
    rows = panel.counts.shape
    passes = len(short.coefficients)
    shapes = [rows, *((passes, factor.size, factor.levels) for factor in panel.factors)]
    if jax.device_count() > 1:  # Parts that were cut from one draw would have to move between the devices.
        keys = random.split(short.key, len(shapes))
        words = [_words(key, shape) for key, shape in zip(keys, shapes, strict=True)]
        high, low = words[0]
        mixing, *effects = (to_normals(_fraction(each >> 9, 23)) for each, _ in words)
    else:
        ends = list(accumulate(map(prod, shapes)))
        high, low = _words(short.key, (ends[-1],))
        normals = jnp.split(to_normals(_fraction(high >> 9, 23)), ends[:-1])
        mixing, *effects = (each.reshape(shape) for each, shape in zip(normals, shapes, strict=True))
        high, low = (each[: ends[0]].reshape(rows) for each in (high, low))
    latent = _fraction(low >> 9, 23)
    choice = _fraction((high & 511) << 9 | low & 511, 18) + 2.0**-19
    # These two steps run once a sweep, so they use the first pass's share.
    scale, shrinkage = jax.tree.map(lambda each: each[0], (short.steps[0], short.steps[-1]))
    ridges = 1 + len(panel.factors)
    smooths = 1 + 2 * len(panel.factors)
    by_pass = PassNoise(
        short.coefficients, tuple(effects), short.steps[1:ridges], short.steps[ridges:smooths], *short.steps[smooths:-1]
    )
    return Noise(latent, mixing**2, choice, scale, shrinkage, by_pass)


def _words(key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[UInt32[Array, "*shape"], ...]:
    """Two random words for each place. A generator makes 64 bits for the price of 32, if JAX allows that type."""
    if not jax.enable_x64.value:
        return tuple(compute_once(random.bits(key, (2, *shape), jnp.uint32)))
    both = compute_once(random.bits(key, shape, jnp.uint64))
    return (both >> 32).astype(jnp.uint32), both.astype(jnp.uint32)


def _fraction(value: UInt32[Array, "*shape"], bits: int) -> Float32[Array, "*shape"]:
    """A number of so many bits, as a uniform in [0, 1)."""
    return value.astype(jnp.int32).astype(jnp.float32) * 2.0**-bits
