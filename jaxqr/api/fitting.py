"""Fit a table, or open a saved fit."""

from typing import Any, cast

from jaxqr.api.job import Job
from jaxqr.api.options import Options, as_keywords
from jaxqr.api.result import Fit, view_of
from jaxqr.errors import silenced, warn
from jaxqr.models.dispatch import load_record
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.format2.record import REFIT_NOTE, AwaitingRefit, Refitted
from jaxqr.support.files import PathLike


@as_keywords(Options)
def fit(formula: str, data: Any, options: Options) -> Fit:
    """Fit quantiles of a count or a measurement, with random effects.

    Args:
        formula: In lme4's style, such as `"y ~ x * group + offset(log(days)) + (1 + x | subject)"`.
        data: A pandas, Polars or Arrow table, or a dict of columns.
        {options}

    The defaults that the signature shows as `<unset>` differ between the models. Their entries above say how.

    `prior` may also be a `NormalPrior`, `LassoPrior` or `PaperPrior`, which sets its hyperparameters.

    It warns if the fit has not converged, or has stopped short of `target_ess`.

    Raises:
        InputError: A column, row or argument cannot be used.
        SamplingError: A chain drew a non-finite value.

    Examples:
        >>> trial = jaxqr.datasets.progabide()
        >>> fit = jaxqr.fit("seizures ~ treatment + visit + (1 | subject)", trial, joint=True)
        >>> fit.quantiles
        (0.25, 0.5, 0.75)
    """
    job = Job(formula, options)
    (record,) = job.fit([job.prepare(data)], [0])
    result = Fit(record)
    warn(*view_of(result).sampling_notes)
    return result


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one. The file can run no code.

    Examples:
        >>> fit.save("fit.nc")
        >>> jaxqr.load("fit.nc").formula
        'seizures ~ treatment + visit + (1 | subject)'
    """
    record = load_record(path)
    return Fit(_refitted(record) if isinstance(record, AwaitingRefit) else record)


def _refitted(earlier: AwaitingRefit) -> Refitted:
    """A joint fit of format 2 has no first stage to derive errors and probabilities from, so it is given one."""
    warn(REFIT_NOTE)
    design = earlier.design
    saved = earlier.saved.settings
    options = Options(joint=True, method="mcmc", quantiles=saved.quantiles, prior=earlier.prior, seed=saved.seed)
    job = Job(design.formula, options)
    with silenced():
        (refit,) = cast(list[JointPosterior], job.sample([job.prepare_design(design)], [0]))
    return Refitted.of(refit, earlier.saved)
