"""Judge a model on rows that it did not see."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxqr.analysis.caveats import warn_of_not_finite, warn_of_unconverged
from jaxqr.analysis.diagnostics.calibration import calibration, mean_with_error
from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.prediction.scales import own_scale
from jaxqr.api.job import Job
from jaxqr.api.options import Options
from jaxqr.api.refits import Fold, deal, dealt_folds, future_folds
from jaxqr.design import Design
from jaxqr.design.observed import take
from jaxqr.errors import InputError, warn, without_repeats
from jaxqr.mcmc.loss import check_loss
from jaxqr.models.dispatch import analysis_of
from jaxqr.support.checks import choice, whole
from jaxqr.table import as_frame

HOLDOUTS = ("rows", "subjects", "future")


def cross_validate(
    formula: str | Sequence[str],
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
        formula: One, or several to compare on the same folds. Those use only the rows that all of them can.
        folds: How many folds, or the name of a column that gives each row's fold.
        holdout: `"rows"` deals each subject's rows into the folds. `"subjects"` holds out whole subjects.
            Either way, a subject with no rows left in the fit is predicted by the population's quantile.
            `"future"` predicts each of the last `folds` periods from a fit to the earlier ones alone.
        time: For `"future"`, the column of numbers or dates whose values are the periods.
        periods: How many periods each of those fits predicts. Lags are taken as observed, so look one step ahead.

    Returns:
        `quantile, check_loss, se, below, at_or_below`. A calibrated model has below <= quantile <= at_or_below.
        A joint fit adds `log_score`, the mean log probability or density of the held-out rows. Higher is better.
        A list of formulas adds `formula` in front, and `difference` and `difference_se`: each one's check loss less the
        first's, with the paired error. The log scores' are `log_score_difference` and `log_score_difference_se`.
    """
    if options.get("correction") is not None:
        raise InputError("The jackknife does not change predictions, so cross_validate has no use for correction.")
    is_list = isinstance(formula, list | tuple)
    if is_list and not formula:
        raise InputError("The list of formulas is empty.")
    jobs = [Job(each, Options.of(options)) for each in (formula if is_list else [cast(str, formula)])]
    if len(jobs) > 1 and options.get("checkpoint") is not None:
        raise InputError("checkpoint holds the run of one formula. Leave it out to compare several.")
    frame = as_frame(data)
    frame = frame if frame.index.is_unique else frame.reset_index(drop=True)
    if (choice("holdout", holdout, HOLDOUTS) == "future") != (time is not None) or (time is None and periods != 1):
        raise InputError('holdout="future" needs time, the column of periods. No other holdout takes time or periods.')
    with without_repeats():
        prepared = [job.prepare(frame) for job in jobs]
    shared = _shared_design([each.design for each in prepared])

    if time is None:
        dealt = pd.Series(deal(shared, frame, folds, holdout, jobs[0].settings.seed), shared.index)
    scored = []
    for job, own in zip(jobs, prepared, strict=True):
        if time is None:
            found = dealt_folds(job, own, dealt.reindex(own.design.index, fill_value=-1).to_numpy())
        else:
            is_scored = own.design.index.isin(shared.index)
            found = future_folds(
                job, own.design, is_scored, frame, time, whole("folds", folds, 1), whole("periods", periods, 1)
            )
        scored.append(_held_out(own.design, shared, found, f" of {job.formula}" if is_list else ""))

    quantiles = jobs[0].settings.quantiles
    tables = [_scores(each, quantiles) for each in scored]
    if is_list:
        tables = [
            table.assign(**_differences(each, scored[0], quantiles)) for table, each in zip(tables, scored, strict=True)
        ]
        for table, job in zip(tables, jobs, strict=True):
            table.insert(0, "formula", job.formula)
    table = pd.concat(tables, ignore_index=True)
    warn_of_not_finite(table)
    return table


class HeldOut(NamedTuple):
    """One model's predictions of the shared rows."""

    design: Design
    """With the responses that were predicted, and no weight on the other rows."""
    predicted: np.ndarray
    """(quantiles, rows)."""
    log_scores: np.ndarray | None


def _shared_design(designs: list[Design]) -> Design:
    """The rows that all models use, as the one with the widest subjects has them, so that no fold leaks."""
    for design in designs:
        if leaky := [each.name for each in design.parsed.means if design.parsed.reads_response(each.sources)]:
            raise InputError(
                f"{leaky[0]} holds the {design.noun}s that would be held out, so it cannot be cross-validated."
            )
        if design.response != designs[0].response:
            raise InputError(
                f"The formulas predict different things, {designs[0].response} and {design.response}, so their scores "
                "cannot be compared. Give them the same left side."
            )
    design = min(designs, key=lambda each: len(subjects(each).levels) if each.groupings or each.cluster else np.inf)
    is_shared = np.all([design.index.isin(each.index) for each in designs], axis=0)
    most = max(len(each.index) for each in designs)
    if is_shared.sum() == most:
        return design
    if not is_shared.any():
        raise InputError("No row has all the values that these formulas need.")
    warn(f"The formulas use different rows. All are judged on the {is_shared.sum():,} that they share, of {most:,}.")
    return _restricted(design, is_shared)


def _restricted(design: Design, kept: np.ndarray) -> Design:
    """Only as far as dealing and scoring need: its rows, responses, weights and units."""
    rows = take(design, kept)
    clusters = tuple(replace(each, codes=each.codes[kept]) for each in design.clusters)
    by_row = {name: getattr(rows, name) for name in ("index", "fixed", "offset", "groupings", "bounds")}
    return replace(design, **by_row, y=design.y[kept], weights=design.weights[kept], clusters=clusters)


def _held_out(design: Design, shared: Design, folds: Iterable[Fold], name: str) -> HeldOut:
    """`name` follows a fold's in a warning."""
    y = shared.y.copy()
    weights = np.zeros(len(y))
    log_scores = np.zeros(len(y))
    predicted = None
    notes_by_fold = {}
    for number, (record, held, rows, responses) in enumerate(folds, 1):
        analysis = analysis_of(record)
        places = shared.index.get_indexer(design.index[held])
        y[places] = responses
        weights[places] = design.weights[held]
        predicted = np.tile(y, (len(analysis.quantiles), 1)) if predicted is None else predicted
        predicted[:, places] = analysis.predict(rows, own_scale(design), "population").to_numpy().T
        if has_scores := (scores := analysis.log_scores(responses, rows)) is not None:
            log_scores[places] = scores
        notes_by_fold[f"fold {number}{name}"] = analysis.sampling_notes
    warn_of_unconverged(notes_by_fold)
    assert predicted is not None
    return HeldOut(replace(shared, y=y, weights=weights), predicted, log_scores if has_scores else None)


def _scores(held_out: HeldOut, quantiles: tuple[float, ...]) -> pd.DataFrame:
    table = calibration(held_out.design, quantiles, held_out.predicted)
    if held_out.log_scores is not None:
        table["log_score"] = np.average(held_out.log_scores, weights=held_out.design.weights)
    return table


def _differences(own: HeldOut, first: HeldOut, quantiles: tuple[float, ...]) -> dict[str, Any]:
    """The rows' luck is the same for both models, so it cancels from the error of their difference."""
    levels = np.array(quantiles)[:, None]
    losses, first_losses = (np.asarray(check_loss(each.design.y - each.predicted, levels)) for each in (own, first))
    differences, errors = np.transpose([mean_with_error(own.design, each) for each in losses - first_losses])
    columns = {"difference": differences, "difference_se": errors}
    if own.log_scores is not None and first.log_scores is not None:
        difference, error = mean_with_error(own.design, own.log_scores - first.log_scores)
        columns |= {"log_score_difference": difference, "log_score_difference_se": error}
    return columns
