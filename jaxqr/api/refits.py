"""The folds of a cross-validation, each with a refit that has not seen its rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.folds import row_folds, subject_folds
from jaxqr.analysis.inference.clusters import subjects
from jaxqr.api.job import Job
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.columns import label, refuse
from jaxqr.design.new_rows import under_fitted_names, with_lags
from jaxqr.design.observed import observe, take
from jaxqr.design.panel_terms.periods import time_order
from jaxqr.errors import InputError, silenced
from jaxqr.formula.names import require_column
from jaxqr.models.dispatch import Record
from jaxqr.preparation.panel import Prepared, keep_rows
from jaxqr.support.checks import choice, whole
from jaxqr.support.mentions import mention


class HeldRows(NamedTuple):
    """The rows that one fold holds out."""

    is_held: np.ndarray
    """Whether each row of the whole design is among them."""
    rows: Rows
    """Their covariates, coded as the fold's refit codes its own."""
    y: np.ndarray


class Fold(NamedTuple):
    """A refit, and the rows that it is to predict."""

    record: Record
    held: HeldRows


def deal(design: Design, frame: pd.DataFrame, folds: int | str, holdout: str, seed: int) -> np.ndarray:
    """The number of each row's fold. `folds` is how many there are, or the column that names them."""
    if isinstance(folds, str):
        return _named_folds(design, frame, folds, holdout)
    if holdout == "rows":
        return row_folds(design, _fold_count(folds, len(design.y), "rows"), seed)
    if not design.groupings and not design.cluster:
        raise InputError(f"{mention('holdout', 'subjects')} needs a random effect in the formula, or cluster.")
    return subject_folds(design, _fold_count(folds, len(subjects(design).levels), "subjects"), seed)


def _named_folds(design: Design, frame: pd.DataFrame, name: str, holdout: str) -> np.ndarray:
    column = frame[choice("The column of folds", name, map(str, frame.columns))]
    dealt, _ = pd.factorize(column.loc[design.index], sort=True)
    if dealt.min() < 0 or dealt.max() == 0:
        raise InputError(f"The column {name!r} must give every row one of two or more folds.")
    if holdout == "subjects":
        folds_by_subject = pd.Series(dealt).groupby(subjects(design).codes).nunique()
        if folds_by_subject.max() > 1:
            raise InputError(
                f"The column {name!r} splits a subject between folds, against {mention('holdout', 'subjects')}."
            )
    return dealt


def _fold_count(folds: int, available: int, noun: str) -> int:
    count = whole("folds", folds, 2)
    if count > available:
        raise InputError(f"There are only {available} {noun} to deal into {folds} folds. Ask for fewer folds.")
    return count


def dealt_folds(job: Job, prepared: Prepared, dealt: np.ndarray) -> Iterator[Fold]:
    """Refit without each fold of `dealt` in turn. A row that is dealt -1 is neither fitted nor predicted."""
    design = prepared.design
    is_dealt = dealt >= 0
    masks = [dealt == fold for fold in np.unique(dealt[is_dealt])]
    streams = range(len(masks))
    records = job.sample([keep_rows(prepared, is_dealt & ~is_held) for is_held in masks], streams)
    for record, is_held in zip(records, masks, strict=True):
        rows = _as_known_to(design, is_dealt & ~is_held, take(design, is_held))
        yield Fold(record, HeldRows(is_held, rows, design.y[is_held]))


def future_folds(
    job: Job, design: Design, is_scored: np.ndarray, frame: pd.DataFrame, time: str, folds: int, periods: int
) -> Iterator[Fold]:
    """Refit before each of the last `folds` windows of time, each of which has `periods` periods.

    A refit reads a table of the earlier rows alone, so not even a knot or a subject's mean has seen later ones.
    """
    headers = list(map(str, frame.columns))
    column = frame.iloc[:, headers.index(require_column(time, headers, "For time: the table"))]
    times = pd.Series(time_order(column), frame.index)
    fitted_times = times.loc[design.index].to_numpy()
    refuse(column.loc[design.index], np.isnan(fitted_times), "is no time. Every fitted row needs one.")
    distinct_times = np.unique(fitted_times[is_scored])
    if len(distinct_times) <= folds * periods:
        raise InputError(
            f"The fitted rows have {len(distinct_times)} values of {time!r}, too few to predict the last "
            f"{folds * periods}. Ask for fewer folds."
        )

    pasts = []
    futures = []
    for window in distinct_times[-folds * periods :].reshape(folds, periods):
        start = window[0]
        end = window[-1]
        is_held = np.isin(fitted_times, window) & is_scored
        try:
            with silenced():  # The whole table has had its warnings.
                past = job.prepare(frame[times < start])
            is_unscored = past.design.index.isin(design.index[~is_scored])
            past = keep_rows(past, ~is_unscored)
            lagged = with_lags(past.design, frame[times.between(start, end)])
            future = under_fitted_names(past.design, lagged).loc[design.index[is_held]]
            rows = build_rows(past.design, future)
        except InputError as error:
            start_label = label(column[times == start].iloc[0])
            raise error.reworded(f"In the forecast from {time} {start_label}: {error}") from error
        known_rows = _as_known_to(past.design, past.design.weights > 0, rows)
        pasts.append(past)
        futures.append(HeldRows(is_held, known_rows, observe(past.design, future, rows).y))
    records = job.sample(pasts, range(folds))
    return map(Fold, records, futures)


def _as_known_to(design: Design, is_fitted: np.ndarray, rows: Rows) -> Rows:
    """Code as unseen each level that has no fitted row."""
    groupings = []
    for held, whole_table in zip(rows.groupings, design.groupings, strict=True):
        is_known = np.isin(held.codes, whole_table.codes[is_fitted])
        groupings.append(replace(held, codes=np.where(is_known, held.codes, -1)))
    return replace(rows, groupings=tuple(groupings))
