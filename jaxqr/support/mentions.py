"""How a message mentions an option: as `joint=True` in Python, and as `--joint` while the command runs.

A mention is spelled when its message is made. So a message is a plain string, which can be joined to another, and
nothing searches it afterwards.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

_flagged: Collection[str] = ()
"""The options that are mentioned by their flags. All threads share this, since a fit's workers raise errors too."""


@contextmanager
def mentioning_flags(options: Collection[str]) -> Iterator[None]:
    """Have the messages that are made within this block mention these options by their flags."""
    global _flagged
    outer = _flagged
    _flagged = options
    try:
        yield
    finally:
        _flagged = outer


def is_for_command() -> bool:
    """Whether the messages that are being made are for a user of the command."""
    return bool(_flagged)


def flag_of(option: str) -> str:
    """The flag for a Python argument."""
    return "--" + option.replace("_", "-")


def mention(option: str, value: str | float | None = None) -> str:
    """An option as the reader would write it, with a value if one is given: a word, a number or True."""
    is_flag = option in _flagged
    name = flag_of(option) if is_flag else option
    if value is None:
        return name
    if value is True:
        return name if is_flag else f"{name}=True"
    written = f"{value:g}" if isinstance(value, float) else str(value)
    if is_flag:
        return f"{name} {written}"
    return f'{name}="{written}"' if isinstance(value, str) else f"{name}={written}"


def mention_bounds(lower: str | None, upper: str | None) -> str:
    """The option `bounds` with these two ends, which are already written out."""
    if is_for_command():
        return f"--bounds {lower or 'none'},{upper or 'none'}"
    return f"bounds=({lower}, {upper})"


def mention_hyperparameter(name: str) -> str:
    """A setting of the prior, which has no flag of its own."""
    return f"{name} with --hyperparameter" if is_for_command() else name
