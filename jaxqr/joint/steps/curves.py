"""The curves, by Newton steps on the equations of `jaxqr.joint.equations`.

Each step adds noise about as wide as the estimate's sampling error. The scores are steps where counts are large, and
the noise smooths them, as a posterior mean does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.joint.columns import project
from jaxqr.joint.equations import Equations
from jaxqr.joint.grid import SHARES, SIZE, Curves, mean_curve, shares
from jaxqr.joint.row_effects import RowEffects
from jaxqr.joint.rows import ByLevel, Rows
from jaxqr.joint.scores import composite, linear_predictors, row_scores
from jaxqr.linalg.xla import compute_once
from jaxqr.panel.axes import ByRow, ByTerm, Effects, Scalar

GAIN = 0.7
"""Of a Newton step. Less than one, since the curvature is only an estimate."""
TEMPERATURE = 0.25
"""The variance of the shape's noise, over that of its estimate. The draws of the effects supply about as much again."""
LONGEST_STEP = 0.2
"""In spreads, beyond what noise explains. Longer steps can jump to and fro across the solution for ever."""


class Preconditioner(NamedTuple):
    """Inverses of the Cholesky factors of the curvatures H."""

    location: Float[Array, "terms terms"]
    shape: Float[Array, "quantiles terms+1 terms+1"]


def draw_curves(
    normals: Float[Array, "3 terms+1"],
    rows: Rows,
    equations: Equations,
    preconditioner: Preconditioner,
    curves: Curves,
    effects: tuple[Effects, ...],
    by_row: RowEffects,
) -> tuple[Curves, tuple[Effects, ...]]:
    """One step of all curves. The effects give up what the curves take over from them.

    With d the location's step, c(p) the shape's and m the mean curve,

        curve(p) += lambda(p) d + c(p) - mean_grid(c) + mean(b) (curve(p) - m),        alpha -= Kd.
    """
    levels, mean = equations.levels, mean_curve(curves)
    scores, fan = compute_once(row_scores(rows, levels, linear_predictors(rows, curves, by_row))), curves - mean

    location = location_score(equations, scores, effects, mean[:-1])
    shift = _newton(preconditioner.location, location, normals[0, :-1], rows.total / 3)

    shape, information = shape_scores(rows, equations, scores, by_row.shift, fan), rows.total * levels * (1 - levels)
    change = _newton(preconditioner.shape, shape, _shape_noise(normals[1:], levels), information[:, None])
    change -= mean_curve(change)
    if effects:
        *alphas, log_scales = effects
        is_subject = jnp.arange(log_scales.shape[1]) < rows.subjects
        # The spread effects are meant to average zero. Whatever they do average is a widening of the curves.
        # That is multiplicative, and with a handful of subjects it could run away if it were not bounded.
        change += jnp.clip(jnp.sum(log_scales) / rows.subjects * fan, -equations.spread, equations.spread)
        moves = (jnp.tensordot(shift, each, 1) for each in equations.absorption.absorbed)
        alphas = [alpha - move for alpha, move in zip(alphas, moves, strict=True)]
        effects = (
            *alphas,
            log_scales - is_subject * equations.spread_share * jnp.clip(_widening(change, fan), -0.5, 0.5),
        )
    # No sound loading is outside these bounds. A stray one would multiply every step of the location.
    return (curves + change).at[:, :-1].add(jnp.clip(curves[:, -1:], -1, 3) * shift), effects


def location_score(equations: Equations, scores: ByLevel, effects: tuple[Effects, ...], location: ByTerm) -> ByTerm:
    """The left side of the location's equation."""
    from_rows = project(composite(scores, equations.spread), equations.absorption.net)
    regression = sum(project(alpha, each) for each, alpha in zip(equations.regressors, effects[:-1], strict=True))
    return from_rows - equations.location_prior * location + regression


def shape_scores(rows: Rows, equations: Equations, scores: ByLevel, shift: ByRow, fan: Curves) -> Curves:
    """The left sides of the shape's equations. `fan` is the curves less their mean."""
    own = jnp.column_stack([project(scores, rows.fixed), project(shift, scores)])
    own = own / equations.spread - equations.shape_prior * fan
    return own - shares(equations.levels)[:, None] * jnp.sum(own[:SIZE], axis=0)


def _shape_noise(normals: Float[Array, "2 terms+1"], levels: Float[Array, " quantiles"]) -> Curves:
    """Nearby levels get nearly the same noise, as they have nearly the same error. Else it would make them cross."""
    angle = jnp.log(levels / (1 - levels))[:, None] / 3
    return TEMPERATURE**0.5 * (jnp.cos(angle) * normals[0] + jnp.sin(angle) * normals[1])


def _widening(change: Curves, fan: Curves) -> Scalar:
    """By what share a change spreads the grid's intercepts: the slope of its regression on them."""
    weighted = SHARES.astype(fan.dtype) * fan[:SIZE, 0]
    return weighted @ change[:SIZE, 0] / (weighted @ fan[:SIZE, 0])


def _newton(
    inverse_root: Float[Array, "*batch size size"],
    score: Float[Array, "*batch size"],
    normals: Float[Array, "*batch size"],
    information: Float[Array, "*batch 1"],
) -> Float[Array, "*batch size"]:
    """GAIN H^-1 score, cut short if it is too long, and noise that would give the chain a variance of H^-1."""
    whitened = jnp.sum(inverse_root * score[..., None, :], axis=-1)
    longest = LONGEST_STEP * jnp.sqrt(information) + 2 * score.shape[-1] ** 0.5
    whitened /= jnp.maximum(jnp.linalg.norm(whitened, axis=-1, keepdims=True) / longest, 1)
    return jnp.sum(inverse_root * (GAIN * whitened + (GAIN * (2 - GAIN)) ** 0.5 * normals)[..., None], axis=-2)
