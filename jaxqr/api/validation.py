"""Judge a model on rows that it did not see."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.caveats import warn_of_not_finite, warn_of_unconverged
from jaxqr.analysis.diagnostics.calibration import calibration
from jaxqr.analysis.diagnostics.folds import row_folds, subject_folds
from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.prediction.scales import own_scale
from jaxqr.api.job import Job
from jaxqr.api.options import Options
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.columns import label, refuse
from jaxqr.design.new_rows import under_fitted_names, with_lags
from jaxqr.design.observed import observe, take
from jaxqr.design.panel_terms.periods import time_order
from jaxqr.errors import InputError, silenced
from jaxqr.formula.names import require_column
from jaxqr.models.dispatch import Record, analysis_of
from jaxqr.preparation.panel import Prepared, keep_rows
from jaxqr.support.checks import choice, whole
from jaxqr.table import as_frame

HOLDOUTS = ("rows", "subjects", "future")


class Fold(NamedTuple):
    record: Record
    held: np.ndarray
    """Which of the whole design's rows it predicts."""
    rows: Rows
    y: np.ndarray


def cross_validate(
    formula: str,
    data: Any,
    *,
    folds: int | str = 5,
    holdout: str = "rows",
    time: str | None = None,
    periods: int = 1,
    **options: Any,
) -> pd.DataFrame:
    """Held-out check loss and calibration, from one batch of refits with the options of `fit`.

    Scores are in the units of the formula's left side, so compare only models with the same left side and rows.

    Args:
        folds: How many folds, or the name of a column that gives each row's fold.
        holdout: `"rows"` deals each subject's rows into the folds. `"subjects"` holds out whole subjects.
            Either way, a subject with no rows left in the fit is predicted by the population's quantile.
            `"future"` predicts each of the last `folds` periods from a fit to the earlier ones alone.
        time: For `"future"`, the column of numbers or dates whose values are the periods.
        periods: How many periods each of those fits predicts. Lags are taken as observed, so look one step ahead.

    Returns:
        `quantile, check_loss, se, below, at_or_below`. A calibrated model has below <= quantile <= at_or_below.
        A joint fit adds `log_score`, the mean log probability or density of the held-out rows. Higher is better.
    """
    if options.get("correction") is not None:
        raise InputError("The jackknife does not change predictions, so cross_validate has no use for correction.")
    job, frame = Job(formula, Options.of(options)), as_frame(data)
    frame = frame if frame.index.is_unique else frame.reset_index(drop=True)
    if (choice("holdout", holdout, HOLDOUTS) == "future") != (time is not None) or (time is None and periods != 1):
        raise InputError('holdout="future" needs time, the column of periods. No other holdout takes time or periods.')
    prepared = job.prepare(frame)
    design = prepared.design
    if leaky := [each.name for each in design.parsed.means if design.parsed.reads_response(each.sources)]:
        raise InputError(
            f"{leaky[0]} holds the {design.noun}s that would be held out, so it cannot be cross-validated."
        )
    if time is None:
        found = _dealt_folds(job, prepared, _deal(design, frame, folds, holdout, job.settings.seed))
    else:
        found = _future_folds(job, design, frame, time, whole("folds", folds, 1), whole("periods", periods, 1))

    y = design.y.copy()
    weights = np.zeros(len(y))
    notes_by_fold = {}
    predicted, log_scores = np.tile(y, (len(job.settings.quantiles), 1)), np.zeros(len(y))
    for number, (record, held, rows, responses) in enumerate(found, 1):
        analysis, y[held], weights[held] = analysis_of(record), responses, design.weights[held]
        predicted[:, held] = analysis.predict(rows, own_scale(design), "population").to_numpy().T
        if has_scores := (scores := analysis.log_scores(responses, rows)) is not None:
            log_scores[held] = scores
        notes_by_fold[f"fold {number}"] = analysis.sampling_notes
    warn_of_unconverged(notes_by_fold)
    table = calibration(replace(design, y=y, weights=weights), job.settings.quantiles, predicted)
    if has_scores:
        table["log_score"] = np.average(log_scores, weights=weights)
    warn_of_not_finite(table)
    return table


def _dealt_folds(job: Job, prepared: Prepared, dealt: np.ndarray) -> Iterator[Fold]:
    design, held_out = prepared.design, [dealt == fold for fold in np.unique(dealt)]
    records = job.sample([keep_rows(prepared, ~held) for held in held_out], range(len(held_out)))
    for record, held in zip(records, held_out, strict=True):
        rows = take(design, held)
        # A level with no other row is unknown.
        groupings = (
            replace(each, codes=np.where(np.isin(each.codes, fitted.codes[~held]), each.codes, -1))
            for each, fitted in zip(rows.groupings, design.groupings, strict=True)
        )
        yield Fold(record, held, replace(rows, groupings=tuple(groupings)), design.y[held])


def _future_folds(job: Job, design: Design, frame: pd.DataFrame, time: str, folds: int, periods: int) -> Iterator[Fold]:
    """Each is fitted to a table of the earlier rows, so not even a knot or a subject's mean has seen later ones."""
    headers = list(map(str, frame.columns))
    column = frame.iloc[:, headers.index(require_column(time, headers, "For time: the table"))]
    times = pd.Series(time_order(column), frame.index)
    own = times.loc[design.index].to_numpy()
    refuse(column.loc[design.index], np.isnan(own), "is no time. Every fitted row needs one.")
    if len(seen := np.unique(own)) <= folds * periods:
        raise InputError(
            f"The fitted rows have {len(seen)} values of {time!r}, too few to predict the last {folds * periods}. "
            "Ask for fewer folds."
        )
    prepared, tests = [], []
    for values in seen[-folds * periods :].reshape(folds, periods):
        held = np.isin(own, values)
        try:
            with silenced():  # The whole table has had its warnings.
                prepared.append(job.prepare(frame[times < values[0]]))
            fold, window = prepared[-1].design, frame[times.between(values[0], values[-1])]
            later = under_fitted_names(fold, with_lags(fold, window)).loc[design.index[held]]
            rows = build_rows(fold, later)
        except InputError as error:
            raise InputError(
                f"In the forecast from {time} {label(column[times == values[0]].iloc[0])}: {error}"
            ) from error
        tests.append((held, rows, observe(fold, later, rows).y))
    return (Fold(record, *test) for record, test in zip(job.sample(prepared, range(folds)), tests, strict=True))


def _deal(design: Design, frame: pd.DataFrame, folds: int | str, holdout: str, seed: int) -> np.ndarray:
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
