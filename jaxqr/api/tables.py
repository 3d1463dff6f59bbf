"""The tables of a job, and work that is done for each of them alone."""

from collections.abc import Callable
from functools import partial
from traceback import format_tb
from typing import Any, NamedTuple

from jaxqr.errors import InputError, SamplingError
from jaxqr.preparation.panel import Prepared
from jaxqr.runner.tables import for_each_table

Outcome = Any
"""What some work gave for one table. If the table is one of many, that may be the error that the work raised."""


class JobTable(NamedTuple):
    prepared: Prepared
    stream: int
    """Tables of one stream get the same random numbers."""


JobTables = dict[int, JobTable]
"""Some of a job's tables, by their positions."""


class EachTable(NamedTuple):
    """Does work for single tables. Among `many`, an error is an outcome, and does not stop the other tables."""

    many: bool
    quantiles: int
    """How many are fitted, which bears on how many tables the device holds."""

    def attempt(self, work: Callable[..., Any], *arguments: Any) -> Outcome:
        try:
            return work(*arguments)
        except Exception as error:
            if not self.many:
                raise
            return _without_frames(error)

    def map(self, work: Callable[[int], Any], tables: JobTables) -> dict[int, Outcome]:
        """Attempt `work` on the position of each table, with the tables side by side."""
        rows = max((len(each.prepared.design.y) for each in tables.values()), default=0)
        outcomes = for_each_table(partial(self.attempt, work), list(tables), rows=rows, quantiles=self.quantiles)
        return dict(zip(tables, outcomes, strict=True))


def has_failed(outcome: Outcome) -> bool:
    return isinstance(outcome, Exception)


def _without_frames(error: Exception) -> Exception:
    """An error that can be kept. Its frames would hold the arrays of all the tables that were fitted beside it."""
    if not isinstance(error, InputError | SamplingError):
        error.add_note("It was raised here:\n" + "".join(format_tb(error.__traceback__)).rstrip())
    error.__cause__ = error.__context__ = None
    return error.with_traceback(None)
