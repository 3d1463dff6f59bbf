"""A column of text cells, held as its distinct values so that each is parsed only once."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from jaxqr.table.cells.shapes import joined
from jaxqr.table.layout.rows import SheetNumber
from jaxqr.table.strings import MISSING, normalised, shorten


@dataclass(frozen=True)
class Cells:
    name: str
    values: list[str]
    """The distinct values, in order of first appearance."""
    codes: np.ndarray
    """Each row's position in `values`, or -1 where its cell is missing."""
    index: pd.Index
    is_stored: np.ndarray
    """Which of `values` a sheet stores as numbers."""

    @classmethod
    def of(cls, name: str, column: pd.Series, missing: Collection[str], usual: Collection[str] = MISSING) -> "Cells":
        """Find a column's distinct values. Both `missing` and the `usual` markers mean a missing value."""
        cells = column.to_numpy(dtype=object)
        codes, distinct = pd.factorize(cells)
        is_stored = np.zeros(len(distinct), bool)
        if SheetNumber in set(map(type, cells)):  # The number 1.234 and the text 1.234 may differ.
            is_number = np.array([type(cell) is SheetNumber for cell in cells])
            codes, pairs = pd.factorize(2 * codes + is_number)  # One integer stands for each pair of text and type.
            distinct = distinct[pairs // 2]
            is_stored = pairs % 2 == 1
        values = distinct.tolist()
        text = joined(values)  # The values are normalised all at once, since a column may have a million.
        if not text.isascii():
            values = normalised(text).split("\0")
        values = list(map(str.strip, values))
        markers = {*usual, *missing}
        kept = np.array([value not in markers for value in values], bool)
        return cls(name, values, codes, column.index, is_stored).keep(kept)

    def keep(self, kept: np.ndarray) -> "Cells":
        """The same column with all other values missing."""
        if kept.all():
            return self
        positions = np.where(kept, kept.cumsum() - 1, -1)
        positions = np.append(positions, -1)  # A code of -1 picks this last entry, and so stays missing.
        values = list(compress(self.values, kept))
        return Cells(self.name, values, positions[self.codes], self.index, self.is_stored[kept])

    def written(self) -> "Cells":
        """The cells that were written as text, which alone have a notation."""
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
