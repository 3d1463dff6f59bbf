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


class Fold(NamedTuple):
    record: Record
    held: np.ndarray
    """Which of the whole design's rows it predicts."""
    rows: Rows
    y: np.ndarray


def dealt_folds(job: Job, prepared: Prepared, dealt: np.ndarray) -> Iterator[Fold]:
    """A row that is dealt -1 is neither fitted nor predicted."""
    design = prepared.design
    is_dealt = dealt >= 0
    held_out = [dealt == fold for fold in np.unique(dealt[is_dealt])]
    records = job.sample([keep_rows(prepared, is_dealt & ~held) for held in held_out], range(len(held_out)))
    for record, held in zip(records, held_out, strict=True):
        yield Fold(record, held, _as_known_to(design, is_dealt & ~held, take(design, held)), design.y[held])


def _as_known_to(design: Design, is_fitted: np.ndarray, rows: Rows) -> Rows:
    """A level with no fitted row is unknown."""
    groupings = (
        replace(each, codes=np.where(np.isin(each.codes, fitted.codes[is_fitted]), each.codes, -1))
        for each, fitted in zip(rows.groupings, design.groupings, strict=True)
    )
    return replace(rows, groupings=tuple(groupings))


def future_folds(
    job: Job, design: Design, is_scored: np.ndarray, frame: pd.DataFrame, time: str, folds: int, periods: int
) -> Iterator[Fold]:
    """Each is fitted to a table of the earlier rows, so not even a knot or a subject's mean has seen later ones."""
    headers = list(map(str, frame.columns))
    column = frame.iloc[:, headers.index(require_column(time, headers, "For time: the table"))]
    times = pd.Series(time_order(column), frame.index)
    own = times.loc[design.index].to_numpy()
    refuse(column.loc[design.index], np.isnan(own), "is no time. Every fitted row needs one.")
    if len(seen := np.unique(own[is_scored])) <= folds * periods:
        raise InputError(
            f"The fitted rows have {len(seen)} values of {time!r}, too few to predict the last {folds * periods}. "
            "Ask for fewer folds."
        )
    prepared = []
    tests = []
    for values in seen[-folds * periods :].reshape(folds, periods):
        held = np.isin(own, values) & is_scored
        try:
            with silenced():  # The whole table has had its warnings.
                earlier = job.prepare(frame[times < values[0]])
            prepared.append(keep_rows(earlier, ~earlier.design.index.isin(design.index[~is_scored])))
            fold = prepared[-1].design
            window = frame[times.between(values[0], values[-1])]
            later = under_fitted_names(fold, with_lags(fold, window)).loc[design.index[held]]
            rows = build_rows(fold, later)
        except InputError as error:
            raise InputError(
                f"In the forecast from {time} {label(column[times == values[0]].iloc[0])}: {error}"
            ) from error
        tests.append((held, _as_known_to(fold, fold.weights > 0, rows), observe(fold, later, rows).y))
    return (Fold(record, *test) for record, test in zip(job.sample(prepared, range(folds)), tests, strict=True))


def deal(design: Design, frame: pd.DataFrame, folds: int | str, holdout: str, seed: int) -> np.ndarray:
    if isinstance(folds, str):
        column = frame[choice("The column of folds", folds, map(str, frame.columns))]
        dealt = pd.factorize(column.loc[design.index], sort=True)[0]
        if dealt.min() < 0 or dealt.max() == 0:
            raise InputError(f"The column {folds!r} must give every row one of two or more folds.")
        if holdout == "subjects" and pd.Series(dealt).groupby(subjects(design).codes).nunique().max() > 1:
            raise InputError(f'The column {folds!r} splits a subject between folds, against holdout="subjects".')
        return dealt
    if holdout == "subjects" and not (design.groupings or design.cluster):
        raise InputError('holdout="subjects" needs a random effect in the formula, or cluster.')
    units = len(subjects(design).levels) if holdout == "subjects" else len(design.y)
    if whole("folds", folds, 2) > units:
        raise InputError(f"There are only {units} {holdout} to deal into {folds} folds. Ask for fewer folds.")
    return (subject_folds if holdout == "subjects" else row_folds)(design, int(folds), seed)
