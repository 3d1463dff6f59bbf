"""Fit one table or many, or open a saved fit."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxqr.api import jackknife
from jaxqr.api.job import Job
from jaxqr.api.options import CORRECTIONS
from jaxqr.api.result import Fit
from jaxqr.checks import choice
from jaxqr.errors import InputError
from jaxqr.files import PathLike
from jaxqr.preparation.panel import Prepared
from jaxqr.sampler.priors import Prior


def fit(
    formula: str,
    data: Any,
    *,
    quantiles: float | Iterable[float] = (0.25, 0.5, 0.75),
    replicates: int = 8,
    draws: int = 1000,
    warmup: int = 500,
    seed: int = 0,
    prior: str | Prior = "normal",
    smoothing: str = "jitter",
    sampler: str = "blocked",
    weights: str | None = None,
    exposure: str | None = None,
    cluster: str | None = None,
    correction: str | None = None,
    zeta: float | None = None,
    thin: int = 1,
    effect_draws: int | None = None,
    target_ess: float | None = None,
    max_draws: int | None = None,
    dtype: str = "float64",
    shard: str = "auto",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit quantiles of a count, with random effects.

    Args:
        formula: In lme4's style, such as `"y ~ x * group + offset(log(days)) + (1 + x | subject)"`.
        data: A pandas, Polars or Arrow table, or a dict of columns.
        quantiles: One level or several, each strictly between 0 and 1.
        replicates: The number of chains at each level.
        draws: Sweeps of each chain after warm-up.
        warmup: Sweeps of each chain to discard.
        seed: The same seed gives the same result.
        prior: `"normal"`, `"lasso"`, `"paper"`, or a `NormalPrior`, `LassoPrior` or `PaperPrior`.
        smoothing: `"jitter"` (redrawn each sweep), `"fixed-jitter"` (once a replicate), or `"interval"`, the
            counts' own likelihood, which is the better choice where there are zeros.
        sampler: `"blocked"`, which is exact, or `"paper"`, the steps as printed.
        weights: A column of weights; a weight of 2 equals the row written twice.
        exposure: A column whose logarithm is added to the offset.
        cluster: For a model without random effects, the column that robust intervals cluster on.
        correction: `"jackknife"` corrects the coefficients for short-panel bias.
        zeta: The jitter's floor, 1e-5 by default.
        thin: Keep every `thin`-th of the draws.
        effect_draws: How many draws of the random effects to keep at each level. By default, up to 8,000.
        target_ess: Go on until every parameter has this ESS and an R-hat under 1.01.
        max_draws: The cap on `draws` under `target_ess`; by default 50 times `draws`.
        dtype: `"float64"` or `"float32"`.
        shard: What several devices split between them: `"lanes"`, `"subjects"`, or by memory, `"auto"`.
        checkpoint: A file to save progress to. The same call resumes from it.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.

    Raises:
        InputError: A column, row or argument cannot be used.
        SamplingError: A chain drew a non-finite value.
    """
    options = {name: value for name, value in locals().items() if name not in ("formula", "data")}
    job = Job(formula, options)
    return _fit_prepared(job, [job.prepare(data)])[0]


def fit_many(formula: str, datasets: Iterable[Any], **options: Any) -> list[Fit]:
    """Fit one model to many tables, with the options of `fit`. Tables of one shape run as one compiled batch.

    Each table has random numbers of its own, and the first has those that `fit` would give it.
    """
    if isinstance(datasets, Mapping | str) or hasattr(datasets, "columns") or not isinstance(datasets, Iterable):
        raise InputError("datasets must be a list of tables. For one table, use jaxqr.fit.")
    job, prepared = Job(formula, with_defaults(options)), []
    for position, data in enumerate(datasets):
        try:
            prepared.append(job.prepare(data))
        except InputError as error:
            raise InputError(f"datasets[{position}]: {error}") from error
    if not prepared:
        raise InputError("datasets is empty. Pass at least one table.")
    return _fit_prepared(job, prepared)


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one. The file can run no code."""
    from jaxqr.posterior.storage import load_posterior

    return Fit(load_posterior(path))


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """Complete the options with the defaults of `fit`."""
    defaults = fit.__kwdefaults__ or {}
    return defaults | {choice("An option", name, defaults): value for name, value in options.items()}


def _fit_prepared(job: Job, prepared: Sequence[Prepared]) -> list[Fit]:
    if job.options["correction"] is None:
        return [Fit(each) for each in job.sample(prepared, range(len(prepared)))]
    choice("correction", job.options["correction"], CORRECTIONS)
    families = [[each, *jackknife.refits(each, job.settings.seed)] for each in prepared]
    # A family shares its random numbers, so that much of the Monte Carlo error cancels from the differences.
    streams = [stream for stream, family in enumerate(families) for _ in family]
    sampled = iter(job.sample([member for family in families for member in family], streams))
    return [Fit(jackknife.corrected(next(sampled), [next(sampled) for _ in family[1:]])) for family in families]
