"""The distribution of a count that the grid's curves imply.

At level p the model says that F(v) = p where log(v - p) = eta(p). So take the residuals r = log(v - p) - eta(p), which
fall along the grid; F(v) is the level at which they cross zero. Between the grid's levels logit F is a monotone cubic
in r, which keeps the density continuous, and beyond them it is linear. Then P(Y = y) = F(y + 1) - F(y), with F(0) = 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqr.joint.grid import GRID, LOGITS, MIDDLE, QUADRATIC, SIZE, GridCurves
from jaxqr.panel.axes import Scalar

Values = Float[Array, "*rows"]
OnGrid = Float[Array, "grid *rows"]

STEPS = np.diff(LOGITS).tolist()
HALF_SMOOTHED_ROWS = 600
"""With so many rows, the slopes lie halfway between their own values and the quadratic."""
HALF_SMOOTHED_UNEVENNESS = 8.0
"""So they do if the grid's widest segment, per unit of logit(p), is so many times its narrowest."""
NARROWEST = 0.2
"""The gap between two levels is never less than this share of a central row's."""
FAR_BELOW = 60.0
"""A logit so far under another stands for minus infinity, and keeps the derivatives finite."""


class Smoothed(NamedTuple):
    """The grid's curves as the distribution uses them."""

    curves: GridCurves
    least_gaps: Float[Array, " grid-1"]


def smooth(curves: GridCurves, centre: Float[Array, " terms+1"], rows: Scalar) -> Smoothed:
    """Pull the slopes and loadings toward a quadratic in logit(p), the more so the fewer the rows.

    The outer levels rest on few rows, and their noise would make the curves cross. The intercepts take up the change,
    so that the row `centre` keeps its quantiles. A segment far wider than another marks a gap in the distribution, as
    above excess zeros. There the slopes jump, so they are left alone.
    """
    gaps = jnp.diff(curves @ centre)
    gaps = jnp.maximum(gaps, 0.01 * jnp.maximum(jnp.sum(gaps), 1e-4))
    widths = gaps / jnp.array(STEPS, gaps.dtype)
    unevenness = jnp.max(widths) / jnp.min(widths)
    pull = 1 / ((1 + (rows / HALF_SMOOTHED_ROWS) ** 2) * (1 + (unevenness / HALF_SMOOTHED_UNEVENNESS) ** 4))
    change = pull * (QUADRATIC.astype(curves.dtype) @ curves - curves)
    return Smoothed((curves + change).at[:, 0].add(-change @ centre), NARROWEST * gaps)


def stretch(linear: Values, median: Values, scale: Values) -> Values:
    """eta for a subject whose quantiles lie `scale` = exp(b) times as far from its median as is typical."""
    return median + scale * (linear - median)


def make_knots(linear: Sequence[Values], least_gaps: Float[Array, "grid-1 ..."], scale: Values) -> list[Values]:
    """eta at each level of the grid: pushed outward from the median where levels come close or cross, and stretched."""
    knots = [linear[MIDDLE]]
    for low in (*range(MIDDLE, SIZE - 1), *reversed(range(MIDDLE))):
        gap = scale * jnp.maximum(linear[low + 1] - linear[low], least_gaps[low])
        knots = [*knots, knots[-1] + gap] if low >= MIDDLE else [knots[0] - gap, *knots]
    return knots


def log_values(values: Values) -> OnGrid:
    """log(v - p) at each level, for values v of one or more."""
    return jnp.log(values - GRID.astype(values.dtype).reshape(-1, *[1] * values.ndim))


def logit_cdf(knots: list[Values], logs: OnGrid) -> Values:
    """logit F(v), from `make_knots` and `log_values`."""
    residuals = [each - knot for each, knot in zip(logs, knots, strict=True)]
    # How far the residual falls for each unit of logit(p), segment by segment.
    spreads = [(residuals[at] - residuals[at + 1]) * (1 / step) for at, step in enumerate(STEPS)]
    padded = [spreads[0], *spreads, spreads[-1]]
    # Take the last segment that starts with a positive residual, or else the first.
    segments = [(residuals[at], *padded[at : at + 3], float(LOGITS[at]), STEPS[at]) for at in range(SIZE - 1)]
    chosen: tuple = segments[0]
    for segment in segments[1:]:
        chosen = tuple(jnp.where(segment[0] > 0, new, old) for new, old in zip(segment, chosen, strict=True))
    residual, before, own, after, logit, step = chosen

    # Hermite's cubic. At a knot its slope is the harmonic mean of the two segments', which keeps it monotone.
    position = residual / (own * step)
    inner = jnp.clip(position, 0, 1)
    bend = (own - before) / (own + before) * (1 - inner) - (own - after) / (own + after) * inner
    within = logit + step * (position + inner * (1 - inner) * bend)
    # Under the grid the slope must not depend on v, or F could fall as v rises.
    return jnp.where(residual < 0, logit + step * residual / (knots[1] - knots[0]), within)


def log_probability(knots: list[Values], lower: OnGrid, upper: OnGrid, is_zero: Values) -> Values:
    """log P(Y = y), given `log_values` of y and of y + 1. Where y is zero, `lower` may be anything finite."""
    high = logit_cdf(knots, upper)
    low = jnp.where(is_zero, jnp.minimum(high, 0) - FAR_BELOW, logit_cdf(knots, lower))
    # expit(high) - expit(low) = expit(high) expit(-low) (1 - exp(low - high)), which loses nothing in either tail.
    # Each expit(t) is written as exp(min(t, 0)) / (1 + exp(-|t|)), so that one logarithm serves all three factors.
    denominator = (1 + jnp.exp(-jnp.abs(high))) * (1 + jnp.exp(-jnp.abs(low)))
    rest = -jnp.expm1(jnp.minimum(low - high, -1e-30)) / denominator
    return jnp.minimum(high, 0) + jnp.minimum(-low, 0) + jnp.log(rest)


def inflated(logs: Values, is_zero: Values, excess: Values) -> Values:
    """`log_probability` for a count that is zero with probability `excess`, and otherwise as the curves say."""
    return jnp.where(is_zero, jnp.log(excess + (1 - excess) * jnp.exp(logs) + 1e-30), jnp.log1p(-excess) + logs)
