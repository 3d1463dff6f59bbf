"""The joint model in NumPy, written from its definition and not from the sampler. Levels lie along a last axis."""

import numpy as np
from scipy.special import expit, logit

from jaxqr.joint.distribution import HALF_SMOOTHED_ROWS, HALF_SMOOTHED_UNEVENNESS, NARROWEST
from jaxqr.joint.grid import GRID

LOGITS = logit(GRID)
SHARES = GRID * (1 - GRID) / np.sum(GRID * (1 - GRID))
MEDIAN = GRID.tolist().index(0.5)


def fanned_curves(location, spread, levels=GRID):
    """Curves for the columns (1, x, ...). The rows' spread rises with x, and falls with the effects."""
    curves = np.tile(np.append(location, 1.0), (len(levels), 1))
    curves[:, [0, 1, -1]] += np.outer(logit(levels), [spread, spread / 8, -spread / 6])
    return curves


def smoothed(curves, centre, rows):
    """The slopes and loadings pulled toward a quadratic, and the least gaps. `centre` is a central row's (x, a)."""
    fitted = np.vander(LOGITS, 3) @ np.polyfit(LOGITS, curves, 2, w=np.sqrt(SHARES))
    widths = np.diff(curves @ centre) / np.diff(LOGITS)
    by_rows = 1 + (rows / HALF_SMOOTHED_ROWS) ** 2
    by_unevenness = 1 + (widths.max() / widths.min() / HALF_SMOOTHED_UNEVENNESS) ** 4
    result = curves + (fitted - curves) / (by_rows * by_unevenness)
    result[:, 0] += (curves - result) @ centre
    return result, NARROWEST * np.diff(curves @ centre)


def knots(linear, least_gaps, log_spread):
    """eta on the grid, from offset + x'beta(p) + lambda(p) a and from b."""
    heights = np.cumsum(np.insert(np.maximum(np.diff(linear), least_gaps), 0, 0, axis=-1), axis=-1)
    return linear[..., [MEDIAN]] + np.exp(log_spread)[..., None] * (heights - heights[..., [MEDIAN]])


def below(knots, counts):
    """P(Y < counts), through the textbook basis of Hermite's cubic."""
    residuals = np.log(np.maximum(counts, 1)[..., None] - GRID) - knots
    secants = np.diff(LOGITS) / -np.diff(residuals)
    inner = 2 / (1 / secants[..., 1:] + 1 / secants[..., :-1])
    slopes = np.concatenate([secants[..., :1], inner, secants[..., -1:]], axis=-1)

    at = np.clip(np.sum(residuals > 0, axis=-1) - 1, 0, len(GRID) - 2)
    left, right, left_slope, right_slope = (
        np.take_along_axis(each, at[..., None] + side, -1)[..., 0] for each in (residuals, slopes) for side in (0, 1)
    )
    t = left / (left - right)
    cubic = (2 * t**3 - 3 * t**2 + 1) * LOGITS[at] + (3 * t**2 - 2 * t**3) * LOGITS[at + 1]
    cubic += (left - right) * ((t**3 - 2 * t**2 + t) * left_slope + (t**3 - t**2) * right_slope)
    under = LOGITS[0] + left * (LOGITS[1] - LOGITS[0]) / (knots[..., 1] - knots[..., 0])
    over = LOGITS[-1] + right * right_slope
    return expit(np.select([t < 0, t > 1], [under, over], cubic)) * (counts > 0)


def log_mass(knots, counts):
    """log P(Y = counts). It is accurate only where that is well above 1e-16."""
    return np.log(np.maximum(below(knots, counts + 1) - below(knots, counts), 1e-300))


def draw_counts(random, knots):
    """The largest y with P(Y < y) under a uniform, found one binary digit at a time."""
    uniforms, counts = random.uniform(size=knots.shape[:-1]), np.zeros(knots.shape[:-1])
    for digit in 2.0 ** np.arange(20, -1, -1):
        counts += digit * (below(knots, counts + digit) < uniforms)
    return counts


def check_scores(levels, linear, counts):
    """p - P(y + u < p + exp(eta))."""
    return levels - np.clip(levels + np.exp(linear) - counts[..., None], 0, 1)
