"""A joint fit as a whole distribution: its probabilities."""

import numpy as np
from scipy import special

from jaxqr.analysis.prediction.rounding import cell_tops
from jaxqr.design import Design, Rows
from jaxqr.design.scaling import FARTHEST, Responses
from jaxqr.models.joint.fitting.record import FirstStage
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.predictive import DRAWS, Predictive, with_responses
from jaxqr.models.joint.mixture import chances, log_masses, masses_and_chances
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads


def cdf(predictive: Predictive, values: np.ndarray, rows: Rows, unseen: str) -> np.ndarray:
    """The chances P(Y <= value), (rows, values)."""
    scaling = predictive.stage.design.scaling
    found = np.empty((len(rows.offset), len(values)))
    tops = cell_tops(predictive.stage.design, values)
    for block in padded_blocks(np.arange(len(found))):
        mixture = predictive.mixture(rows, block, unseen)
        for column, value in enumerate(tops):
            y = scaling.standardise(np.full(len(block), value), rows.offset[block])
            if scaling.is_measured:
                y = y.clip(-FARTHEST, FARTHEST)
            found[block, column] = call_fused(chances, mixture, y).mean(axis=0, dtype=float)
    found[:, tops == -np.inf] = 0
    found[:, tops == np.inf] = 1
    if rows.bounds is not None:
        lower, upper = rows.bounds[..., None]
        found[values >= upper] = 1
        found[values < lower] = 0
    return found


def log_scores(predictive: Predictive, y: np.ndarray, rows: Rows) -> np.ndarray:
    """Each row's log probability or density of its response, with unknown effects integrated out."""
    design = predictive.stage.design
    scores = np.empty(len(y))
    responses = design.responses_of(y, rows)
    for block in padded_blocks(np.arange(len(y))):
        mixture = predictive.mixture(rows, block, "population")
        by_draw = call_fused(log_masses, *with_responses(mixture, responses.take(block)))
        scores[block] = special.logsumexp(by_draw, axis=0) - np.log(len(by_draw))
    return scores - log_widths(design, responses)


def log_widths(design: Design, responses: Responses) -> np.ndarray:
    """What to take off the log probability of a measurement's cell, for its density in the response's own units."""
    if responses.resolution is None:
        return np.zeros(())
    logs = np.log(design.scaling.unit * responses.resolution)
    return logs if responses.censoring is None else np.where(responses.censoring == 0, logs, 0)


def probability_integrals(predictive: Predictive, chosen: np.ndarray) -> np.ndarray:
    """P(Y < y) and P(Y <= y) for the chosen fitted rows, given all other rows: (2, rows).

    Weighing each draw by 1 / P(y) takes the row's own part out of it.
    """
    design = predictive.stage.design
    ends = np.empty((2, len(design.y)))

    def fill(block: np.ndarray) -> None:
        logs, at_most = call_fused(masses_and_chances, *predictive.observed(block))
        weights = special.softmax(-logs * np.minimum(predictive.stage.weights[block], 1), axis=0)
        can_be_less = design.is_measured | (design.y[block] > 0)
        under = (at_most - np.exp(logs)) * can_be_less
        ends[:, block] = [np.sum(weights * each, axis=0) for each in (under, at_most)]

    in_threads(fill, padded_blocks(chosen))
    return np.sort(ends[:, chosen].clip(0, 1), axis=0)


def new_probability_integrals(predictive: Predictive, y: np.ndarray, rows: Rows) -> np.ndarray:
    """P(Y < y) and P(Y <= y) of rows that the fit has not seen, with unknown effects integrated out: (2, rows)."""
    responses = predictive.stage.design.responses_of(y, rows)
    ends = np.empty((2, len(y)))

    def fill(block: np.ndarray) -> None:
        mixture = predictive.mixture(rows, block, "population")
        logs, at_most = call_fused(masses_and_chances, *with_responses(mixture, responses.take(block)))
        ends[:, block] = [each.mean(axis=0, dtype=float) for each in (at_most - np.exp(logs), at_most)]

    in_threads(fill, padded_blocks(np.arange(len(y))))
    return ends.clip(0, 1)


def log_likelihood(stage: FirstStage, positions: np.ndarray) -> np.ndarray:
    """Each fitted row's log-likelihood given its effects, times its weight: (draws, rows)."""
    design = stage.design
    logs = np.empty((len(positions), len(design.y)))
    for draws in padded_blocks(np.arange(len(positions)), DRAWS):
        predictive = Predictive(stage, positions[draws])
        for block in padded_blocks(np.arange(len(design.y))):
            logs[draws[:, None], block] = call_fused(log_masses, *predictive.observed(block))
    return (logs - log_widths(design, design.responses)) * stage.weights
