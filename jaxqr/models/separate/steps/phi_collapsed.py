"""Step 8 for a factor with one effect: its SD phi, with the effects integrated out.

Given v, level i's rows have the log-likelihood b alpha - h alpha^2 / 2. Integrating alpha ~ N(0, phi^2) out leaves

    log p(phi | rest) = log prior(phi) + sum_levels [phi^2 b^2 / (1 + phi^2 h) - log(1 + phi^2 h)] / 2.

We slice sample it (Neal 2003) in xi = asinh(phi sqrt(1 + mean h)). That is like phi near zero and log(phi) beyond.
Under a vague prior its posterior SD is easy to guess, so the step needs no tuning. The effects must be drawn next.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqr.linalg.xla import compute_once
from jaxqr.mcmc.noise import NoiseRequest, StepNoise
from jaxqr.panel.axes import Scalar

RING = np.array([0, 3, 6, 2, 5, 1, 4]) / 7
"""The places of the points on the ring, in the order in which they are tried."""
CIRCUMFERENCE = 13.0
"""The ring's typical length, in posterior SDs of xi. It leaves successive draws about uncorrelated."""
LONGEST = 8.0
"""The ring's greatest length. Far longer steps would overflow single precision."""
COLLAPSED_NOISE = NoiseRequest(uniforms=4)

ByLevel = Float[Array, " levels"]
ByPoint = Float[Array, " points"]


def draw_collapsed_sd(
    noise: StepNoise,
    sd: Scalar,
    curvature: ByLevel,
    slope: ByLevel,
    levels: Scalar,
    log_prior: Callable[[ByPoint], ByPoint],
) -> Scalar:
    """Draw phi. `curvature` is h and `slope` is b. Both are zero at the padding, which `levels` does not count."""

    def log_density(sds: ByPoint) -> ByPoint:
        return log_prior(sds) + log_likelihood_ratio(sds, sd, curvature, slope)

    return jnp.abs(slice_sd(noise, sd, curvature, slope, levels, log_density))


def slice_sd(
    noise: StepNoise,
    sd: Scalar,
    curvature: ByLevel,
    slope: ByLevel,
    levels: Scalar,
    log_density: Callable[[ByPoint], ByPoint],
) -> Scalar:
    """One slice step in xi, which may pass zero. h and b only set its size."""
    steps = ring(noise, guess_sd(curvature, slope, levels))
    unit = 1 / jnp.sqrt(1 + jnp.sum(curvature) / levels)
    # phi = unit sinh(xi), at the current point and then at the others.
    exp_xi = compute_once((sd + jnp.sqrt(unit**2 + sd**2)) * jnp.exp(steps) / unit)
    sds = compute_once(unit * (exp_xi - 1 / exp_xi) / 2)
    jacobian = exp_xi + 1 / exp_xi
    log_density_of_xi = compute_once(log_density(sds) + jnp.log(jacobian))
    return next_in_slice(noise, log_density_of_xi, sds, sd)


def next_in_slice(
    noise: StepNoise, log_density: ByPoint, points: Float[Array, " points *shape"], current: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The first of the ring's other points that lies in the slice, or else the current one."""
    height = log_density[0] + jnp.log(noise.uniforms[-1])
    for index in reversed(range(1, len(RING))):  # Backward, so that the first point in the slice is the one left.
        current = jnp.where(log_density[index] > height, points[index], current)
    return compute_once(current)


def ring(noise: StepNoise, guess: Scalar) -> ByPoint:
    """Steps in xi to evenly spaced points on a ring, which is cut open at a random place. The first step is zero.

    Going on to the next point that is in the slice permutes those points, and so leaves the target invariant. The
    direction is random, because the chain forgets xi's sign. So is the size, in case the SD's `guess` is poor; now
    and then it is large, which brings a chain in from its start.
    """
    cut, size, direction, _ = noise.uniforms  # The last sets the slice's height.
    circumference = jnp.clip(CIRCUMFERENCE * guess * (size / (1 - size)) ** 0.3, size**16, LONGEST)
    places = cut + RING.astype(cut.dtype)
    return jnp.where(direction < 0.5, circumference, -circumference) * (places - jnp.floor(places) - cut)


def guess_sd(curvature: ByLevel, slope: ByLevel, levels: Scalar) -> Scalar:
    """xi's posterior SD, from the share of the levels' scatter that is not noise. It must not depend on phi."""
    scatter = jnp.sum(slope**2 / jnp.maximum(curvature, 1e-30)) / levels
    return 1 / jnp.sqrt(2 * levels * (1 - 1 / jnp.maximum(scatter, 1)) + 3 * jnp.sqrt(levels))


def log_likelihood_ratio(sds: ByPoint, sd: Scalar, curvature: ByLevel, slope: ByLevel) -> ByPoint:
    """The log-likelihood at each of `sds`, less its value at `sd`. It is the sum over levels at the top of this file.

    With k = 1 / (1 + sd^2 h), and the ratio R = (1 + phi^2 h) / (1 + sd^2 h) = k + phi^2 k h, one level's difference is
    half of (phi^2 - sd^2) (k b)^2 / R - log(R). Single precision is enough for that.
    """
    k = 1 / (1 + sd**2 * curvature)
    kh = k * curvature
    kb_squared = (k * slope) ** 2
    k, kh, kb_squared = compute_once(tuple(each.astype(jnp.float32) for each in (k, kh, kb_squared)))
    variances = sds**2
    changes = sds**2 - sd**2
    variances = variances.astype(jnp.float32)[:, None]
    changes = changes.astype(jnp.float32)[:, None]
    ratio = k + variances * kh
    by_level = changes * (kb_squared / ratio) - jnp.log(ratio)
    return jnp.sum(compute_once(by_level.astype(sd.dtype)), axis=1) / 2
