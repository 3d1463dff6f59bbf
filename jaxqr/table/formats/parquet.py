"""Parquet files, a column at a time, so that one which pandas cannot hold stops nothing."""

import io
from typing import Any

import pandas as pd

from jaxqr.table.formats.file import File, require
from jaxqr.table.formats.instants import DAY, MILLISECOND, SECOND, as_instants
from jaxqr.table.frames import as_frame
from jaxqr.table.options import ReadOptions
from jaxqr.table.stored import Stored


def read_parquet(file: File, options: ReadOptions) -> list[Stored]:
    """The file's columns. pandas' metadata is ignored, so a named index such as the subject comes back as a column."""
    table = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(file.content)).read()
    arrow = require("pyarrow", "parquet")
    named = zip(table.column_names, table.columns, strict=True)
    return [_column(name, column, arrow) for name, column in named if not name.startswith("__index_level_")]


def _column(name: str, column: Any, arrow: Any) -> Stored:
    kind = column.type
    if arrow.types.is_date32(kind):
        return as_instants(name, column.cast(arrow.int32()).to_pandas(), "1970-01-01", DAY)
    if arrow.types.is_timestamp(kind) and kind.unit != "ns":
        unit = {"s": SECOND, "ms": MILLISECOND, "us": 1}[kind.unit]
        dates = as_instants(name, column.cast(arrow.int64()).to_pandas(), "1970-01-01", unit)
        if dates.problem:  # Otherwise Arrow's conversion is better, since it keeps the time zone.
            return dates
    try:
        return Stored(name, as_frame(arrow.table({"values": column}))["values"])
    except (arrow.ArrowException, ArithmeticError, LookupError, TypeError, ValueError) as error:
        if arrow.types.is_timestamp(kind):  # This machine does not know the column's time zone.
            return Stored(name, column.cast(arrow.timestamp(kind.unit)).to_pandas())
        problem = f"is of the type {kind}, which cannot be read ({error}). It is read as missing."
        return Stored(name, pd.Series(float("nan"), range(len(column))), problem=problem)
