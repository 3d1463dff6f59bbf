"""Each row's check-loss score and its slope, with the jitter u integrated out.

    eta(p)   = m + exp(b) (x'beta(p) + lambda(p) a - m),        m = x'beta(1/2) + lambda(1/2) a
    score(p) = weight (p - P(y + u < p + exp(offset + eta(p))))

The chain's Newton steps and the sandwich are both made of these.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.joint.columns import combine
from jaxqr.joint.distribution import logit_cdf, make_knots, stretch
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


def level_weights(rows: Rows, linear: ByLevel) -> ByLevel | ByRow:
    """Each row's weight at each level.

    With excess zeros, the grid describes the other counts, so there a zero counts by its chance of being one of those.
    The levels that were asked for describe all counts.
    """
    if rows.excess_zeros is None:
        return rows.weights
    knots = make_knots(list(linear[:SIZE]), jnp.full(SIZE - 1, 1e-3, jnp.float32), jnp.ones_like(rows.weights))
    ordinary = (1 - rows.excess_zeros) * jax.nn.sigmoid(logit_cdf(knots, rows.upper))
    on_grid = compute_once(jnp.where(rows.counts == 0, ordinary / (ordinary + rows.excess_zeros + 1e-30), 1))
    return rows.weights * jnp.where(jnp.arange(len(linear))[:, None, None] < SIZE, on_grid, 1)


def row_scores(rows: Rows, levels: Levels, linear: ByLevel) -> ByLevel:
    """The score above."""
    return level_weights(rows, linear) * (levels[:, None, None].astype(jnp.float32) - share_below(rows, levels, linear))


def densities(rows: Rows, levels: Levels, spread: Scalar, linear: ByLevel, scale: ByRow) -> ByLevel:
    """Minus the slope of each row's score in x'beta(p), which moves eta `scale` = exp(b) times as far.

    A large count's score is nearly a step, so this is a difference across a window, as in Powell's kernel estimator.
    The window narrows with the cube root of the rows that bear on the level.
    """
    window = spread * jnp.minimum(BANDWIDTH * (rows.total * levels * (1 - levels)) ** (-1 / 3), 1)
    window = window[:, None, None].astype(jnp.float32)
    above, below = (share_below(rows, levels, linear + side * scale) for side in (window, -window))
    return level_weights(rows, linear) * (above - below) * (0.5 / window)


def composite(by_level: ByLevel, spread: Scalar) -> ByRow:
    """The sum over the grid, as in composite quantile regression.

    It is scaled so that for logistic rows the score's slope is their information, 1 / (3 spread^2). It can then be
    added to the score of a prior.
    """
    return sum(by_level[1:SIZE], by_level[0]) * (1 / (3 * TOTAL_VARIANCE * spread)).astype(jnp.float32)
