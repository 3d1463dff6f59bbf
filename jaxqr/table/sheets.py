"""Excel sheets as rows of text, so that they get the same care as CSV. Only filled cells cost time and memory."""

import bisect
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxqr.errors import InputError
from jaxqr.table.formats import require
from jaxqr.table.options import Options, choose
from jaxqr.table.rows import Rows

Grid = dict[int, dict[int, Any]]  # the filled cells by row and column, counted from 1
Merged = list[tuple[int, int, int]]  # first row, last row and column

_WIDEST_GAP = 20  # Empty columns are kept up to this many, so that a message counts columns as the sheet does.
_EMPTY_CELL = re.compile(rb'<c r="[A-Z]+\d+"[^<>]*(?:/>|></c>)')
_EMPTY_ROW = re.compile(rb'<row r="\d+"[^<>]*(?:/>|></row>)')
_UNPLACED = re.compile(rb'<(?:c|row)(?! r=")[ />]')


def read_sheet(content: bytes, kind: str, options: Options) -> Rows:
    grid, merged = (_read_xlsx if kind == "xlsx" else _read_xls)(content, options.sheet)
    numbers = sorted(grid)
    # A subject's cell merged down its visits stores the value in the top row only.
    for top, bottom, column in merged:
        for number in numbers[bisect.bisect_right(numbers, top) : bisect.bisect_right(numbers, bottom)]:
            grid[number][column] = grid.get(top, {}).get(column)
    used = sorted({column for row in grid.values() for column in row})
    columns = range(1, used[-1] + 1) if used[-1] <= len(used) + _WIDEST_GAP else sorted({1, *used})
    decimal = options.decimal or "."
    written = ((number, [_as_written(grid[number].get(column), decimal) for column in columns]) for number in numbers)
    return Rows.of(written, "row")


def _read_xlsx(content: bytes, wanted: str | int | None) -> tuple[Grid, Merged]:
    if "xl/workbook.xml" not in zipfile.ZipFile(io.BytesIO(content)).namelist():
        raise InputError("this is a zip archive but not an .xlsx workbook. Unpack it, or save it as .xlsx or CSV.")
    openpyxl = require("openpyxl", "excel")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not touch the values
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        shown = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible" or sheet.title == wanted)
        parsers = {sheet.title: _parser(book, sheet) for sheet in shown}
        rows = {name: _filled_rows(parser) for name, parser in parsers.items()}
        first_rows = {name: first for name, each in rows.items() if (first := next(each, None))}
        name = choose(list(first_rows), wanted, "sheet")
        grid = dict([first_rows[name], *rows[name]])
    areas = parsers[name].merged_cells.mergeCell if parsers[name].merged_cells else ()
    return grid, [(area.min_row, area.max_row, area.min_col) for area in areas]


def _parser(book: Any, sheet: Any) -> Any:
    """The parser behind openpyxl's sheets, which would make an object for every cell up to the last formatted one."""
    with sheet._get_source() as source:
        markup = source.read()
    if not _UNPLACED.search(markup):  # Otherwise the empty cells give the others their places.
        markup = _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", markup))
    return require("openpyxl.worksheet._reader", "excel").WorkSheetParser(
        io.BytesIO(markup), sheet._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
    )


def _filled_rows(parser: Any) -> Iterator[tuple[int, dict[int, Any]]]:
    for number, cells in parser.parse():
        if row := {cell["column"]: cell["value"] for cell in cells if cell["value"] not in (None, "")}:
            yield number, row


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
                return "#VALUE!"  # As openpyxl has it.
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    rows = ({at: value(cell) for at, cell in enumerate(row, start=1) if cell.value != ""} for row in sheet.get_rows())
    grid = {number: row for number, row in enumerate(rows, start=1) if row}
    return grid, [(top + 1, bottom, column + 1) for top, bottom, column, _ in sheet.merged_cells]


def _as_written(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    return "" if value is None else str(value)
