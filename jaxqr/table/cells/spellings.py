"""Cells that are written differently and parse alike: 1.1 and 1.10 are one dose, but two subjects."""

import re
import unicodedata

import numpy as np
import pandas as pd

from jaxqr.errors import warn
from jaxqr.table.cells.distinct import Cells
from jaxqr.table.frames import LARGEST_EXACT_INTEGER
from jaxqr.table.strings import shorten

_IDENTIFYING_NAME = re.compile(
    r"(?:^|[\W_])(?i:(?:[a-z]|pat|subj|usubj|case|rec|fam|hh)?ids?|identifier|code|"
    r"(?:subj(?:ect)?|patient|person|participant|family|household|animal|plot|cluster)(?:[\W_]?(?:id|no|nr|number))?)$"
    r"|[a-z](?:ID|Id)$|^(?i:id)[\W_]"
)
_NUMBERED_PARTS = re.compile(r"[1-9]\d*[.eE][1-9]\d*")
# A code is spelled as no count would be: 12E3, -07, or with more digits than a float keeps.
_CODE = re.compile(r"\d[eE]\d|^[+-]?0\d|[.,]\d{8,}[1-9]")


def find_twins(cells: Cells, parsed: np.ndarray) -> str | None:
    """Where two spellings first give one value. Among whole numbers, 3, 3.0 and 3e+00 do not count as two."""
    shared = np.flatnonzero(pd.Series(parsed).duplicated(keep=False))
    are_whole = parsed.dtype.kind == "f" and not (parsed[np.isfinite(parsed)] % 1).any()
    first: dict[object, str] = {}
    for position, value in zip(shared.tolist(), parsed[shared].tolist(), strict=True):
        text = cells.values[position]
        twin = first.setdefault(value, text)
        if twin == text:
            continue
        if not are_whole or abs(value) >= LARGEST_EXACT_INTEGER or _CODE.search(twin) or _CODE.search(text):
            return f"{cells.locate(position)} and {shorten(twin)} elsewhere"
    return None


def would_merge(cells: Cells, parsed: np.ndarray) -> bool:
    """Whether parsing would make one identifier of two."""
    return is_named_as_identifier(cells.name) and find_twins(cells, parsed) is not None


def warn_of_twins(cells: Cells) -> None:
    """Warn of labels such as Placebo and placebo. They become two levels, which is seldom meant."""
    seen: dict[str, str] = {}
    for position, value in enumerate(cells.values):
        folded = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
        twin = seen.setdefault(folded, value)
        if twin != value:
            warn(f"{cells.locate(position)} and {twin!r} elsewhere. They are read as different values.")
            return


def is_named_as_identifier(name: str) -> bool:
    return bool(_IDENTIFYING_NAME.search(name))


def are_numbered_parts(cells: Cells) -> bool:
    """Whether all values are like 3.10 for family 3, child 10. Measurements would include a zero or a whole number."""
    return all(map(_NUMBERED_PARTS.fullmatch, cells.values))
