"""One reader for every kind of file."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from jaxqr.errors import InputError
from jaxqr.table.columns import convert_columns
from jaxqr.table.decoding import decode
from jaxqr.table.delimited import split_rows
from jaxqr.table.formats import load
from jaxqr.table.layout import find_table
from jaxqr.table.options import Options, Wanted
from jaxqr.table.parquet import read_parquet
from jaxqr.table.rfiles import read_r
from jaxqr.table.sheets import read_sheet
from jaxqr.table.statistical import read_statistical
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
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not be a {type(path).__name__}.")
    if re.match(r"[a-zA-Z][\w+.-]+://", str(path)):
        raise InputError(f"{path}: only local files are read. Download it first.")
    if not isinstance(stack_as, str) or not stack_as.strip():
        raise InputError(f"stack_as must be a name for the new column, not {stack_as!r}.")
    options = Options(encoding, delimiter, decimal, thousands, header_line, sheet, date_order, missing, text, columns)
    try:
        table, stored, delimiter = _read_cells(Path(os.path.expanduser(path)), options)
        if plan := plan_stack(list(table.columns), stack):
            table = stack_columns(table, plan, stack_as, written=stored is None)
            stored = stored and stored | {name: merged(plan[name].values(), stored) for name in plan}
        return convert_columns(table, options, delimiter, stored)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__


def _read_cells(path: Path, options: Options) -> tuple[pd.DataFrame, dict[str, Stored] | None, str]:
    """The table before conversion; its columns as stored, if the format has types; and the delimiter."""
    content, kind = load(path)
    if kind == "text":
        rows, delimiter = split_rows(decode(content, options.encoding), options)
        return find_table(rows, options), None, delimiter
    if kind in ("xlsx", "xls"):
        with _failures_as_damage(kind):
            rows = read_sheet(content, kind, options)
        return find_table(rows, options), None, ","  # A sheet's text is read as it would be between commas.
    with _failures_as_damage(kind):
        if kind == "parquet":
            columns = read_parquet(content)
        elif kind in ("rds", "rda"):
            columns = read_r(content, options)
        else:
            columns = read_statistical(content, kind, path, options)
    return *as_table(columns), ","


@contextmanager
def _failures_as_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own many ways to fail on a damaged file
        reason = str(error) or type(error).__name__
        is_unsupported = isinstance(error, NotImplementedError | RecursionError) or re.search("supported", reason)
        cause = "" if is_unsupported else " It may be damaged, cut short or protected by a password."
        raise InputError(f"this .{kind} file cannot be read ({reason}).{cause} Save it again, or as CSV.") from error
