"""The XML of one .xlsx worksheet: the values of its cells, and its merged areas. All else in it is passed over."""

import datetime
import io
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from openpyxl.cell.text import Text
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils.cell import coordinate_to_tuple
from openpyxl.utils.datetime import from_excel, from_ISO8601
from openpyxl.worksheet.cell_range import CellRange
from openpyxl.xml.constants import SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring, iterparse

from jaxqr.table.formats.excel.grid import Grid, MergedArea

_ROW = f"{{{SHEET_MAIN_NS}}}row"
_VALUE = f"{{{SHEET_MAIN_NS}}}v"
_INLINE_TEXT = f"{{{SHEET_MAIN_NS}}}is"
_MERGED_AREA = f"{{{SHEET_MAIN_NS}}}mergeCell"

_EMPTY_CELL = re.compile(rb'<c r="[A-Z]+\d+"[^<>]*(?:/>|></c>)')
_EMPTY_ROW = re.compile(rb'<row r="\d+"[^<>]*(?:/>|></row>)')
_UNPLACED = re.compile(rb'<(?:c|row)(?! r=")[ />]')


class CellReader:
    """Gives a cell its value, from the texts, the first day and the styles that a workbook's sheets share."""

    def __init__(self, texts: list[str], epoch: datetime.datetime, styles: bytes | None) -> None:
        self.texts = texts
        self.epoch = epoch
        self.styles = Stylesheet.from_tree(fromstring(styles)) if styles else Stylesheet()

    def value(self, cell: Element) -> Any:
        """The cell's value, or None if it is empty. A formula gives the result that was saved with it."""
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            inline = cell.find(_INLINE_TEXT)
            return None if inline is None else Text.from_tree(inline).content
        written = cell.findtext(_VALUE)
        if not written:
            return None
        match kind:
            case "n":
                return self._number_or_date(written, style=int(cell.get("s") or 0))
            case "s":
                return self.texts[int(written)]
            case "b":
                return bool(int(written))
            case "d":
                return from_ISO8601(written)
            case _:  # A formula's text, or an error such as #N/A.
                return written

    def _number_or_date(self, written: str, style: int) -> Any:
        is_float = "." in written or "e" in written.lower()
        number = float(written) if is_float else int(written)
        if style not in self.styles.date_formats:
            return number
        try:
            return from_excel(number, self.epoch, timedelta=style in self.styles.timedelta_formats)
        except (OverflowError, ValueError):
            return "#VALUE!"


class SheetMarkup:
    """One worksheet, which is parsed only as far as is needed."""

    def __init__(self, markup: bytes, cells: CellReader) -> None:
        # A formatted sheet may hold millions of empty cells. They are needed only where they give others their places.
        if not _UNPLACED.search(markup):
            markup = _EMPTY_CELL.sub(b"", markup)
            markup = _EMPTY_ROW.sub(b"", markup)
        self.markup = markup
        self.cells = cells

    def has_values(self) -> bool:
        return any(self._filled_cells(element) for element in self._elements() if element.tag == _ROW)

    def read(self) -> tuple[Grid, list[MergedArea]]:
        grid = {}
        merged = []
        number = 0
        for element in self._elements():
            if element.tag == _ROW:
                number = int(float(element.get("r", number + 1)))  # Some programs write 7.0, and some nothing.
                if row := self._filled_cells(element):
                    grid[number] = row
            else:
                area = CellRange(element.get("ref"))
                merged.append(MergedArea(area.min_row, area.max_row, area.min_col))
        return grid, merged

    def _elements(self) -> Iterator[Element]:
        """The rows and merged areas. Each is emptied after use, to free its memory."""
        for _, element in iterparse(io.BytesIO(self.markup)):
            if element.tag in (_ROW, _MERGED_AREA):
                yield element
                element.clear()

    def _filled_cells(self, row: Element) -> dict[int, Any]:
        """A row's values by column. A cell that does not give its place follows the one before it."""
        filled = {}
        column = 0
        for cell in row:
            if place := cell.get("r"):
                _, column = coordinate_to_tuple(place)
            else:
                column += 1
            value = self.cells.value(cell)
            if value not in (None, ""):
                filled[column] = value
        return filled
