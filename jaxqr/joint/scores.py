"""Each row's check-loss score and its slope, with the jitter u integrated out.

    eta(p)   = m + exp(b) (x'beta(p) + lambda(p) a - m),        m = x'beta(1/2) + lambda(1/2) a
    score(p) = weight (p - P(y + u < p + exp(offset + eta(p))))

The chain's Newton steps and the sandwich are both made of these.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.joint.columns import combine
from jaxqr.joint.distribution import stretch
from jaxqr.joint.grid import MIDDLE, SIZE, TOTAL_VARIANCE, Curves
from jaxqr.joint.row_effects import RowEffects
from jaxqr.joint.rows import ByLevel, Rows
from jaxqr.linalg.xla import compute_once
from jaxqr.panel.axes import ByRow, Scalar

BANDWIDTH = 1.5
"""The half-width of the window in `densities`, in spreads, if one row bore on the level."""

Levels = Float[Array, " quantiles"]


def linear_predictors(rows: Rows, curves: Curves, effects: RowEffects) -> ByLevel:
    """eta."""
    loadings = curves[:, -1, None, None].astype(jnp.float32)
    linear = compute_once(combine(curves[:, :-1], rows.fixed)) + loadings * effects.shift
    return stretch(linear, linear[MIDDLE], effects.scale)


def share_below(rows: Rows, levels: Levels, linear: ByLevel) -> ByLevel:
    """The probability above, measured from the top of the count's interval so that large counts lose no digits."""
    width = rows.counts + 1 - levels[:, None, None].astype(jnp.float32)
    return jnp.maximum(1 + width * (jnp.exp(jnp.minimum(linear - rows.tops, 0)) - 1), 0)


def row_scores(rows: Rows, levels: Levels, linear: ByLevel) -> ByLevel:
    """The score above."""
    return rows.weights * (levels[:, None, None].astype(jnp.float32) - share_below(rows, levels, linear))


def densities(rows: Rows, levels: Levels, spread: Scalar, linear: ByLevel, scale: ByRow) -> ByLevel:
    """Minus the slope of each row's score in x'beta(p), which moves eta `scale` = exp(b) times as far.

    A large count's score is nearly a step, so this is a difference across a window, as in Powell's kernel estimator.
    The window narrows with the cube root of the rows that bear on the level.
    """
    window = spread * jnp.minimum(BANDWIDTH * (rows.total * levels * (1 - levels)) ** (-1 / 3), 1)
    window = window[:, None, None].astype(jnp.float32)
    above, below = (share_below(rows, levels, linear + side * scale) for side in (window, -window))
    return rows.weights * (above - below) * (0.5 / window)


def composite(by_level: ByLevel, spread: Scalar) -> ByRow:
    """The sum over the grid, as in composite quantile regression.

    It is scaled so that for logistic rows the score's slope is their information, 1 / (3 spread^2). It can then be
    added to the score of a prior.
    """
    return sum(by_level[1:SIZE], by_level[0]) * (1 / (3 * TOTAL_VARIANCE * spread)).astype(jnp.float32)
