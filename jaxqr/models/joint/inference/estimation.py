"""Run the second stage: from a first stage's draws to each quantile's curve. See docs/method/joint-model.md.

A *curve* is a quantile's standardised coefficients and then its loading: (gamma + d, 1 + delta). gamma is the first
stage's. The *departure* (d, delta) minimises the check loss, averaged over the draws of the first stage.

1. A search finds the departure on a few evenly spaced draws. `jaxqr.models.joint.curves` has the loss and the search.
2. From there, one Newton step gives the curve that each single draw would lead to: its *Newton curve*. Their mean
   is the estimate, and the sandwich reads from them how the curve moves with the first stage.
3. The draws that a user sees are not those curves. They follow the quantile of each draw's own law, which is the curve
   that the first stage *implies*, and are centred on the estimate. So they show only the first stage's uncertainty.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import compress

import numpy as np

from jaxqr.errors import SamplingError
from jaxqr.models.joint.curves import Solution, curve_draws, flatten_shapes
from jaxqr.models.joint.fitting.digits import CURVE_STEPS, coarsened
from jaxqr.models.joint.fitting.preparation import is_weighted_afterwards
from jaxqr.models.joint.fitting.record import FirstStage, JointPosterior
from jaxqr.models.joint.inference.predictive import Predictive, blank_block
from jaxqr.models.joint.inference.regression import Regressions
from jaxqr.models.joint.inference.working import FEW_DRAWS, LONG_BLOCK, WorkingModel
from jaxqr.models.joint.mixture import masses_and_chances, row_information, row_scores
from jaxqr.runner.calls import call_fused

WATCHED_ROWS = 4000
ROWS_A_TERM = 200
"""So many rows, in all and for each term, are enough to show how a curve moves with the first stage."""


def estimate(stage: FirstStage) -> JointPosterior:
    """Add the second stage to the first."""
    if is_weighted_afterwards(stage.design):
        stage = _for_the_population(stage)
    regressions = Regressions(stage)
    solutions, is_settled = regressions.solve(stage.quantiles)

    positions = np.arange(stage.kept) if stage.has_latents else regressions.solved_on
    scores = regressions.scores(stage.quantiles, solutions.departure, positions)
    newton_curves = _newton_curves(stage, solutions, scores.by_draw, positions, regressions.solved_on)
    if not np.isfinite(newton_curves).all():
        raise SamplingError("A quantile's regression has no finite solution. Try fewer terms, or another quantile.")

    curves = _implied_draws(stage, centres=newton_curves.mean(axis=1), shape_slopes=solutions.shape_slopes)
    curves = np.ascontiguousarray(np.moveaxis(curves, 0, 2))
    return JointPosterior(
        **{each.name: getattr(stage, each.name) for each in fields(stage)},
        curves=coarsened(curves, CURVE_STEPS),
        solutions=solutions,
        newton_curves=newton_curves,
        scores=scores.by_row,
        unsettled=tuple(compress(stage.quantiles, ~is_settled)),
    )


def implied_curves(stage: FirstStage, quantiles: Sequence[float]) -> np.ndarray:
    """The curves' draws, centred on zero, to judge a chain by. They mix as those of `estimate` do, and cost less."""
    solutions, _ = Regressions(stage, _watched_rows(stage)).solve(quantiles)
    shape_slopes = solutions.shape_slopes
    return _implied_draws(stage, np.zeros_like(shape_slopes[:, 0]), shape_slopes)


def compile_ahead(stage: FirstStage, *, is_sampled: bool = True) -> None:
    """Begin to compile what a fit of this shape runs after its first stage, and when it is printed."""
    is_watched = stage.settings.max_draws > stage.settings.draws
    if is_watched and len(stage.design.y) > _watched_rows(stage):
        Regressions(stage, _watched_rows(stage)).compile_ahead()
    Regressions(stage).compile_ahead()
    if stage.has_latents and is_sampled:
        call_fused.prepare(row_scores, *blank_block(stage))
    elif stage.has_latents:
        call_fused.prepare(row_information, *blank_block(stage, FEW_DRAWS, LONG_BLOCK))
    call_fused.prepare(masses_and_chances, *blank_block(stage))


def _newton_curves(
    stage: FirstStage, solutions: Solution, scores: np.ndarray, positions: np.ndarray, solved_on: np.ndarray
) -> np.ndarray:
    """The curve that each draw at these `positions` leads to, (quantiles, draws, terms + 1).

    `scores` are those draws' summed scores at the solutions, which the search found on the draws `solved_on`.
    """
    gamma = stage.at(stage.coefficients, positions)
    if stage.has_latents:
        # At the solution, the mean score of the draws that were solved on equals the prior's pull. So taking it off
        # leaves each draw's score net of the prior.
        of_prior = scores[:, solved_on].mean(axis=1, keepdims=True)
    else:
        # This is plain quantile regression. The mean of gamma stands for every draw, so all have the same scores.
        gamma = gamma.mean(axis=0, keepdims=True)
        of_prior = scores[:, :1]
    location_curves = np.column_stack([gamma, np.ones(len(gamma))])
    newton_curves = (scores - of_prior) @ solutions.inverse
    newton_curves += solutions.departure[:, None] + location_curves
    if solutions.centre_slopes is not None:  # The centre of the leaning columns' prior moves with the draw too.
        parameters = np.hstack([gamma, flatten_shapes(stage.at(stage.shape, positions))])
        newton_curves += (parameters - parameters[solved_on].mean(axis=0)) @ solutions.centre_slopes
    return newton_curves


def _implied_draws(stage: FirstStage, centres: np.ndarray, shape_slopes: np.ndarray) -> np.ndarray:
    """Each curve as it moves with gamma and the shape, about its centre: (quantiles, replicates, draws, terms + 1)."""
    gamma = stage.pooled(stage.coefficients)
    shape = stage.pooled(stage.shape)
    curves = [curve_draws(centre, slopes, gamma, shape) for centre, slopes in zip(centres, shape_slopes, strict=True)]
    replicates, draws, _ = stage.coefficients.shape
    return np.stack(curves).reshape(len(curves), replicates, draws, -1)


def _watched_rows(stage: FirstStage) -> int:
    return max(WATCHED_ROWS, ROWS_A_TERM * len(stage.design.terms))


def _for_the_population(stage: FirstStage) -> FirstStage:
    """Move the draws of gamma to where the subjects' sampling weights put it, with the effects following."""
    working = WorkingModel(Predictive(stage))
    step = working.survey_step()
    moves = [*working.moved_effects(step), np.zeros(1)]  # The spread effects stay where they are.
    effect_draws = [each + move.astype(each.dtype) for each, move in zip(stage.effect_draws, moves, strict=True)]
    effect_means = [each + move for each, move in zip(stage.effect_means, moves, strict=True)]
    scores = stage.node_scores
    if scores:
        scores = scores._replace(location=scores.location - working.information * working.moved_locations(step))
    return replace(
        stage,
        coefficients=stage.coefficients + step,
        effect_draws=tuple(effect_draws),
        effect_means=tuple(effect_means),
        node_scores=scores,
    )
