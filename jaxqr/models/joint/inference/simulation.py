"""Responses drawn from a joint fit."""

from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np

from jaxqr.analysis.prediction.forecasts import Simulator
from jaxqr.analysis.prediction.rounding import as_recorded
from jaxqr.analysis.prediction.scales import within_bounds
from jaxqr.design import Rows
from jaxqr.design.observed import Observed, map_covariates
from jaxqr.models.joint.fitting.record import FirstStage
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.histories import conditioned
from jaxqr.models.joint.inference.predictive import DRAWS, Predictive
from jaxqr.models.joint.mixture import LARGEST, drawn_responses
from jaxqr.runner.calls import call_fused

PREDICTIVE_DRAWS = 1000


def simulator(
    stage: FirstStage, positions: np.ndarray, rows: Rows, seed: int, given: Observed | None = None
) -> Simulator:
    """Within a draw, all rows of one new level share its new effects."""
    random = np.random.default_rng(seed)
    design = stage.design
    parts = []
    names = [np.unique([] if each.peers is None else each.peers[each.codes < 0]) for each in rows.groupings]
    for part in padded_blocks(np.arange(len(positions)), DRAWS):
        predictive = conditioned(Predictive(stage, positions[part]), given)
        uniforms = [random.random((DRAWS, len(each))) for each in names]
        parts.append((part, predictive, predictive.with_newcomers(uniforms, random) if any(map(len, names)) else None))

    def draw(some: Rows) -> np.ndarray:
        some, drawn = _numbered(some, names, parts[0][1]), np.empty((len(positions), len(some.index)))
        for part, predictive, effects in parts:
            own = _of_draws(some, part)
            for block in padded_blocks(np.arange(len(some.index))):
                mixture = predictive.at(own, block, *predictive.by_row(own, block, effects))
                drawn[part[:, None], block] = call_fused(
                    drawn_responses, mixture, random.uniform(2.0**-53, 1, (DRAWS, len(block)))
                )
        if design.is_measured:
            return within_bounds(as_recorded(design, design.scaling.restore(drawn, some.offset)), some)
        return (
            within_bounds(drawn, some).clip(0, LARGEST / 2).astype(np.int64)
        )  # A stray draw from a heavy tail is capped.

    return Simulator(len(positions), draw, stage.to_user @ stage.coefficients.mean(axis=(0, 1)))


def at_the_mean(stage: FirstStage) -> FirstStage:
    """With the posterior's mean coefficients and shape in every draw. The effects keep their draws."""

    def mean(draws: np.ndarray) -> np.ndarray:
        return np.broadcast_to(draws.mean(axis=(0, 1)), draws.shape)

    return replace(stage, coefficients=mean(stage.coefficients), shape=jax.tree.map(mean, stage.shape))


def _numbered(rows: Rows, names: Iterable[np.ndarray], predictive: Predictive) -> Rows:
    """With the new levels after the known ones."""
    groupings = (
        replace(each, codes=np.where(each.codes < 0, known.shape[-1] + np.searchsorted(own, each.peers), each.codes))
        if each.peers is not None
        else each
        for each, own, known in zip(rows.groupings, names, predictive.effects, strict=False)
    )
    return Rows(rows.index, rows.fixed, rows.offset, tuple(groupings), bounds=rows.bounds)


def _of_draws(rows: Rows, part: np.ndarray) -> Rows:
    return rows if rows.offset.ndim == 1 else map_covariates(rows, lambda each: each[part])
