"""Correct short-panel bias by the jackknife over rows within subject.

The bias falls as 1/T in the rows of a subject. Leaving out one of F folds raises it by F / (F - 1), so
F b - (F - 1) mean(b without a fold) is free of it. The same sum of the fits' sources of error gives its variance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxqr.analysis.diagnostics.folds import row_folds
from jaxqr.analysis.inference.clusters import enough, robust_units, subjects
from jaxqr.errors import InputError
from jaxqr.models.separate.fitting.record import Correction, Posterior
from jaxqr.models.separate.inference.intervals import SeparateIntervals
from jaxqr.preparation.panel import Prepared, keep_rows
from jaxqr.support.mentions import mention

FEWEST_FOLDS = 3
MOST_FOLDS = 10


def refits(prepared: Prepared, seed: int) -> list[Prepared]:
    """The panel without each fold in turn."""
    design = prepared.design
    if not design.groupings:
        raise InputError("The jackknife corrects a bias that random effects cause, and this model has none.")
    if len(design.clusters) == 2:
        raise InputError(
            f"The jackknife has no two-way intervals. Leave correction out, and use {mention('joint', True)}."
        )
    if not enough(len(robust_units(design).levels), design.plain):
        raise InputError("The jackknife adds noise, and there are too few subjects to measure that. Leave it out.")
    if any(each.steps for each in design.parsed.past_responses):
        raise InputError(
            "The jackknife takes a subject's rows in any order, which a lagged response does not allow. Leave "
            f"correction out, and use {mention('joint', True)}."
        )
    rows_by_subject = np.bincount(subjects(design).codes)
    folds = min(int(np.median(rows_by_subject)), MOST_FOLDS)
    if folds < FEWEST_FOLDS:
        raise InputError(f"The jackknife needs {FEWEST_FOLDS} rows or more from most subjects. Leave correction out.")
    dealt = row_folds(design, folds, seed)
    return [keep_rows(prepared, dealt != fold) for fold in range(folds)]


def corrected(whole: Posterior, parts: Sequence[Posterior]) -> Posterior:
    """The whole fit with its correction."""
    folds = len(parts)
    full = SeparateIntervals(whole)
    partial = [SeparateIntervals(each) for each in parts]
    shift = (folds - 1) * (full.estimates - np.mean([each.estimates for each in partial], axis=0))
    error_sources = []
    for p_index in range(len(whole.quantiles)):
        of_full = _error_sources(full, p_index)
        of_parts = np.mean([_error_sources(each, p_index) for each in partial], axis=0)
        error_sources.append(folds * of_full - (folds - 1) * of_parts)
    return replace(whole, correction=Correction(folds, shift, np.stack(error_sources)))


def _error_sources(intervals: SeparateIntervals, p_index: int) -> np.ndarray:
    sources, _ = intervals.split(p_index)
    return sources
