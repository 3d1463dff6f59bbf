"""The filled cells of an .xlsx workbook.

This calls the parts of openpyxl that read values. `load_workbook` would make an object for every cell up to the last
formatted one, and warn of styles and extensions, which only a change to the whole process's filters could silence.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from jaxqr.errors import InputError
from jaxqr.table.formats.excel.grid import Merged, as_rows
from jaxqr.table.formats.file import File, require
from jaxqr.table.layout.rows import NumberedRows
from jaxqr.table.options import ReadOptions, choose

_STYLES = "xl/styles.xml"
_EMPTY_CELL = re.compile(rb'<c r="[A-Z]+\d+"[^<>]*(?:/>|></c>)')
_EMPTY_ROW = re.compile(rb'<row r="\d+"[^<>]*(?:/>|></row>)')
_UNPLACED = re.compile(rb'<(?:c|row)(?! r=")[ />]')


def read_xlsx(file: File, options: ReadOptions) -> NumberedRows:
    if "xl/workbook.xml" not in zipfile.ZipFile(io.BytesIO(file.content)).namelist():
        raise InputError("this is a zip archive but not an .xlsx workbook. Unpack it, or save it as .xlsx or CSV.")
    book = _openpyxl("reader.excel").ExcelReader(io.BytesIO(file.content), keep_links=False)
    book.read_manifest()
    book.read_strings()
    book.read_workbook()
    shown = (sheet for sheet in book.parser.sheets if sheet.state == "visible" or sheet.name == options.sheet)
    links = {sheet.name: book.parser.rels[sheet.id] for sheet in shown if sheet.id}
    parts = {name: link.target for name, link in links.items() if "chartsheet" not in link.Type}
    dates = _date_styles(book)
    merged: dict[str, Merged] = {name: [] for name in parts}
    rows = {
        name: _filled_rows(book, part, dates, merged[name]) for name, part in parts.items() if part in book.valid_files
    }
    first_rows = {name: first for name, each in rows.items() if (first := next(each, None))}
    name = choose(list(first_rows), options.sheet, "sheet")
    return as_rows(dict([first_rows[name], *rows[name]]), merged[name])


def _openpyxl(part: str) -> ModuleType:
    return require(f"openpyxl.{part}", "excel")


def _date_styles(book: Any) -> dict[int, bool]:
    """The styles that show a number as a date, and whether as a duration."""
    if _STYLES not in book.valid_files:
        return {}
    tree = _openpyxl("xml.functions").fromstring(book.archive.read(_STYLES))
    styles = _openpyxl("styles.stylesheet").Stylesheet.from_tree(tree)
    return {style: style in styles.timedelta_formats for style in styles.date_formats}


def _filled_rows(book: Any, part: str, dates: dict[int, bool], merged: Merged) -> Iterator[tuple[int, dict[int, Any]]]:
    """The sheet's merged areas, which follow its rows, are added to `merged`."""
    markup = book.archive.read(part)
    if not _UNPLACED.search(markup):  # Otherwise the empty cells give the others their places.
        markup = _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", markup))
    reader = _openpyxl("worksheet._reader")
    from_excel = _openpyxl("utils.datetime").from_excel
    parser = reader.WorkSheetParser(None, book.shared_strings, data_only=True)

    def value(cell: dict[str, Any]) -> Any:
        if cell["data_type"] != "n" or cell["style_id"] not in dates:
            return cell["value"]
        try:
            return from_excel(cell["value"], book.wb.epoch, timedelta=dates[cell["style_id"]])
        except (OverflowError, ValueError):
            return "#VALUE!"

    for _, element in _openpyxl("xml.functions").iterparse(io.BytesIO(markup)):
        if element.tag == reader.ROW_TAG:
            number, cells = parser.parse_row(element)
            element.clear()
            if row := {cell["column"]: value(cell) for cell in cells if cell["value"] not in (None, "")}:
                yield number, row
        elif element.tag == reader.MERGE_TAG:
            areas = reader.MergeCells.from_tree(element).mergeCell
            merged += [(area.min_row, area.max_row, area.min_col) for area in areas]
