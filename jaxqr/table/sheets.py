"""Excel sheets as rows of text, so that they get the same care as CSV. Only filled cells cost time and memory."""

import bisect
import io
from typing import Any

from jaxqr.table.cells import Number
from jaxqr.table.formats import require
from jaxqr.table.options import Options, choose
from jaxqr.table.rows import Rows
from jaxqr.table.xlsx import Grid, Merged, read_xlsx

_WIDEST_GAP = 20  # Empty columns are kept up to this many, so that a message counts columns as the sheet does.


def read_sheet(content: bytes, kind: str, options: Options) -> Rows:
    grid, merged = (read_xlsx if kind == "xlsx" else _read_xls)(content, options.sheet)
    numbers = sorted(grid)
    # A subject's cell merged down its visits stores the value in the top row only.
    for top, bottom, column in merged:
        for number in numbers[bisect.bisect_right(numbers, top) : bisect.bisect_right(numbers, bottom)]:
            grid[number][column] = grid.get(top, {}).get(column)
    used = sorted({column for row in grid.values() for column in row})
    columns = range(1, used[-1] + 1) if used[-1] <= len(used) + _WIDEST_GAP else sorted({1, *used})
    written = ((number, [_as_written(grid[number].get(column)) for column in columns]) for number in numbers)
    return Rows.of(written, "row")


def _read_xls(content: bytes, wanted: str | int | None) -> tuple[Grid, Merged]:
    xlrd = require("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    shown = (sheet for sheet in book.sheets() if not sheet.visibility or sheet.name == wanted)
    names = [sheet.name for sheet in shown if any(set(sheet.row_values(at)) - {""} for at in range(sheet.nrows))]
    sheet = book.sheet_by_name(choose(names, wanted, "sheet"))

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            try:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            except OverflowError:
                return "#VALUE!"
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    rows = ({at: value(cell) for at, cell in enumerate(row, start=1) if cell.value != ""} for row in sheet.get_rows())
    grid = {number: row for number, row in enumerate(rows, start=1) if row}
    return grid, [(top + 1, bottom, column + 1) for top, bottom, column, _ in sheet.merged_cells]


def _as_written(value: object) -> str:
    if type(value) in (int, float):
        return Number(repr(value).removesuffix(".0"))
    return "" if value is None else str(value)
