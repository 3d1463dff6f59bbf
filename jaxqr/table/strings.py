"""The text of one cell or name: tidying it, telling what it looks like, and quoting it in a message."""

import re
import unicodedata

_SPREADSHEET_ERRORS = {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#NV"}
MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "<NA>", "NULL", r"\N"} | _SPREADSHEET_ERRORS

_INVISIBLE = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""}
_FIGURE = re.compile(r"[-+]?\.?\d[-+\d.,:/' ]*(?:[eE][-+]?\d+)?")


def tidy(text: str) -> str:
    """Remove the differences that cannot be seen: padding, special spaces, accents stored apart."""
    return (text if text.isascii() else normalised(text)).strip()


def normalised(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    for sign, plain in _INVISIBLE.items():
        text = text.replace(sign, plain)
    return text


def key(name: str) -> str:
    """A name without its letter case and padding."""
    return tidy(name).casefold()


def is_figure(cell: str) -> bool:
    """Whether a cell looks like a number or date, and so not like a column name."""
    return bool(_FIGURE.fullmatch(cell))


def shorten(text: str) -> str:
    """Quote a cell or line for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: list[str]) -> str:
    """Quote the first dozen names for a message."""
    shown = ", ".join(map(repr, names[:12]))
    return f"{shown}, ..." if len(names) > 12 else shown
