"""Any in-memory table as a pandas DataFrame of plain types."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.errors import InputError
from jaxqr.support.host import IS_IN_R
from jaxqr.table.remarks import Remarks, as_text_category

LARGEST_EXACT_INTEGER = 2**53  # float64 rounds whole numbers past this
R_INTEGER_NA = -(2**31)


def as_frame(data: object) -> pd.DataFrame:
    """Return a pandas, Polars or Arrow table, or a dict of columns, as a DataFrame of plain types.

    Columns come back as NumPy numbers, booleans, datetimes, text or categoricals, with NaN or NaT where missing.
    Whole numbers and booleans with gaps become floats, unless that would round them. `data` is never changed.
    What `read_table` kept as text though it spells numbers becomes a categorical.
    """
    frame = _to_pandas(data).copy(deep=False)
    text = set(Remarks.of(frame).text)
    for position, (name, column) in enumerate(list(frame.items())):
        plain = _plain(column)
        if name in text and pd.api.types.infer_dtype(plain) == "string":
            plain = as_text_category(plain)
        if plain is not column:
            frame.isetitem(position, plain)
    return frame


def _to_pandas(data: object) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    # Whoever holds such a table has imported its library already.
    polars = sys.modules.get("polars")
    arrow = sys.modules.get("pyarrow")
    if polars and isinstance(data, polars.DataFrame | polars.LazyFrame):
        return pd.DataFrame({column.name: _from_polars(column, polars) for column in data.lazy().collect()})
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        # Left to Arrow, integers with a gap would become floats, which merges long identifiers.
        return data.to_pandas(types_mapper=lambda kind: pd.ArrowDtype(kind) if arrow.types.is_integer(kind) else None)
    if isinstance(data, Mapping):
        return _from_columns(data)
    if isinstance(data, str | os.PathLike):
        raise InputError("data must be a table, not text or a path. Read the file first: jaxqr.read_table(path).")
    raise InputError(
        f"data must be a pandas, Polars or Arrow table or a dict of columns, not {type(data).__name__}. "
        "Make one with named columns, for example with pandas.DataFrame(data, columns=[...])."
    )


def _from_polars(column: Any, polars: Any) -> Any:
    """Convert one column by hand, because Polars' own `to_pandas` needs pyarrow."""
    if column.dtype == polars.Enum:
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if column.dtype.is_nested() or (column.dtype.is_integer() and column.has_nulls()):
        return pd.Series(column.to_list(), dtype=object)
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    return column.to_numpy()


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    exact = dict(columns)
    for name, values in columns.items():
        # pandas would take a list of whole numbers with a gap through float64.
        if isinstance(values, list) and _has_big_integer(values):
            exact[name] = np.array(values, dtype=object)
    try:
        is_one_row = bool(exact) and all(map(pd.api.types.is_scalar, exact.values()))
        return pd.DataFrame([exact] if is_one_row else exact)
    except (ValueError, TypeError) as error:
        raise InputError(f"data must map each name to one column, all of the same length ({error}).") from error


def _has_big_integer(values: list[Any]) -> bool:
    return any(isinstance(value, int) and abs(value) > LARGEST_EXACT_INTEGER for value in values)


def _plain(column: pd.Series) -> pd.Series:
    """The column in a plain type: the very same object if it has one already."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Series(dtype.categories)
        plain = _plain(levels)
        if plain.dtype == levels.dtype:
            return column
        return pd.Series(pd.Categorical.from_codes(column.cat.codes, plain, dtype.ordered), index=column.index)
    if pd.api.types.is_object_dtype(dtype):
        return _from_objects(column)
    # A table that reticulate converted, such as r.data, has this number in place of an integer NA.
    if IS_IN_R and dtype.kind == "i" and (column == R_INTEGER_NA).any():
        return _plain(column.mask(column == R_INTEGER_NA))
    if isinstance(dtype, np.dtypes.LongDoubleDType):
        return column.astype(float)
    is_plain_text = dtype == "str" and dtype.na_value is not pd.NA
    if is_plain_text or isinstance(dtype, np.dtype | pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return _plain(column.sparse.to_dense())
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iub":
        return _plain(column.array.__arrow_array__().to_pandas().set_axis(column.index))
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    if dtype.kind in "iub" and not column.hasnans:
        return column.astype(dtype.numpy_dtype)
    return _from_objects(column.astype(object))


def _from_objects(column: pd.Series) -> pd.Series:
    """Give Python objects of one kind the NumPy type that holds them."""
    kind = pd.api.types.infer_dtype(column, skipna=True)
    present = column.notna()
    if not present.all():
        column = pd.Series(np.where(present, column, np.nan), column.index, dtype=object)
    if kind == "decimal" and all(value.as_tuple().exponent == 0 for value in column[present]):
        whole = [value if pd.isna(value) else int(value) for value in column]
        column = pd.Series(whole, column.index, dtype=object)
        kind = "integer"
    if kind in ("integer", "boolean") and present.all():
        return column.infer_objects()
    if kind == "integer" and column[present].abs().max() > LARGEST_EXACT_INTEGER:
        return column
    if kind == "decimal" and column.astype(float).nunique() < column.nunique():
        return column  # As floats, distinct identifiers would merge.
    if kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    if kind == "date":
        return pd.to_datetime(column)
    return column.infer_objects()
