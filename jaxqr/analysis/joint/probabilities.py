"""A joint fit as a whole distribution: its probabilities, and draws from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.joint.mixing import Mixer, padded_blocks
from jaxqr.analysis.prediction.quantiles import check_countable
from jaxqr.checks import is_number
from jaxqr.design import Rows
from jaxqr.errors import InputError
from jaxqr.joint.mixture import LARGEST, below, jittered_quantiles, log_mass
from jaxqr.runner.compiling import call

MOST_PREDICTIVE_DRAWS = 1000


def cdf(mixer: Mixer, counts: Any, rows: Rows, unseen: str) -> pd.DataFrame:
    """P(Y <= count), with a column for each count."""
    listed = list(counts) if pd.api.types.is_list_like(counts) else [counts]
    if isinstance(counts, Mapping) or not listed or not all(is_number(each) and abs(each) < LARGEST for each in listed):
        raise InputError(f"counts must be one number under 10^18 or a list of them, not {counts!r}.")
    chances = np.empty((len(rows.offset), len(listed)))
    for block in padded_blocks(np.arange(len(chances))):
        mixture = mixer.mixture(rows, block, unseen)
        for column, count in enumerate(listed):
            chances[block, column] = call(below, mixture, np.full(len(block), np.floor(float(count)) + 1)).mean(axis=0)
    return pd.DataFrame(chances, rows.index, pd.Index(listed, name="count"))


def log_scores(mixer: Mixer, counts: np.ndarray, rows: Rows) -> np.ndarray:
    """Each row's log P(Y = its count), with unknown effects integrated out."""
    scores = np.empty(len(counts))
    for block in padded_blocks(np.arange(len(counts))):
        by_draw = call(log_mass, mixer.mixture(rows, block, "population"), counts[block])
        scores[block] = special.logsumexp(by_draw, axis=0) - np.log(len(by_draw))
    return scores


def probability_integrals(mixer: Mixer) -> np.ndarray:
    """(2, rows): P(Y < y) and P(Y <= y) for each fitted row, given its subject's other rows.

    Weighing each draw of the effects by 1 / P(y) takes the row's own part out of them.
    """
    design = mixer.posterior.design
    ends = np.empty((2, len(design.counts)))
    for block in padded_blocks(np.arange(len(design.counts))):
        mixture, counts = mixer.mixture(design, block, "typical"), design.counts[block]
        logs = call(log_mass, mixture, counts)
        weights = special.softmax(-logs * np.minimum(design.weights[block], 1), axis=0)
        lower = np.sum(weights * call(below, mixture, counts), axis=0)
        ends[:, block] = lower, lower + np.sum(weights * np.exp(logs), axis=0)
    return ends


def predictive_draws(mixer: Mixer, rows: Rows, seed: int) -> np.ndarray:
    """(draws, rows). Within a draw, all rows of one new level share its new effects."""
    posterior, random, everyone = mixer.posterior, np.random.default_rng(seed), np.arange(len(rows.offset))
    longer = Mixer(posterior, MOST_PREDICTIVE_DRAWS)
    count = longer.count if rows.groupings else MOST_PREDICTIVE_DRAWS
    parts = [np.zeros((count, len(everyone))) + each for each in longer.known_parts(rows, everyone)]
    owners = [*rows.groupings, *(rows.groupings[posterior.subject_factor] for _ in rows.groupings[:1])]
    for position, (columns, root) in enumerate(
        zip(mixer.unknown_columns(rows, everyone), posterior.mean_roots, strict=True)
    ):
        if columns.any() and (names := owners[position].peers) is not None:
            distinct, peers = np.unique(names, return_inverse=True)
            normals = random.standard_normal((count, len(distinct), len(root)))
            parts[position == len(rows.groupings)] += np.einsum("dne,ne->dn", normals[:, peers], columns @ root)

    shifts, log_spreads = (each.reshape(1, -1) for each in parts)
    levels, counts = random.uniform(2.0**-53, 1, shifts.shape), np.empty(shifts.size)
    for block in padded_blocks(np.arange(shifts.size), (2**12, 2**16)):
        mixture = mixer.at(rows, block % len(everyone), shifts[:, block], log_spreads[:, block])
        counts[block] = call(jittered_quantiles, mixture, levels[:, block])[0]
    # A stray draw from a heavy tail is capped. A row whose whole distribution lies out there is refused.
    check_countable(np.log1p(np.median(counts.reshape(count, -1), axis=0)), rows.index)
    return np.clip(np.ceil(counts - 1), 0, LARGEST / 2).astype(np.int64).reshape(count, -1)
