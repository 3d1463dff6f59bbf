"""Fit one table or many, or open a saved fit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from jaxqr.analysis.caveats import warn_of_unconverged
from jaxqr.api.job import Job
from jaxqr.api.options import Options, as_keywords
from jaxqr.api.result import Fit, view_of
from jaxqr.errors import InputError, silenced, warn
from jaxqr.models.dispatch import load_record
from jaxqr.models.joint.fitting.record import EarlierFit, JointPosterior
from jaxqr.models.joint.inference.notes import EARLIER_FIT
from jaxqr.preparation.panel import Prepared
from jaxqr.support.files import PathLike


@as_keywords(Options)
def fit(formula: str, data: Any, options: Options) -> Fit:
    """Fit quantiles of a count or a measurement, with random effects.

    Args:
        formula: In lme4's style, such as `"y ~ x * group + offset(log(days)) + (1 + x | subject)"`.
        data: A pandas, Polars or Arrow table, or a dict of columns.
        {options}

    `prior` may also be a `NormalPrior`, `LassoPrior` or `PaperPrior`, which sets its hyperparameters.

    It warns if the fit has not converged, or has stopped short of `target_ess`.

    Raises:
        InputError: A column, row or argument cannot be used.
        SamplingError: A chain drew a non-finite value.
    """
    job = Job(formula, options)
    (result,) = _fit_prepared(job, [job.prepare(data)])
    warn(*view_of(result).sampling_notes)
    return result


def fit_many(formula: str, datasets: Iterable[Any], **options: Any) -> list[Fit]:
    """Fit one model to many tables, with the options of `fit`. Tables of one shape run as one compiled batch.

    Each table has random numbers of its own, and the first has those that `fit` would give it.
    """
    if isinstance(datasets, Mapping | str) or hasattr(datasets, "columns") or not isinstance(datasets, Iterable):
        raise InputError("datasets must be a list of tables. For one table, use jaxqr.fit.")
    job = Job(formula, Options.of(options), many=True)
    prepared = []
    for position, data in enumerate(datasets):
        try:
            prepared.append(job.prepare(data))
        except InputError as error:
            raise InputError(f"datasets[{position}]: {error}") from error
    if not prepared:
        raise InputError("datasets is empty. Pass at least one table.")
    fits = _fit_prepared(job, prepared)
    warn_of_unconverged({f"datasets[{position}]": view_of(each).sampling_notes for position, each in enumerate(fits)})
    return fits


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one. The file can run no code."""
    record = load_record(path)
    return Fit(_refitted(record) if isinstance(record, EarlierFit) else record)


def _refitted(earlier: EarlierFit) -> JointPosterior:
    """A joint fit of format 2 has no first stage to derive errors and probabilities from, so it is given one."""
    warn(EARLIER_FIT)
    design = earlier.design
    saved = earlier.reported.settings
    options = Options(joint=True, method="mcmc", quantiles=saved.quantiles, prior=earlier.prior, seed=saved.seed)
    job = Job(design.formula, options)
    with silenced():
        (refit,) = cast(list[JointPosterior], job.sample([job.prepare_design(design)], [0]))
    return replace(refit, earlier=earlier.reported)


def _fit_prepared(job: Job, prepared: Sequence[Prepared]) -> list[Fit]:
    families = [[each, *job.fitter.refits(each, job.settings.seed)] for each in prepared]
    # A family shares its random numbers, so that much of the Monte Carlo error cancels from the differences.
    streams = [stream for stream, family in enumerate(families) for _ in family]
    records = iter(job.sample([member for family in families for member in family], streams))
    return [Fit(job.fitter.correct(next(records), [next(records) for _ in family[1:]])) for family in families]
