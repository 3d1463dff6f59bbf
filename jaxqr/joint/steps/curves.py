"""The curves, by Newton steps on their estimating equations.

With the jitter integrated out, a row's check-loss score at level p is p - P(y + u < p + exp(eta)), times its columns
c = (x, a). The equations come in two parts.

- The *location* is the mean of the grid's coefficients. Its score is the sum of the grid's, on the columns net of the
  random effects, plus the regression of the effects on the columns that they absorb.
- The *shape* is each curve less the mean curve. Its score is the level's own, less its share of the grid's sum. The
  mean loading stays at one, which gives the effects their scale, and the spread effects average zero.

Each step adds noise about as wide as the estimate's sampling error. The scores are steps where counts are large, and
the noise smooths them, as a posterior mean does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.joint.absorption import Absorption
from jaxqr.joint.distribution import stretch
from jaxqr.joint.grid import MIDDLE, SHARES, SIZE, TOTAL_VARIANCE, Curves, shares
from jaxqr.joint.rows import ByLevel, RowEffects, Rows, combine, project
from jaxqr.joint.state import Absorbed
from jaxqr.linalg.xla import compute_once
from jaxqr.panel.axes import ByRow, ByTerm, Effects, Scalar

GAIN = 0.7
"""Of a Newton step. Less than one, since the curvature is only an estimate."""
TEMPERATURE = 0.25
"""The variance of the shape's noise, over that of its estimate. The draws of the effects supply about as much again."""
LONGEST_STEP = 0.2
"""In spreads, beyond what noise explains. Longer steps can jump to and fro across the solution for ever."""


class Equations(NamedTuple):
    """All that the scores depend on besides the curves and the effects. It is constant between two tunings."""

    levels: Float[Array, " quantiles"]
    spread: Scalar
    absorption: Absorption
    regressors: tuple[Absorbed, ...]
    """Sigma^-1 K, by factor."""
    location_prior: ByTerm
    shape_prior: Curves
    """Precisions of normal priors around zero."""
    spread_share: Scalar
    """How much of a widening of all curves the subjects' spread effects can stand in for."""


class Preconditioner(NamedTuple):
    """Inverses of the Cholesky factors of the curvatures."""

    location: Float[Array, "terms terms"]
    shape: Float[Array, "quantiles terms+1 terms+1"]


def linear_predictors(rows: Rows, curves: Curves, effects: RowEffects) -> ByLevel:
    """eta, without the offset."""
    loadings = curves[:, -1, None, None].astype(jnp.float32)
    linear = compute_once(combine(curves[:, :-1], rows.fixed)) + loadings * effects.shift
    return stretch(linear, linear[MIDDLE], effects.factor)


def share_below(rows: Rows, levels: Float[Array, " quantiles"], linear: ByLevel) -> ByLevel:
    """P(y + u < p + exp(eta)), measured from the top of the count's interval so that large counts lose no digits."""
    width = rows.counts + 1 - levels[:, None, None].astype(jnp.float32)
    return jnp.maximum(1 + width * (jnp.exp(jnp.minimum(linear - rows.tops, 0)) - 1), 0)


def row_scores(rows: Rows, levels: Float[Array, " quantiles"], linear: ByLevel) -> ByLevel:
    """Each row's weighted check-loss score in eta."""
    return rows.weights * (levels[:, None, None].astype(jnp.float32) - share_below(rows, levels, linear))


def composite(by_level: ByLevel, spread: Scalar) -> ByRow:
    """The grid's sum, scaled so that for logistic rows a score's slope is their information, 1 / (3 spread^2)."""
    return sum(by_level[1:SIZE], by_level[0]) * (1 / (3 * TOTAL_VARIANCE * spread)).astype(jnp.float32)


def mean_curve(curves: Curves) -> Float[Array, " terms+1"]:
    return SHARES.astype(curves.dtype) @ curves[:SIZE]


def less_share(scores: Curves, levels: Float[Array, " quantiles"]) -> Curves:
    """The shape's part of the levels' scores."""
    return scores - shares(levels)[:, None] * jnp.sum(scores[:SIZE], axis=0)


def draw_curves(
    normals: Float[Array, "3 terms+1"],
    rows: Rows,
    equations: Equations,
    preconditioner: Preconditioner,
    curves: Curves,
    effects: tuple[Effects, ...],
    by_row: RowEffects,
) -> tuple[Curves, tuple[Effects, ...]]:
    """One step of all curves. The effects give up what the curves take over from them."""
    levels, spread, (net, absorbed), regressors, location_prior, shape_prior, spread_share = equations
    scores, mean = compute_once(row_scores(rows, levels, linear_predictors(rows, curves, by_row))), mean_curve(curves)

    location = project(composite(scores, spread), net) - location_prior * mean[:-1]
    location += sum(project(values, each) for each, values in zip(regressors, effects, strict=False))
    shift = _newton(preconditioner.location, location, normals[0, :-1], rows.total / 3)

    own = jnp.column_stack([project(scores, rows.fixed), project(by_row.shift, scores)])
    own = less_share(own / spread - shape_prior * (curves - mean), levels)
    # The levels' errors are correlated, the more so the nearer they lie, and noise that is not would make them cross.
    angle = jnp.log(levels / (1 - levels))[:, None] / 3
    noise = TEMPERATURE**0.5 * (jnp.cos(angle) * normals[1] + jnp.sin(angle) * normals[2])
    change = _newton(preconditioner.shape, own, noise, (rows.total * levels * (1 - levels))[:, None])
    change -= mean_curve(change)
    if effects:
        # The spread effects are meant to average zero. Whatever they do average is a widening of the curves.
        change += jnp.mean(effects[-1]) * (curves - mean)
        fan = SHARES.astype(curves.dtype) * (curves - mean)[:SIZE, 0]
        widening = fan @ change[:SIZE, 0] / (fan @ (curves - mean)[:SIZE, 0])
        shifted = (values - jnp.tensordot(shift, each, 1) for each, values in zip(absorbed, effects[:-1], strict=True))
        effects = (*shifted, effects[-1] - spread_share * widening)
    return (curves + change).at[:, :-1].add(curves[:, -1:] * shift), effects


def _newton(
    inverse_root: Float[Array, "*batch size size"],
    score: Float[Array, "*batch size"],
    normals: Float[Array, "*batch size"],
    information: Float[Array, "*batch 1"],
) -> Float[Array, "*batch size"]:
    """H^-1 score + H^(-1/2) normals."""
    whitened = jnp.sum(inverse_root * score[..., None, :], axis=-1)
    longest = LONGEST_STEP * jnp.sqrt(information) + 2 * score.shape[-1] ** 0.5
    whitened /= jnp.maximum(jnp.linalg.norm(whitened, axis=-1, keepdims=True) / longest, 1)
    return jnp.sum(inverse_root * (GAIN * whitened + (GAIN * (2 - GAIN)) ** 0.5 * normals)[..., None], axis=-2)
