"""Run the second stage: from a first stage's draws to each quantile's curve."""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import compress

import jax
import numpy as np

from jaxqr.errors import SamplingError
from jaxqr.models.joint.curves import curve_draws, flatten_shapes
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
"""Enough to show how a curve moves with the first stage."""


def implied_curves(stage: FirstStage, quantiles: Sequence[float]) -> np.ndarray:
    """(quantiles, replicates, draws, terms + 1), about zero. They mix as those of `estimate` do, and cost far less."""
    response = Regressions(stage, _watched_rows(stage)).solve(quantiles)[0].response
    return _curves(stage, np.zeros_like(response[:, 0]), response)


def estimate(stage: FirstStage) -> JointPosterior:
    """Solve each quantile on some of the draws, then take one Newton step on each of all that have their effects."""
    stage = _for_the_population(stage) if is_weighted_afterwards(stage.design) else stage
    regressions = Regressions(stage)
    solutions, settled = regressions.solve(stage.quantiles)
    count = regressions.count
    positions = np.arange(stage.kept) if stage.has_latents else stage.spaced(count)
    sums, scores = regressions.scores(stage.quantiles, solutions.departure, positions)

    # Without latents the location's mean stands for every draw. With them, the draws that were solved on set the zero.
    coefficients = stage.at(stage.coefficients, positions)
    coefficients = coefficients if stage.has_latents else coefficients.mean(axis=0, keepdims=True)
    origin = sums[:, stage.spaced(count) * stage.has_latents].mean(axis=1, keepdims=True)
    steps = (sums - origin) @ solutions.inverse
    steps += solutions.departure[:, None] + np.column_stack([coefficients, np.ones(len(coefficients))])
    if solutions.leaning is not None:
        parameters = np.hstack([coefficients, flatten_shapes(stage.at(stage.shape, positions))])
        steps += (parameters - parameters[stage.spaced(count)].mean(axis=0)) @ solutions.leaning
    if not np.isfinite(steps).all():
        raise SamplingError("A quantile's regression has no finite solution. Try fewer terms, or another quantile.")
    curves = np.moveaxis(_curves(stage, steps.mean(axis=1), solutions.response), 0, 2)
    return JointPosterior(
        **{each.name: getattr(stage, each.name) for each in fields(stage)},
        curves=coarsened(np.ascontiguousarray(curves), CURVE_STEPS),
        solutions=solutions,
        steps=steps,
        scores=scores,
        unsettled=tuple(compress(stage.quantiles, ~settled)),
    )


def compile_ahead(stage: FirstStage, *, is_sampled: bool = True) -> None:
    """Begin to compile what a fit of this shape runs after its first stage, and when it is printed."""
    design = stage.design
    if stage.settings.max_draws > stage.settings.draws and len(design.y) > _watched_rows(stage):
        Regressions(stage, _watched_rows(stage)).compile_ahead()
    Regressions(stage).compile_ahead()
    if stage.has_latents and is_sampled:
        call_fused.prepare(row_scores, *blank_block(stage))
    elif stage.has_latents:
        call_fused.prepare(row_information, *blank_block(stage, FEW_DRAWS, LONG_BLOCK))
    call_fused.prepare(masses_and_chances, *blank_block(stage))


def _watched_rows(stage: FirstStage) -> int:
    return max(WATCHED_ROWS, ROWS_A_TERM * len(stage.design.terms))


def _curves(stage: FirstStage, means: np.ndarray, responses: np.ndarray) -> np.ndarray:
    pooled = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), (stage.coefficients, stage.shape))
    curves = np.stack([curve_draws(*each, *pooled) for each in zip(means, responses, strict=True)])
    return curves.reshape(len(means), *stage.coefficients.shape[:2], -1)


def _for_the_population(stage: FirstStage) -> FirstStage:
    """Move the draws to where the subjects' sampling weights put the location, with the effects following."""
    working = WorkingModel(Predictive(stage))
    step = working.survey_step()
    moves = [*working.following(step), np.zeros(1)]
    scores = stage.node_scores
    if scores:
        scores = scores._replace(location=scores.location - working.information * working.moved_locations(step))
    return replace(
        stage,
        node_scores=scores,
        coefficients=stage.coefficients + step,
        effect_draws=tuple(
            each + move.astype(each.dtype) for each, move in zip(stage.effect_draws, moves, strict=True)
        ),
        effect_means=tuple(map(np.add, stage.effect_means, moves)),
    )
