"""Fit one model to many tables, a round of them at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NoReturn

from jaxqr.analysis.caveats import warn_of_unconverged
from jaxqr.analysis.diagnostics.wording import listed
from jaxqr.api.job import Job
from jaxqr.api.options import Options
from jaxqr.api.result import Fit, view_of
from jaxqr.api.tables import has_failed
from jaxqr.errors import InputError, SamplingError, warn
from jaxqr.preparation.panel import Prepared
from jaxqr.support.checks import choice

ON_ERROR = ("raise", "warn")
TABLES_A_ROUND = 250
ROWS_A_ROUND = 250_000
"""Under `keep`, a round ends at either of these, and only one round's fits are held."""


def fit_many(
    formula: str,
    datasets: Iterable[Any],
    *,
    keep: Callable[[Fit], Any] | None = None,
    on_error: str = "raise",
    **options: Any,
) -> list[Any]:
    """Fit one model to many tables, with the options of `fit`. Tables of one shape run as one compiled batch.

    Each table has random numbers of its own, and the first has those that `fit` would give it.

    Args:
        formula: As for `fit`.
        datasets: A list of tables, or a generator of them.
        keep: A function of a fit, such as `jaxqr.Fit.summary`, whose result is kept in place of the fit. The tables
            are then read and fitted 250 at a time, so any number of them fit in memory.
        on_error: What becomes of a table that cannot be fitted. `"warn"` puts `None` in its place, and names it in a
            warning. `"raise"` raises its error, whose `results` hold those of the tables that were fitted.

    Returns:
        A `Fit` for each table, or what `keep` made of it.

    Examples:
        >>> tables = (jaxqr.simulate.heteroskedastic(seed=seed).data for seed in range(4))
        >>> summaries = jaxqr.fit_many(
        ...     "y ~ x + treated + (1 | subject)", tables, joint=True, method="laplace", keep=jaxqr.Fit.summary
        ... )
        >>> len(summaries)
        4
    """
    if isinstance(datasets, Mapping | str) or hasattr(datasets, "columns") or not isinstance(datasets, Iterable):
        raise InputError("datasets must be a list of tables. For one table, use jaxqr.fit.")
    if keep is not None and not callable(keep):
        raise InputError(f"keep must be a function of a fit, such as jaxqr.Fit.summary, not {keep!r}.")
    raises = choice("on_error", on_error, ON_ERROR) == "raise"
    study = _Study(Job(formula, Options.of(options), many=True), keep, raises=raises)
    try:
        for prepared in study.rounds(datasets):
            study.fit(prepared)
            del prepared  # Or it would be held while the next round is read.
        return study.finish()
    except BaseException as error:  # Also an interrupt, or a fault in making the next table.
        vars(error)["results"] = study.results
        raise


class _Study:
    """The tables so far. Each is known by its position in `datasets`."""

    def __init__(self, job: Job, keep: Callable[[Fit], Any] | None, *, raises: bool) -> None:
        self.job = job
        self.keep = keep
        self.raises = raises
        self.results: list[Any] = []
        self.errors: dict[int, Exception] = {}
        self.sampling_notes: dict[str, list[str]] = {}

    def rounds(self, datasets: Iterable[Any]) -> Iterator[dict[int, Prepared]]:
        """The tables that pass their checks. All of a round are checked before any is fitted."""
        prepared: dict[int, Prepared] = {}
        rows = 0
        for position, data in enumerate(datasets):
            self.results.append(None)
            outcome = self.job.each_table.attempt(self.job.prepare, data)
            if has_failed(outcome):
                self.errors[position] = outcome
                if self.raises:
                    self._raise_first()
                continue
            prepared[position] = outcome
            rows += len(outcome.design.y)
            if self.keep and (len(prepared) == TABLES_A_ROUND or rows >= ROWS_A_ROUND):
                yield prepared
                prepared = {}
                rows = 0
        yield prepared

    def fit(self, prepared: dict[int, Prepared]) -> None:
        records = self.job.fit(list(prepared.values()), list(prepared))
        for position in prepared:
            outcome = records.pop(0)  # So that a fit is freed as soon as it has been asked.
            if not has_failed(outcome):
                outcome = self.job.each_table.attempt(self._store, position, Fit(outcome))
            if has_failed(outcome):
                self.errors[position] = outcome
        # If so many fail and none succeeds, the fault is the call's, and further rounds would only waste time.
        is_hopeless = len(self.errors) == len(self.results) >= TABLES_A_ROUND
        if is_hopeless or (self.errors and self.raises):
            self._raise_first()

    def finish(self) -> list[Any]:
        if not self.results:
            raise InputError("datasets is empty. Pass at least one table.")
        if len(self.errors) == len(self.results):
            self._raise_first()
        if self.errors:
            first, *others = sorted(self.errors)
            message = f"{_name(first)} has no result, and None stands in its place: {self.errors[first]}"
            if others:
                count = f"{len(self.errors):,} of {len(self.results):,} in all"
                message += f" Also without one: {listed([_name(each) for each in others])} ({count})."
            warn(message)
        warn_of_unconverged(self.sampling_notes)
        return self.results

    def _store(self, position: int, fit: Fit) -> None:
        self.sampling_notes[_name(position)] = view_of(fit).sampling_notes
        self.results[position] = self.keep(fit) if self.keep else fit

    def _raise_first(self) -> NoReturn:
        position = min(self.errors)
        error = self.errors[position]
        if isinstance(error, InputError | SamplingError):
            error.args = (f"{_name(position)}: {error}",)
        else:
            error.add_note(f"This was in {_name(position)}.")
        if len(self.errors) < len(self.results):
            error.add_note('With on_error="warn", fit_many goes on without the tables that fail.')
        raise error


def _name(position: int) -> str:
    return f"datasets[{position}]"
