"""The errors and the warning that jaxqr raises."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


class InputError(ValueError):
    """A column, row, file or argument cannot be used. The message names it and says what to do."""


class SamplingError(RuntimeError):
    """A chain produced a non-finite draw. The message says what to try."""


class JaxqrWarning(UserWarning):
    """The result stands, but something about it needs a look: dropped rows, chains that disagree."""


def warn(*messages: str, category: type[JaxqrWarning] = JaxqrWarning) -> None:
    """Give each message as a `JaxqrWarning`, from the nearest line of the user's own code."""
    if (withheld := _withheld.get()) is not None:
        withheld.extend(messages)
        return
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxqr":
        frame, depth = frame.f_back, depth + 1
    for message in messages:
        warnings.warn(message, category, stacklevel=depth)


@contextmanager
def silenced() -> Iterator[list[str]]:
    """Have `warn` add its messages to a list and say nothing, in this thread alone.

    The warning filters are shared by all threads, so they stay.
    """
    withheld: list[str] = []
    token = _withheld.set(withheld)
    try:
        yield withheld
    finally:
        _withheld.reset(token)
