"""The filled cells of an .xlsx workbook.

openpyxl reads the list of sheets, the shared texts and the styles, and `sheet_markup` reads the cells. `load_workbook`
would do it all, but it stops at flaws that touch no value, such as a broken print range. It also either makes an object
for every cell up to the last formatted one or, in its read-only mode, drops the merged areas.
"""

import io
import zipfile
from typing import Any

from jaxqr.errors import InputError
from jaxqr.table.formats.excel.grid import as_rows
from jaxqr.table.formats.file import File, require
from jaxqr.table.layout.rows import NumberedRows
from jaxqr.table.options import ReadOptions, choose

_STYLES = "xl/styles.xml"


def read_xlsx(file: File, options: ReadOptions) -> NumberedRows:
    if "xl/workbook.xml" not in zipfile.ZipFile(io.BytesIO(file.content)).namelist():
        raise InputError("this is a zip archive but not an .xlsx workbook. Unpack it, or save it as .xlsx or CSV.")
    book = require("openpyxl.reader.excel", "excel").ExcelReader(io.BytesIO(file.content), keep_links=False)
    book.read_manifest()
    book.read_strings()
    book.read_workbook()

    # This import comes late because it needs openpyxl, which is optional.
    from jaxqr.table.formats.excel.sheet_markup import CellReader, SheetMarkup

    styles = book.archive.read(_STYLES) if _STYLES in book.valid_files else None
    cells = CellReader(book.shared_strings, book.wb.epoch, styles)
    parts = _sheet_parts(book, options.sheet)
    sheets = {name: SheetMarkup(book.archive.read(part), cells) for name, part in parts.items()}
    filled = [name for name, sheet in sheets.items() if sheet.has_values()]
    chosen = choose(filled, options.sheet, "sheet")
    grid, merged = sheets[chosen].read()
    return as_rows(grid, merged)


def _sheet_parts(book: Any, asked_for: str | int | None) -> dict[str, str]:
    """The path of each worksheet within the archive. A hidden sheet is left out, unless it is asked for by name."""
    parts = {}
    for sheet in book.parser.sheets:
        is_offered = sheet.state == "visible" or sheet.name == asked_for
        if not is_offered or not sheet.id:
            continue
        link = book.parser.rels[sheet.id]
        if "chartsheet" not in link.Type and link.target in book.valid_files:
            parts[sheet.name] = link.target
    return parts
