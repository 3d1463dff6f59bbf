"""Two more moves of step 8, each with the effects integrated out, for covariances that the others move slowly.

Given the effects, a slope's SD near zero can hardly move, and nor can two nested SDs that trade off. Both moves slice
sample on the ring of `phi_collapsed`, and take its noise once for each slice. The effects must be drawn afterwards.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.linalg.triangular import cholesky, multiply, solve_lower
from jaxqr.linalg.xla import compute_once, sum_segments, sum_slices
from jaxqr.mcmc.noise import StepNoise
from jaxqr.models.separate.steps.phi_collapsed import (
    COLLAPSED_NOISE,
    ByLevel,
    ByPoint,
    next_in_slice,
    ring,
    slice_sd,
)
from jaxqr.panel import Factor
from jaxqr.panel.axes import Effects, Root, Scalar


def draw_each_sd(
    noise: StepNoise,
    root: Root,
    curvature: Float[Array, "effects effects levels"],
    slope: Effects,
    levels: Scalar,
    log_prior: Callable[[ByPoint], ByPoint],
) -> Root:
    """Each effect's SD in turn, with the correlations held. A level's log-likelihood is b'alpha - alpha'H alpha / 2."""
    for effect in range(len(root)):
        root = _draw_sd(_slice(noise, effect), effect, root, curvature, slope, levels, log_prior)
    return root


def _draw_sd(
    noise: StepNoise,
    effect: int,
    root: Root,
    curvature: Float[Array, "effects effects levels"],
    slope: Effects,
    levels: Scalar,
    log_prior: Callable[[ByPoint], ByPoint],
) -> Root:
    """Write alpha = (c + t e) w + K u, where t is this effect's SD, e its axis, and w and u are standard normal.

    Integrating out u turns H and b into H - HK M^-1 K'H and b - HK M^-1 K'b, with M = I + K'HK. That leaves w, a lone
    effect of SD one. A negative t stands for the same SD with this effect's correlations reversed.
    """
    identity = jnp.eye(len(root), dtype=root.dtype)
    axis = identity[effect]
    sd = jnp.sqrt(jnp.sum(root[effect] ** 2))
    # A Householder reflection turns the root until this effect loads on its own column alone.
    mirror = root[effect] / sd + axis
    turned = multiply(root, jnp.outer(mirror, mirror) / mirror[effect] - identity).T
    basis = jnp.stack([*(each for at, each in enumerate(turned) if at != effect), turned[effect] * (1 - axis), axis])
    gram = multiply(basis, multiply(basis, curvature).swapaxes(0, 1))
    moments = multiply(basis, slope)
    others = cholesky(gram[:-2, :-2] + identity[1:, 1:, None])
    shared, own, known = (solve_lower(others, each[:-2]) for each in (gram[-2], gram[-1], moments))
    cc, ce, ee, c, e = compute_once(
        (
            jnp.maximum(gram[-2, -2] - sum_slices(shared**2), 0),
            gram[-2, -1] - sum_slices(shared * own),
            jnp.maximum(gram[-1, -1] - sum_slices(own**2), 0),
            moments[-2] - sum_slices(shared * known),
            moments[-1] - sum_slices(own * known),
        )
    )

    def log_density(sds: ByPoint) -> ByPoint:
        t = sds[:, None]
        return log_prior(sds) + _integrated(1 + cc + t * (2 * ce + t * ee), (c + t * e) ** 2)

    root = root * jnp.where(axis[:, None] > 0, slice_sd(noise, sd, ee, e, levels, log_density) / sd, 1)
    return root * jnp.sign(jnp.diag(root))


def draw_nested_shares(
    noise: StepNoise,
    sds: Float[Array, " factors"],
    curvature: ByLevel,
    slope: ByLevel,
    factors: Sequence[Factor],
    log_prior: Callable[[Float[Array, "points factors"]], Float[Array, "points factors"]],
) -> Float[Array, " factors"]:
    """How each two neighbours among nested intercepts share their variance: (phi_1, phi_2) turns on its circle.

    `curvature` and `slope` are h and b of the narrowest factor's levels, with no effect of the hierarchy in eta.
    """
    for wider in range(1, len(factors)):
        own = _slice(noise, wider - 1)
        # An SD near zero, where this move is needed, is known to within the fourth root of its levels.
        angles = ring(own, 1 / jnp.sqrt(3 * jnp.sqrt(factors[wider].occupied)))
        cos = jnp.cos(angles)
        sin = jnp.sin(angles)
        first, second = sds[wider - 1 : wider + 1]
        turned = {wider - 1: cos * first - sin * second, wider: sin * first + cos * second}
        columns = [turned.get(at, jnp.broadcast_to(sd, angles.shape)) for at, sd in enumerate(sds)]
        points = compute_once(jnp.abs(jnp.column_stack(columns)))
        log_density = sum_slices(log_prior(points), axis=1) + nested_log_likelihood(points, curvature, slope, factors)
        sds = next_in_slice(own, compute_once(log_density), points, sds)
    return sds


def nested_log_likelihood(
    sds: Float[Array, "points factors"], curvature: ByLevel, slope: ByLevel, factors: Sequence[Factor]
) -> ByPoint:
    """Less its value at the first point. A level hands h and b on to the one that holds it, over 1 + phi^2 h."""
    total = jnp.zeros_like(sds[:, 0])
    curvature = curvature[None]
    slope = slope[None]
    for at, factor in enumerate(factors):
        variance = sds[:, at, None] ** 2
        precision = 1 + variance * curvature
        total += _integrated(precision, variance * slope**2)
        if factor.parents:
            handed = compute_once(jnp.stack([curvature / precision, slope / precision]))
            curvature, slope = sum_segments(handed, factor.parents[0], factors[at + 1].levels)
    return total


def _integrated(precision: Float[Array, "points levels"], square: Float[Array, "points levels"]) -> ByPoint:
    """The sum of (square / precision - log(precision)) / 2 over the levels, less its value at the first point."""
    gain = square / precision
    growth = (precision / precision[0]).astype(jnp.float32)
    return jnp.sum(compute_once(gain - gain[0] - jnp.log(growth)), axis=1) / 2


def _slice(noise: StepNoise, index: int) -> StepNoise:
    return noise._replace(uniforms=noise.uniforms.reshape(-1, COLLAPSED_NOISE.uniforms)[index])
