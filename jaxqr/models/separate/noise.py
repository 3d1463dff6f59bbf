"""The random numbers of a sweep of the paper's model.

The short arrays are drawn for a chunk of sweeps at once, which keeps the generators' loops out of the scan. Those as
long as the rows or the levels are drawn as each sweep begins, and so stay in the processor's cache. The shapes below
are one sweep's.
"""

from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Float32, PRNGKeyArray, UInt32

from jaxqr.linalg.xla import compute_once
from jaxqr.mcmc.noise import NoiseRequest, StepNoise, serve, to_normals
from jaxqr.mcmc.on_demand import dist
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyEffects, ByRow, Scalar

Shape = tuple[int, ...]


class PassNoise(NamedTuple):
    """The noise of one pass over the fixed effects, the random effects and their covariances."""

    coefficients: Float[Array, "hierarchies terms"]
    """Normals for beta, which is drawn once for each hierarchy."""
    effects: tuple[AnyEffects, ...]
    """Normals for each factor's alpha."""
    covariances: tuple[StepNoise, ...]
    ridges: tuple[StepNoise, ...]
    """Each factor's noise for `phi_ridges`. The shares of a hierarchy take that of its narrowest factor."""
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
    """The noise of all the sweep's passes, which are a first axis of each array."""


class ByStep(NamedTuple):
    """A `NoiseRequest`, or the `StepNoise` that meets it, for each step that takes few random numbers."""

    scale: Any
    covariances: tuple[Any, ...]
    ridges: tuple[Any, ...]
    smooths: Any | None
    shrinkage: Any


class ShortNoise(NamedTuple):
    """The part of a sweep's noise that is drawn ahead, and the key for the rest."""

    key: PRNGKeyArray
    coefficients: Float[Array, "passes hierarchies terms"]
    steps: ByStep
    """The other steps' noise, with the passes as a first axis of each array."""


class _Words(NamedTuple):
    """Two random words of 32 bits for each place of an array."""

    high: UInt32[Array, "*shape"]
    low: UInt32[Array, "*shape"]


def draw_short_noise(
    key: PRNGKeyArray, quantile: Scalar, panel: Panel, requests: ByStep, sweeps: int, passes: int
) -> ShortNoise:
    """A chunk's short noise, with the sweeps as a first axis.

    Only beta's noise depends on the quantile level. Under `vmap`, the levels of one replicate therefore share their
    jitter and most of the cost of the noise. beta's depends on p itself and not on its position, so no quantile's
    draws depend on which others are fitted. The terms' numbers come last in each stream, so that spare columns, which
    follow the others, change no draw either.
    """
    keys = random.split(key, 2 + sweeps)  # For beta, for the other steps, and for each sweep's long arrays.
    shape = (panel.terms, sweeps, passes, len(panel.hierarchies))
    quantile_key = random.fold_in(keys[0], (quantile.astype(jnp.float32) * 2**30).astype(jnp.uint32))
    normals = compute_once(dist.Normal().sample(quantile_key, (prod(shape),))).reshape(shape)
    in_order, structure = jax.tree.flatten(requests, is_leaf=lambda each: isinstance(each, NoiseRequest))
    served = serve(keys[1], in_order, (sweeps, passes), panel.dtype)
    return ShortNoise(
        key=keys[2:],
        coefficients=jnp.moveaxis(normals, 0, -1).astype(panel.dtype),
        steps=jax.tree.unflatten(structure, served),
    )


def complete_noise(short: ShortNoise, panel: Panel) -> Noise:
    """All of one sweep's noise.

    A row's three numbers share two random words. The top 23 bits of the high word make the normal for v, and those of
    the low word the uniform for z. The 9 bits that are left of each make the uniform that chooses v.
    """
    passes = len(short.coefficients)
    effect_shapes = [(passes, factor.size, factor.levels) for factor in panel.factors]
    # Parts that were cut from one draw would have to move between the devices.
    draw = _draw_apart if jax.device_count() > 1 else _draw_together
    words, normals = draw(short.key, [panel.counts.shape, *effect_shapes])
    mixing, *effects = normals
    latent = _fraction(words.low >> 9, 23)
    spare_bits = ((words.high & 511) << 9) | (words.low & 511)
    choice = _fraction(spare_bits, 18) + 2.0**-19
    steps = short.steps
    # These two steps run once a sweep, so they use the first pass's share.
    scale = jax.tree.map(lambda each: each[0], steps.scale)
    shrinkage = jax.tree.map(lambda each: each[0], steps.shrinkage)
    by_pass = PassNoise(short.coefficients, tuple(effects), steps.covariances, steps.ridges, steps.smooths)
    return Noise(latent, mixing**2, choice, scale, shrinkage, by_pass)


def _draw_apart(key: PRNGKeyArray, shapes: list[Shape]) -> tuple[_Words, list[Float32[Array, "..."]]]:
    """The words of the first shape, and normals of every shape. Each shape has a draw of its own."""
    keys = random.split(key, len(shapes))
    words = [_draw_words(own_key, shape) for own_key, shape in zip(keys, shapes, strict=True)]
    return words[0], [_normals(each) for each in words]


def _draw_together(key: PRNGKeyArray, shapes: list[Shape]) -> tuple[_Words, list[Float32[Array, "..."]]]:
    """The words of the first shape, and normals of every shape, all cut from one draw."""
    ends = list(accumulate(map(prod, shapes)))
    words = _draw_words(key, (ends[-1],))
    pieces = jnp.split(_normals(words), ends[:-1])
    normals = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
    first_words = jax.tree.map(lambda each: each[: ends[0]].reshape(shapes[0]), words)
    return first_words, normals


def _draw_words(key: PRNGKeyArray, shape: Shape) -> _Words:
    """A generator makes 64 bits for the price of 32, so both words come from one number if JAX allows that type."""
    if not jax.enable_x64.value:
        high, low = compute_once(random.bits(key, (2, *shape), jnp.uint32))
        return _Words(high, low)
    both = compute_once(random.bits(key, shape, jnp.uint64))
    return _Words(high=(both >> 32).astype(jnp.uint32), low=both.astype(jnp.uint32))


def _normals(words: _Words) -> Float32[Array, "*shape"]:
    return to_normals(_fraction(words.high >> 9, 23))


def _fraction(value: UInt32[Array, "*shape"], bits: int) -> Float32[Array, "*shape"]:
    """A number of so many bits, as a uniform in [0, 1)."""
    return value.astype(jnp.int32).astype(jnp.float32) * 2.0**-bits
