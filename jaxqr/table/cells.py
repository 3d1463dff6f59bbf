"""A column of text cells, held as its distinct values so that each is parsed only once."""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from jaxqr.table.shapes import joined

SPREADSHEET_ERRORS = {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#NV"}
MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "<NA>", "NULL", r"\N"} | SPREADSHEET_ERRORS

_INVISIBLE = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""}


def tidy(text: str) -> str:
    """Remove the differences that cannot be seen: padding, special spaces, accents stored apart."""
    return (text if text.isascii() else _normalised(text)).strip()


def _normalised(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    for sign, plain in _INVISIBLE.items():
        text = text.replace(sign, plain)
    return text


def shorten(text: str) -> str:
    """Quote a cell or line for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


class Number(str):
    """A cell that a sheet stores as a number, written as Python writes it. No decimal mark applies to it."""

    __slots__ = ()


@dataclass(frozen=True)
class Cells:
    name: str
    values: list[str]  # in order of first appearance
    codes: np.ndarray  # each row's position in `values`, or -1 where it is missing
    index: pd.Index
    is_stored: np.ndarray  # which of `values` are a sheet's numbers

    @classmethod
    def of(cls, name: str, column: pd.Series, missing: Collection[str], usual: Collection[str] = MISSING) -> "Cells":
        """Both `missing` and the `usual` markers mean a missing value."""
        cells = column.to_numpy(dtype=object)
        codes, distinct = pd.factorize(cells)
        is_stored = np.zeros(len(distinct), bool)
        if Number in set(map(type, cells)):  # The number 1.234 and the text 1.234 may differ.
            codes, pairs = pd.factorize(2 * codes + np.array([type(cell) is Number for cell in cells]))
            distinct, is_stored = distinct[pairs // 2], pairs % 2 == 1
        values = distinct.tolist()
        if not (text := joined(values)).isascii():  # All at once, since a column may have a million.
            values = _normalised(text).split("\0")
        values = list(map(str.strip, values))
        markers = {*usual, *missing}
        kept = np.array([value not in markers for value in values], bool)
        return cls(name, values, codes, column.index, is_stored).keep(kept)

    def keep(self, kept: np.ndarray) -> "Cells":
        """The same column with all other values missing."""
        if kept.all():
            return self
        positions = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)
        return Cells(
            self.name, list(compress(self.values, kept)), positions[self.codes], self.index, self.is_stored[kept]
        )

    def typed(self) -> "Cells":
        """The cells that were typed as text, which alone have a notation."""
        return self.keep(~self.is_stored)

    def share(self, chosen: np.ndarray) -> float:
        """The fraction of filled cells that hold one of the chosen values."""
        return float(chosen[self.codes[self.codes >= 0]].mean())

    def locate(self, position: int) -> str:
        """Where a value first appears, as the start of a message."""
        label = self.index[np.argmax(self.codes == position)]
        return f"column {self.name!r} has {shorten(self.values[position])} on {self.index.name} {label}"

    def expand(self, parsed: np.ndarray) -> pd.Series:
        """The whole column, given what each distinct value means."""
        return pd.Series(pd.api.extensions.take(parsed, self.codes, allow_fill=True), index=self.index)

    def as_text(self) -> pd.Series:
        return self.expand(np.array(self.values, dtype=object))
