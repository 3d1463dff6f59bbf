"""The rows of a text file or sheet, before anything is known about them."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from jaxqr.table.strings import tidy


class SheetNumber(str):
    """A cell that a sheet stores as a number, written as Python writes it. No decimal mark applies to it."""

    __slots__ = ()


class NumberedRows:
    """Rows of any lengths under the file's own numbers, none empty. One flat array of cells keeps large files quick."""

    def __init__(self, cells: list[str], numbers: list[int], widths: list[int], delimiter: str | None) -> None:
        self.delimiter = delimiter  # A sheet has none.
        self.unit = "line" if delimiter else "row"
        self.numbers = np.array(numbers, dtype=np.int64)
        self.widths = np.array(widths, dtype=np.int64)
        # The empty cell at the end stands in for those that a short row lacks.
        self._cells = np.fromiter(chain(cells, [""]), object, len(cells) + 1)
        self._starts = self.widths.cumsum() - self.widths

    @classmethod
    def of(cls, numbered: Iterable[tuple[int, list[str]]], delimiter: str | None = None) -> "NumberedRows":
        """Collect the rows that are not empty, from pairs of a number and a row."""
        cells: list[str] = []
        numbers = []
        widths = []
        for number, row in numbered:
            if "".join(row).strip():
                cells += row
                numbers.append(number)
                widths.append(len(row))
        return cls(cells, numbers, widths, delimiter)

    def __len__(self) -> int:
        return len(self.numbers)

    def row(self, position: int) -> list[str]:
        start = self._starts[position]
        return [tidy(cell) for cell in self._cells[start : start + self.widths[position]]]

    def column(self, position: int, first_row: int) -> np.ndarray:
        """One column from `first_row` down, empty where a row is too short to reach it."""
        is_reached = position < self.widths[first_row:]
        return self._cells[np.where(is_reached, self._starts[first_row:] + position, -1)]

    def place(self, position: int) -> str:
        """A row as messages name it, such as "line 7"."""
        return f"{self.unit} {self.numbers[position]}"
