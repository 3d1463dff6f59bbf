"""The filled cells of an .xls workbook."""

import io
from typing import Any

from jaxqr.table.formats.excel.grid import Grid, MergedArea, as_rows
from jaxqr.table.formats.file import File, require
from jaxqr.table.layout.rows import NumberedRows
from jaxqr.table.options import ReadOptions, choose


def read_xls(file: File, options: ReadOptions) -> NumberedRows:
    xlrd = require("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=file.content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    # xlrd's visibility is 0 for a sheet that is not hidden.
    offered = [sheet for sheet in book.sheets() if sheet.visibility == 0 or sheet.name == options.sheet]
    names = [sheet.name for sheet in offered if _has_values(sheet)]
    sheet = book.sheet_by_name(choose(names, options.sheet, "sheet"))

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            try:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            except OverflowError:
                return "#VALUE!"
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    grid: Grid = {}
    for number, cells in enumerate(sheet.get_rows(), start=1):
        row = {column: value(cell) for column, cell in enumerate(cells, start=1) if cell.value != ""}
        if row:
            grid[number] = row
    # xlrd counts from 0, and an area's bottom is the row past it.
    merged = [MergedArea(top + 1, bottom, left + 1) for top, bottom, left, _ in sheet.merged_cells]
    return as_rows(grid, merged)


def _has_values(sheet: Any) -> bool:
    return any(set(sheet.row_values(row)) - {""} for row in range(sheet.nrows))
