"""Responses drawn from a joint fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxqr.analysis.prediction.forecasts import Simulator
from jaxqr.analysis.prediction.rounding import as_recorded
from jaxqr.analysis.prediction.scales import within_bounds
from jaxqr.design import Rows
from jaxqr.design.observed import Observed, map_covariates
from jaxqr.models.joint.fitting.record import FirstStage
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.histories.conditioning import conditioned
from jaxqr.models.joint.inference.predictive import DRAWS, Effects, Predictive
from jaxqr.models.joint.mixture import LARGEST, drawn_responses
from jaxqr.runner.calls import call_fused

PREDICTIVE_DRAWS = 1000


class _Batch(NamedTuple):
    """As many of the draws as one mixture takes."""

    draws: np.ndarray
    """Their places among all that are simulated from."""
    predictive: Predictive
    effects: Effects | None
    """The effects with those of the new levels, if there are any."""


def simulator(
    stage: FirstStage, positions: np.ndarray, rows: Rows, seed: int, given: Observed | None = None
) -> Simulator:
    """Simulate from the draws at these `positions`. Within a draw, all rows of one new level share its new effects."""
    random = np.random.default_rng(seed)
    design = stage.design
    new_levels = [np.unique([] if each.peers is None else each.peers[each.codes < 0]) for each in rows.groupings]
    batches = []
    for draws in padded_blocks(np.arange(len(positions)), DRAWS):
        predictive = conditioned(Predictive(stage, positions[draws]), given)
        effects = None
        if any(len(each) for each in new_levels):
            effects = predictive.with_newcomers([random.random((DRAWS, len(each))) for each in new_levels], random)
        batches.append(_Batch(draws, predictive, effects))

    def draw(some: Rows) -> np.ndarray:
        some = _numbered(some, new_levels, batches[0].predictive)
        drawn = np.empty((len(positions), len(some.index)))
        for draws, predictive, effects in batches:
            own = _in_draws(some, draws)
            for block in padded_blocks(np.arange(len(some.index))):
                mixture = predictive.at(own, block, *predictive.by_row(own, block, effects))
                uniforms = random.uniform(2.0**-53, 1, (DRAWS, len(block)))
                drawn[draws[:, None], block] = call_fused(drawn_responses, mixture, uniforms)
        if design.is_measured:
            return within_bounds(as_recorded(design, design.scaling.restore(drawn, some.offset)), some)
        # A stray draw from a heavy tail is capped.
        return within_bounds(drawn, some).clip(0, LARGEST / 2).astype(np.int64)

    return Simulator(len(positions), draw, stage.to_user @ stage.coefficients.mean(axis=(0, 1)))


def at_the_mean(stage: FirstStage) -> FirstStage:
    """The first stage with its mean coefficients and shape in every draw. The effects keep their draws."""

    def mean(draws: np.ndarray) -> np.ndarray:
        return np.broadcast_to(draws.mean(axis=(0, 1)), draws.shape)

    return replace(stage, coefficients=mean(stage.coefficients), shape=jax.tree.map(mean, stage.shape))


def _numbered(rows: Rows, new_levels: Sequence[np.ndarray], predictive: Predictive) -> Rows:
    """Give each factor's new levels the codes that follow those of its known ones."""
    groupings = []
    for at, grouping in enumerate(rows.groupings):
        if grouping.peers is not None:
            known = predictive.effects[at].shape[-1]
            new_codes = known + np.searchsorted(new_levels[at], grouping.peers)
            grouping = replace(grouping, codes=np.where(grouping.codes < 0, new_codes, grouping.codes))
        groupings.append(grouping)
    return Rows(rows.index, rows.fixed, rows.offset, tuple(groupings), bounds=rows.bounds)


def _in_draws(rows: Rows, draws: np.ndarray) -> Rows:
    """The rows as these draws have them, if their covariates differ from draw to draw."""
    return rows if rows.offset.ndim == 1 else map_covariates(rows, lambda each: each[draws])
