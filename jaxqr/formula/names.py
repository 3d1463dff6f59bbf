"""Finding the column that a user means, and naming columns back to them."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from jaxqr.errors import InputError


def find_column(name: str, headers: Sequence[str]) -> str | None:
    """The header that is `name`, or else the only one that differs by Unicode form, spacing or letter case."""
    for simplify in (str, _tidy, fold):
        wanted = simplify(name)
        matches = [header for header in headers if simplify(header) == wanted]
        if len(matches) == 1:
            return matches[0]
        if len(set(matches)) == 1:
            raise InputError(f"The table has {len(matches)} columns named {matches[0]!r}. Rename the duplicates.")
        if matches:
            raise InputError(f"{name!r} could mean the columns {listing(matches)}. Write one exactly, in backticks.")
    return None


def require_column(name: str, headers: Sequence[str], place: str = "The table") -> str:
    """The header that `find_column` finds. A name that matches nothing is an error, which starts with the `place`."""
    header = find_column(name, headers)
    if header is None:
        guess = suggestion(name, headers) or f"Its columns are {listing(headers, 20)}."
        raise InputError(f"{place} has no column {name!r}. {guess}", absent_column=name, guess=guess)
    return header


def suggestion(name: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that offers the nearest choice, or nothing."""
    folded = {fold(choice): choice for choice in choices}
    close = difflib.get_close_matches(fold(name), folded, n=1, cutoff=cutoff)
    if not close:
        return ""
    choice = folded[close[0]]
    spelling = "" if quoted(choice) == choice else f" (in a formula, {quoted(choice)})"
    return f"Did you mean {choice!r}{spelling}?"


def quoted(name: str) -> str:
    """A column's name as it is written inside an expression."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items for a message, and how many more there are."""
    shown = [repr(item) for item in items]
    text = ", ".join(shown[:most])
    if len(shown) > most:
        text += f" and {len(shown) - most:,} more"
    return text


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def fold(name: str) -> str:
    """What is left of a name without its Unicode form, spacing and letter case."""
    return _tidy(unicodedata.normalize("NFKC", name).casefold())
