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
    """Draw each effect's SD in turn, with the correlations held.

    A level's log-likelihood is b'alpha - alpha'H alpha / 2, where `curvature` is H and `slope` is b.
    """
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
    """Draw the SD t of one effect. Write alpha = (c + t e) w + K u, with e the effect's axis, and w and u standard
    normal.

    Integrating out u turns H and b into H - HK M^-1 K'H and b - HK M^-1 K'b, with M = I + K'HK. That leaves w, a lone
    effect of SD one. A negative t stands for the same SD with this effect's correlations reversed.
    """
    identity = jnp.eye(len(root), dtype=root.dtype)
    axis = identity[effect]
    sd = jnp.sqrt(jnp.sum(root[effect] ** 2))
    # A Householder reflection turns the root until this effect loads on its own column alone.
    mirror = root[effect] / sd + axis
    turned = multiply(root, jnp.outer(mirror, mirror) / mirror[effect] - identity).T
    columns_of_k = [column for at, column in enumerate(turned) if at != effect]
    c = turned[effect] * (1 - axis)
    basis = jnp.stack([*columns_of_k, c, axis])
    # The places of K, c and e in that basis.
    at_k = slice(None, -2)
    at_c = -2
    at_e = -1
    gram = multiply(basis, multiply(basis, curvature).swapaxes(0, 1))
    moments = multiply(basis, slope)
    root_of_m = cholesky(gram[at_k, at_k] + identity[1:, 1:, None])
    gram_c = gram[at_c]
    gram_e = gram[at_e]
    # K'Hc, K'He and K'b, each whitened by the root of M.
    kHc = solve_lower(root_of_m, gram_c[at_k])
    kHe = solve_lower(root_of_m, gram_e[at_k])
    kb = solve_lower(root_of_m, moments[at_k])
    # c'Hc, c'He, e'He, c'b and e'b, once u is integrated out.
    cHc = jnp.maximum(gram[at_c, at_c] - sum_slices(kHc**2), 0)
    cHe = gram[at_c, at_e] - sum_slices(kHc * kHe)
    eHe = jnp.maximum(gram[at_e, at_e] - sum_slices(kHe**2), 0)
    cb = moments[at_c] - sum_slices(kHc * kb)
    eb = moments[at_e] - sum_slices(kHe * kb)
    cHc, cHe, eHe, cb, eb = compute_once((cHc, cHe, eHe, cb, eb))

    def log_density(sds: ByPoint) -> ByPoint:
        t = sds[:, None]
        return log_prior(sds) + _integrated(precision=1 + cHc + t * (2 * cHe + t * eHe), square=(cb + t * eb) ** 2)

    is_own_row = axis[:, None] > 0
    drawn = slice_sd(noise, sd, eHe, eb, levels, log_density)
    root = root * jnp.where(is_own_row, drawn / sd, 1)
    return root * jnp.sign(jnp.diag(root))


def draw_nested_shares(
    noise: StepNoise,
    sds: Float[Array, " factors"],
    curvature: ByLevel,
    slope: ByLevel,
    factors: Sequence[Factor],
    log_prior: Callable[[Float[Array, "points factors"]], Float[Array, "points factors"]],
) -> Float[Array, " factors"]:
    """Draw how each two neighbours among nested intercepts share their variance: (phi_1, phi_2) turns on its circle.

    `curvature` and `slope` are h and b of the narrowest factor's levels, with no effect of the hierarchy in eta.
    """
    for wider in range(1, len(factors)):
        narrower = wider - 1
        own_noise = _slice(noise, narrower)
        # An SD near zero, where this move is needed, is known to within the fourth root of its levels.
        angles = ring(own_noise, 1 / jnp.sqrt(3 * jnp.sqrt(factors[wider].occupied)))
        cos = jnp.cos(angles)
        sin = jnp.sin(angles)
        phi_1, phi_2 = sds[narrower : wider + 1]
        turned = {narrower: cos * phi_1 - sin * phi_2, wider: sin * phi_1 + cos * phi_2}
        columns = [turned.get(at, jnp.broadcast_to(sd, angles.shape)) for at, sd in enumerate(sds)]
        points = compute_once(jnp.abs(jnp.column_stack(columns)))
        log_density = sum_slices(log_prior(points), axis=1) + nested_log_likelihood(points, curvature, slope, factors)
        sds = next_in_slice(own_noise, compute_once(log_density), points, sds)
    return sds


def nested_log_likelihood(
    sds: Float[Array, "points factors"], curvature: ByLevel, slope: ByLevel, factors: Sequence[Factor]
) -> ByPoint:
    """The log-likelihood of nested intercepts' SDs at each point, less its value at the first.

    Once a level's effect is integrated out, it hands h and b, each over 1 + phi^2 h, on to the level that holds it.
    """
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
    """The noise of slice step number `index`."""
    return noise._replace(uniforms=noise.uniforms.reshape(-1, COLLAPSED_NOISE.uniforms)[index])
