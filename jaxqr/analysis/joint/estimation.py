"""Run the second stage: from a first stage's draws to each level's curve."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr.analysis.diagnostics.wording import marked_levels
from jaxqr.analysis.joint.mixing import Mixer, padded_blocks
from jaxqr.analysis.joint.working import WorkingModel
from jaxqr.errors import SamplingError, warn
from jaxqr.joint.curves import Imputed, Regression, curve_draws, solve_level, sum_scores
from jaxqr.panel.tiling import padded_size
from jaxqr.posterior.joint_record import FirstStage, JointPosterior
from jaxqr.preparation.joint import is_weighted_afterwards
from jaxqr.preparation.panel import canonical_order
from jaxqr.runner.compiling import call

MOST_VALUES = 2**23
"""Draws times rows that are held at once."""
SOLVED_DRAWS = (250, 125, 50, 25)
"""The search takes the most that fit. A few sizes, so that few programs compile."""


class _Solved(NamedTuple):
    """Some levels' solutions on some of the draws, with the rows in `order`."""

    order: np.ndarray
    rows: Regression
    draws: int
    solutions: Any
    settled: np.ndarray


def implied_curves(stage: FirstStage, levels: Sequence[float]) -> np.ndarray:
    """(levels, replicates, draws, terms + 1), about zero. They mix as those of `estimate` do, and cost half as much."""
    response = _solve(stage, levels).solutions.response
    return _curves(stage, np.zeros_like(response[:, 0]), response)


def estimate(stage: FirstStage) -> JointPosterior:
    """Solve each level on some of the draws, and then take one Newton step on each of all that have their effects."""
    stage = _for_the_population(stage) if is_weighted_afterwards(stage.design) else stage
    design, levels = stage.design, np.array(stage.quantiles)
    order, rows, count, solutions, settled = _solve(stage, stage.quantiles)
    if where := marked_levels(stage.quantiles, ~settled):
        warn(f"The search for the coefficients did not settle at {where}. Try fewer terms, or a less extreme level.")
    positions = np.arange(stage.kept) if design.groupings else stage.spaced(count)
    sums = np.empty((len(levels), len(positions), len(design.terms) + 1))
    scores = np.zeros((len(levels), 2, len(order)))
    for first, block in zip(range(0, len(positions), count), padded_blocks(positions, count), strict=True):
        draws, size = _imputed(stage, block, order), min(count, len(positions) - first)
        shares = ((np.arange(count) < size) / len(positions)).astype(np.float32)
        for at, level in enumerate(levels):
            by_draw, by_row = call(sum_scores, level, solutions.departure[at], rows, draws, shares)
            sums[at, first : first + size], scores[at] = by_draw[:size], scores[at] + by_row

    # Without effects the location's mean stands for every draw. With them, the draws that were solved on set the zero.
    coefficients = stage.at(stage.coefficients, positions)
    coefficients = coefficients if design.groupings else coefficients.mean(axis=0, keepdims=True)
    origin = sums[:, stage.spaced(count) * bool(design.groupings)].mean(axis=1, keepdims=True)
    steps = (sums - origin) @ solutions.inverse
    steps += solutions.departure[:, None] + np.column_stack([coefficients, np.ones(len(coefficients))])
    if not np.isfinite(steps).all():
        raise SamplingError("A level's quantile regression has no finite solution. Try fewer terms, or another level.")
    back = np.argsort(order[: len(design.counts)])
    return JointPosterior(
        **{each.name: getattr(stage, each.name) for each in fields(stage)},
        curves=np.moveaxis(_curves(stage, steps.mean(axis=1), solutions.response), 0, 2).copy(),
        solutions=solutions._replace(densities=solutions.densities[..., back]),
        steps=steps,
        scores=scores[..., back],
    )


def _solve(stage: FirstStage, levels: Sequence[float]) -> _Solved:
    order = np.resize(canonical_order(stage.design), padded_size(len(stage.design.counts)))
    count = next((each for each in SOLVED_DRAWS if each * len(order) <= MOST_VALUES), SOLVED_DRAWS[-1])
    rows, draws = _regression(stage, order), _imputed(stage, stage.spaced(count), order)
    found = [call(solve_level, level, rows, draws) for level in np.array(levels)]
    return _Solved(order, rows, count, *jax.tree.map(lambda *each: np.stack(each), *found))


def _imputed(stage: FirstStage, positions: np.ndarray, order: np.ndarray) -> Imputed:
    mixer = Mixer(stage, positions)
    return Imputed(*mixer.draws[:2], *(mixer.by_row(stage.design, order) if stage.design.groupings else (None, None)))


def _curves(stage: FirstStage, means: np.ndarray, responses: np.ndarray) -> np.ndarray:
    pooled = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), (stage.coefficients, stage.shape))
    curves = np.stack([curve_draws(*each, *pooled) for each in zip(means, responses, strict=True)])
    return curves.reshape(len(means), *stage.coefficients.shape[:2], -1)


def _regression(stage: FirstStage, order: np.ndarray) -> Regression:
    design = stage.design
    fixed, is_real = (design.fixed[order] @ stage.basis.fixed).T, np.arange(len(order)) < len(design.counts)
    arrays = (
        design.counts[order],
        design.offset[order],
        design.weights[order] * is_real,
        fixed,
        fixed[stage.model.shaping, :],
    )
    precision = stage.model.coefficient_precision(np.arange(len(fixed)) > 0)
    return Regression._make([*(np.ascontiguousarray(each, np.float32) for each in arrays), stage.centre, precision])


def _for_the_population(stage: FirstStage) -> FirstStage:
    """Move the draws to where the subjects' sampling weights put the location, with the effects following."""
    working = WorkingModel(Mixer(stage))
    step = working.survey_step()
    moves = [*working.following(step), np.zeros(1)]
    return replace(
        stage,
        coefficients=stage.coefficients + step,
        effect_draws=tuple(
            each + move.astype(each.dtype) for each, move in zip(stage.effect_draws, moves, strict=True)
        ),
        effect_means=tuple(map(np.add, stage.effect_means, moves)),
    )
