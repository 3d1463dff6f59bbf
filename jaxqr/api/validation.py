"""Judge a model on rows that it did not see."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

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
from jaxqr.preparation.panel import Prepared
from jaxqr.support.checks import choice, whole
from jaxqr.support.mentions import mention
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

    Examples:
        >>> scores = jaxqr.cross_validate(fit.formula, fit.data, folds=3, holdout="subjects", joint=True)
    """
    is_list = isinstance(formula, list | tuple)
    jobs = _jobs(list(formula) if is_list else [formula], options)
    frame = as_frame(data)
    if not frame.index.is_unique:
        frame = frame.reset_index(drop=True)
    _check_holdout(holdout, time, periods)
    with without_repeats():
        prepared = [job.prepare(frame) for job in jobs]
    shared = _shared_design([each.design for each in prepared])

    def folds_of(job: Job, table: Prepared) -> Iterator[Fold]:
        """One formula's folds. They depend only on the shared rows and the seed, so all formulas get the same."""
        if time is None:
            dealt = pd.Series(deal(shared, frame, folds, holdout, job.settings.seed), shared.index)
            return dealt_folds(job, table, dealt.reindex(table.design.index, fill_value=-1).to_numpy())
        is_scored = table.design.index.isin(shared.index)
        fold_count = whole("folds", folds, 1)
        return future_folds(job, table.design, is_scored, frame, time, fold_count, whole("periods", periods, 1))

    predictions = []
    for job, table in zip(jobs, prepared, strict=True):
        suffix = f" of {job.formula}" if is_list else ""
        predictions.append(_held_out(table.design, shared, folds_of(job, table), suffix))

    by_formula = []
    for job, held_out in zip(jobs, predictions, strict=True):
        scores = _scores(held_out, job.settings.quantiles)
        if is_list:
            scores = scores.assign(**_differences(held_out, predictions[0], job.settings.quantiles))
            scores.insert(0, "formula", job.formula)
        by_formula.append(scores)
    result = pd.concat(by_formula, ignore_index=True)
    warn_of_not_finite(result)
    return result


class HeldOut(NamedTuple):
    """One model's predictions of the shared rows."""

    design: Design
    """The shared rows, with the responses that were predicted. A row that was not predicted has no weight."""
    predicted: np.ndarray
    """The predicted quantiles, (quantiles, rows)."""
    log_scores: np.ndarray | None
    """Each response's log probability or density, if the model has a whole distribution."""


def _jobs(formulas: list[Any], options: dict[str, Any]) -> list[Job]:
    if options.get("correction") is not None:
        raise InputError("The jackknife does not change predictions, so cross_validate has no use for correction.")
    if not formulas:
        raise InputError("The list of formulas is empty.")
    jobs = [Job(each, Options.of(options)) for each in formulas]
    if len(jobs) > 1 and options.get("checkpoint") is not None:
        raise InputError("checkpoint holds the run of one formula. Leave it out to compare several.")
    return jobs


def _check_holdout(holdout: str, time: str | None, periods: int) -> None:
    is_forecast = choice("holdout", holdout, HOLDOUTS) == "future"
    lacks_time = is_forecast and time is None
    has_idle_option = not is_forecast and (time is not None or periods != 1)
    if lacks_time or has_idle_option:
        raise InputError(
            f"{mention('holdout', 'future')} needs time, the column of periods. No other holdout takes time or periods."
        )


def _shared_design(designs: list[Design]) -> Design:
    """The rows that all models use. They are grouped as in the model with the fewest subjects, so no fold leaks."""
    for design in designs:
        _check_scorable(design, designs[0])
    design = min(designs, key=_subject_count)
    is_shared = np.all([design.index.isin(each.index) for each in designs], axis=0)
    most = max(len(each.index) for each in designs)
    if is_shared.sum() == most:
        return design
    if not is_shared.any():
        raise InputError("No row has all the values that these formulas need.")
    warn(f"The formulas use different rows. All are judged on the {is_shared.sum():,} that they share, of {most:,}.")
    return _restricted(design, is_shared)


def _check_scorable(design: Design, first: Design) -> None:
    for mean in design.parsed.means:
        if design.parsed.reads_response(mean.sources):
            raise InputError(
                f"{mean.name} holds the {design.noun}s that would be held out, so it cannot be cross-validated."
            )
    if design.response != first.response:
        raise InputError(
            f"The formulas predict different things, {first.response} and {design.response}, so their scores "
            "cannot be compared. Give them the same left side."
        )


def _subject_count(design: Design) -> float:
    """The number of subjects. A model that has none counts as having more than any other."""
    return len(subjects(design).levels) if design.groupings or design.cluster else np.inf


def _restricted(design: Design, kept: np.ndarray) -> Design:
    """The design of the kept rows. Only the fields that dealing and scoring read are cut down."""
    rows = take(design, kept)
    return replace(
        design,
        index=rows.index,
        fixed=rows.fixed,
        offset=rows.offset,
        groupings=rows.groupings,
        bounds=rows.bounds,
        y=design.y[kept],
        weights=design.weights[kept],
        clusters=tuple(replace(each, codes=each.codes[kept]) for each in design.clusters),
    )


def _held_out(design: Design, shared: Design, folds: Iterable[Fold], suffix: str) -> HeldOut:
    """Gather the folds' predictions. In a warning, `suffix` follows the name of a fold."""
    y = shared.y.copy()
    weights = np.zeros(len(y))
    predicted = None
    log_scores = None
    notes_by_fold = {}
    for number, (record, held) in enumerate(folds, 1):
        analysis = analysis_of(record)
        positions = shared.index.get_indexer(design.index[held.is_held])
        y[positions] = held.y
        weights[positions] = design.weights[held.is_held]

        if predicted is None:  # A row that no fold predicts has no weight, and needs only a finite stand-in.
            predicted = np.tile(y, (len(analysis.quantiles), 1))
        predicted[:, positions] = analysis.predict(held.rows, own_scale(design), "population").to_numpy().T

        fold_scores = analysis.log_scores(held.y, held.rows)
        if fold_scores is not None:
            if log_scores is None:
                log_scores = np.zeros(len(y))
            log_scores[positions] = fold_scores
        notes_by_fold[f"fold {number}{suffix}"] = analysis.sampling_notes
    warn_of_unconverged(notes_by_fold)
    assert predicted is not None
    return HeldOut(replace(shared, y=y, weights=weights), predicted, log_scores)


def _scores(held_out: HeldOut, quantiles: tuple[float, ...]) -> pd.DataFrame:
    table = calibration(held_out.design, quantiles, held_out.predicted)
    if held_out.log_scores is not None:
        table["log_score"] = np.average(held_out.log_scores, weights=held_out.design.weights)
    return table


def _differences(own: HeldOut, first: HeldOut, quantiles: tuple[float, ...]) -> dict[str, Any]:
    """One model's scores less the first's. The errors are paired, since the rows' luck is the same for both."""
    extra_losses = _check_losses(own, quantiles) - _check_losses(first, quantiles)
    differences, errors = np.transpose([mean_with_error(own.design, each) for each in extra_losses])
    columns = {"difference": differences, "difference_se": errors}
    if own.log_scores is not None and first.log_scores is not None:
        difference, error = mean_with_error(own.design, own.log_scores - first.log_scores)
        columns |= {"log_score_difference": difference, "log_score_difference_se": error}
    return columns


def _check_losses(held_out: HeldOut, quantiles: tuple[float, ...]) -> np.ndarray:
    """Each row's check loss, (quantiles, rows)."""
    residuals = held_out.design.y - held_out.predicted
    return np.asarray(check_loss(residuals, np.array(quantiles)[:, None]))
