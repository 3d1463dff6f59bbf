"""`read_table`: read the file's format, find its table, stack that if it is wide, and give its columns their types."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxqr.errors import InputError
from jaxqr.support.mentions import mention
from jaxqr.table.cells.columns import convert_columns
from jaxqr.table.formats import read_file
from jaxqr.table.formats.file import File
from jaxqr.table.formats.r.reader import read_r
from jaxqr.table.layout.finding import find_table
from jaxqr.table.layout.rows import NumberedRows
from jaxqr.table.options import ReadOptions, Wanted
from jaxqr.table.stored import Stored, as_table, merged
from jaxqr.table.wide import Stack, plan_stack, stack_columns


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_line: int | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    missing: Collection[str] = (),
    text: Wanted = (),
    columns: Wanted = None,
    stack: Stack = None,
    stack_as: str = "visit",
) -> pd.DataFrame:
    """Read a local CSV, Excel, Parquet, Stata, SPSS, SAS or R data file.

    How the file is written is detected. Where it could be read in two ways, the error names the option that settles it.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz.
        encoding: The code page of a file without a byte-order mark, such as "cp1250".
        delimiter: The character between fields, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        thousands: The character between groups of digits.
        header_line: The line or sheet row of the column names, counted from 1.
        sheet: The sheet of a workbook, or the table of an R or SAS transport file, by name or by position from 1.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        missing: More values that mean missing, such as "-99", or their value labels.
        text: Columns to keep as text, which a model takes as categories, or a function from the file's names to
            those. They take their value labels, if they have any.
        columns: The only columns to convert and check, or a function from the file's names to those. The others are
            returned as stored. Case and surrounding spaces are ignored, here and in `text`.
        stack: For a wide table, the columns to stack into a row for each visit: "y" for y1, y2 and so on, "count=week"
            to stack week1 and week2 as count, or "count=before,after". A list or a dict stacks several.
        stack_as: The name of the column that then holds the visit.

    Returns:
        The table, indexed by the file's own "line" or "row" numbers, counted from 1.

    Raises:
        InputError: The file is missing, damaged or ambiguous, or its reader is not installed.

    Examples:
        >>> jaxqr.datasets.progabide().to_csv("trial.csv", sep=";", index=False)
        >>> jaxqr.read_table("trial.csv", missing=["-99"]).shape
        (236, 6)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not be a {type(path).__name__}.")
    if re.match(r"[a-zA-Z][\w+.-]+://", str(path)):
        raise InputError(f"{path}: only local files are read. Download it first.")
    if not isinstance(stack_as, str) or not stack_as.strip():
        raise InputError(f"{mention('stack_as')} must be a name for the new column, not {stack_as!r}.")
    options = ReadOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        header_line=header_line,
        sheet=sheet,
        date_order=date_order,
        missing=missing,
        text=text,
        columns=columns,
    )
    try:
        table, stored, found_delimiter = _read_cells(Path(os.path.expanduser(path)), options)
        if plan := plan_stack(list(table.columns), stack):
            table = stack_columns(table, plan, stack_as, written=not stored)
            if stored:
                stored = stored | {name: merged(plan[name].values(), stored) for name in plan}
        return convert_columns(table, options, found_delimiter, stored)
    except InputError as error:
        raise error.reworded(f"{os.fspath(path)}: {error}") from error.__cause__


def read_serialized(content: bytes) -> pd.DataFrame:
    """A data frame from R's `serialize`, read as its .rds file would be."""
    options = ReadOptions()
    columns = read_r(File(Path("data"), content, "rds"), options)
    if not columns or columns[0].values.empty:
        raise InputError("The data frame has no rows.")
    table, stored = as_table(columns)
    return convert_columns(table, options, ",", stored)


class _Unconverted(NamedTuple):
    """A file's table before its columns are given their types."""

    table: pd.DataFrame
    stored: dict[str, Stored]
    """The columns as the file stores them. It is empty for a text file or a sheet."""
    delimiter: str
    """A text file's delimiter. The text in any other file is read as if it stood between commas."""


def _read_cells(path: Path, options: ReadOptions) -> _Unconverted:
    found = read_file(path, options)
    if isinstance(found, NumberedRows):
        return _Unconverted(find_table(found, options), stored={}, delimiter=found.delimiter or ",")
    table, stored = as_table(found)
    return _Unconverted(table, stored, delimiter=",")
