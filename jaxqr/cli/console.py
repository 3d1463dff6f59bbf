"""What reaches the terminal: results, plain warnings, and failures without a traceback."""

import errno
import os
import select
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, NoReturn

import click

from jaxqr.errors import InputError, JaxqrWarning, SamplingError
from jaxqr.support.files import abandon_writes

# Exit statuses.
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

_advisers: list[Callable[[], str]] = []
"""The functions that say how to go on after Ctrl-C, one for each open block of `advice_if_interrupted`."""
_remarked: set[str] = set()
"""The warnings and notes that the running command has printed."""


def show(text: str, *, for_machines: bool = False) -> None:
    """Write a result: for programs always in UTF-8, and for people with escapes for what the terminal lacks."""
    if for_machines:
        encoding = "utf-8"
    else:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        text = text.replace("\n", os.linesep)
    encoded = text.encode(encoding, "backslashreplace")
    if sys.stdout is None:
        raise OSError(errno.EBADF, "it is closed", "standard output")
    try:
        if hasattr(sys.stdout, "buffer"):
            sys.stdout.flush()
            unbuffered = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
            _write_all(unbuffered, encoded)
        else:
            sys.stdout.write(encoded.decode(encoding))
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(error.errno, error.strerror, "standard output") from error


def _write_all(stream: BinaryIO, content: bytes) -> None:
    """Write until all is written. A filling disk takes part of a write in silence, and only the next one fails."""
    rest = memoryview(content)
    while rest:
        written = stream.write(rest)
        if written is None:  # A pipe that does not block is full for now.
            select.select([], [stream], [])
        else:
            rest = rest[written:]


def tell(line: str) -> None:
    """Write a line to standard error. That nobody reads it is no reason to lose a fit."""
    with suppress(OSError):
        click.echo(line, err=True)


def remark(kind: str, message: object) -> None:
    """Pass on one of the library's messages as a "Note", a "Warning" or an "Error"."""
    tell(f"{kind}: {message}")


def remark_once(kind: str, message: object) -> None:
    """Pass on a message unless this command has done so. A fit's notes repeat what it warned of while it ran."""
    if str(message) not in _remarked:
        _remarked.add(str(message))
        remark(kind, message)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Give each warning once, without Python's file and line."""
    _remarked.clear()

    def give(message: Warning | str, *_: object, **__: object) -> None:
        remark_once("Warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxqrWarning)
        warnings.showwarning = give
        yield


@contextmanager
def plain_failures() -> Iterator[None]:
    """Turn the failures that are no fault of jaxqr's into a line and an exit status."""
    try:
        yield
    except InputError as error:
        _fail(error, BAD_INPUT)
    except SamplingError as error:
        _fail(error, FAILED)
    except MemoryError:
        _fail("The machine ran out of memory. Use fewer rows, terms, quantiles or draws.", FAILED)
    except BrokenPipeError:
        raise  # Click ends quietly.
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else error, FAILED)
    except KeyboardInterrupt as interruption:
        tell(_farewell(getattr(interruption, "__notes__", [])))
        sys.exit(INTERRUPTED)


@contextmanager
def advice_if_interrupted(advise: Callable[[], str]) -> Iterator[None]:
    """Have `advise` say how to go on, should Ctrl-C come within this block."""
    _advisers.append(advise)
    try:
        yield
    except KeyboardInterrupt as interruption:
        interruption.add_note(advise())
        raise
    finally:
        _advisers.remove(advise)


def stop_at_once(*_: object) -> NoReturn:
    """Handle Ctrl-C without an exception, which is lost if it arises in an import, a finaliser or a callback."""
    try:
        abandon_writes()
        farewell = _farewell([advise() for advise in _advisers])
        os.write(2, os.fsencode(farewell + "\n"))
    finally:
        os._exit(INTERRUPTED)


def _farewell(advice: list[str]) -> str:
    return " ".join(["\nInterrupted.", *filter(None, advice)])


def _fail(message: object, status: int) -> NoReturn:
    remark("Error", message)
    sys.exit(status)
