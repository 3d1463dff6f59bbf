"""The errors and the warning that jaxqr raises."""

import copy
import inspect
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)
_given: ContextVar["dict[str, type[JaxqrWarning]] | None"] = ContextVar("given", default=None)


class InputError(ValueError):
    """A column, row, file or argument cannot be used. The message names it and says what to do."""

    def __init__(
        self,
        *args: object,
        rows: Collection[Hashable] = (),
        absent_column: str | None = None,
        guess: str = "",
        may_be_from_levels: bool = False,
    ) -> None:
        super().__init__(*args)
        self.rows = rows
        """The labels of all rows with this fault, where they are known. The message names only the first."""
        self.absent_column = absent_column
        """The name that was asked for, if the fault is that the table has no such column."""
        self.guess = guess
        """The end of the message, if it offers other columns in place of the absent one."""
        self.may_be_from_levels = may_be_from_levels
        """Whether a category with too many levels could be the cause, as of a matrix that is too wide."""

    def reworded(self, message: str) -> Self:
        """An error with the same fields and another message."""
        error = copy.copy(self)
        error.args = (message,)
        return error


class SamplingError(RuntimeError):
    """A chain produced a non-finite draw. The message says what to try."""


class JaxqrWarning(UserWarning):
    """The result stands, but something about it needs a look: dropped rows, chains that disagree."""


class NotFiniteWarning(JaxqrWarning):
    """A warning that says why an answer holds NaN or infinity."""


def warn(*messages: str, category: type[JaxqrWarning] = JaxqrWarning) -> None:
    """Give each message as a `JaxqrWarning`, from the nearest line of the user's own code."""
    if (given := _given.get()) is not None:
        messages = tuple(each for each in dict.fromkeys(messages) if each not in given)
        given.update(dict.fromkeys(messages, category))
    if (withheld := _withheld.get()) is not None:
        withheld.extend(messages)
        return
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxqr":
        frame = frame.f_back
        depth = depth + 1
    for message in messages:
        warnings.warn(message, category, stacklevel=depth)


@contextmanager
def silenced() -> Iterator[list[str]]:
    """Have `warn` add its messages to a list and say nothing, in this thread alone.

    The warning filters are shared by all threads, so they stay.
    """
    withheld: list[str] = []
    token = _withheld.set(withheld)
    outer = _given.set(None)  # What is withheld has not been given.
    try:
        yield withheld
    finally:
        _given.reset(outer)
        _withheld.reset(token)


@contextmanager
def without_repeats() -> Iterator[None]:
    """Have `warn` give each message once, until the outermost such block ends."""
    outer = _given.get()
    token = _given.set({} if outer is None else outer)
    try:
        yield
    finally:
        _given.reset(token)


def has_warned(category: type[JaxqrWarning]) -> bool:
    """Whether the present block of `without_repeats` has given a warning of this category."""
    return category in (_given.get() or {}).values()
