"""Pandas columns and indexes as flat arrays of numbers or text, with the JSON that restores their types."""

import datetime
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.storage.zones import describe_zone, read_zone
from jaxqr.table.remarks import as_text_levels, is_text_category

Arrays = dict[str, np.ndarray]
Description = dict[str, Any]


class _Scalar(NamedTuple):
    """One kind of cell in a column of mixed objects."""

    types: Any
    read: Callable[[str], Any]
    """The function that reads such a cell back from its text."""


# The narrowest types come first.
_SCALARS = {
    "none": _Scalar(type(None), lambda _: None),
    "na": _Scalar(type(pd.NA), lambda _: pd.NA),
    "boolean": _Scalar(bool | np.bool_, lambda text: text == "True"),
    "duration": _Scalar(datetime.timedelta | np.timedelta64, pd.Timedelta),
    "integer": _Scalar(int | np.integer, int),
    "real": _Scalar(float | np.floating, float),
    "decimal": _Scalar(Decimal, Decimal),
    "instant": _Scalar(datetime.datetime | np.datetime64, pd.Timestamp),
    "date": _Scalar(datetime.date, datetime.date.fromisoformat),
    "time": _Scalar(datetime.time, datetime.time.fromisoformat),
    "text": _Scalar(object, str),
}
_NUMBER_TYPE = re.compile(r"bool|boolean|(u?int|U?Int|[fF]loat)(8|16|32|64)")


def write_index(index: pd.Index, key: str, arrays: Arrays) -> Description:
    """Add an index to `arrays`, under names that start with `key`, and describe it."""
    names = [name if isinstance(name, str | int | None) else str(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step], "names": names, "levels": []}
    levels = [write_values(index.get_level_values(at), f"{key}_{at}", arrays) for at in range(index.nlevels)]
    return {"range": None, "names": names, "levels": levels}


def read_index(description: Description, key: str, arrays: Arrays) -> pd.Index:
    names = description["names"]
    if description["range"] is not None:
        return pd.RangeIndex(*description["range"], name=names[0])
    parts = [read_values(part, f"{key}_{position}", arrays) for position, part in enumerate(description["levels"])]
    if len(parts) > 1:
        return pd.MultiIndex.from_arrays(parts, names=names)
    return pd.Index(parts[0], dtype=parts[0].dtype, name=names[0])


def write_values(source: pd.Series | pd.Index, key: str, arrays: Arrays) -> Description:
    """Add the values to `arrays`, under `key` and names that start with it, and describe them."""
    values = pd.Series(source.array, dtype=source.dtype)
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        arrays[key] = values.cat.codes.to_numpy(dtype=np.int32)
        categories = write_values(dtype.categories, f"{key}_categories", arrays)
        described = {"kind": "category", "ordered": bool(dtype.ordered), "categories": categories}
        return described | {"text": True} if is_text_category(source) else described
    if isinstance(dtype, pd.IntervalDtype):
        left = write_values(pd.Index(values.array.left), f"{key}_left", arrays)
        right = write_values(pd.Index(values.array.right), f"{key}_right", arrays)
        return {"kind": "interval", "closed": dtype.closed, "ends": [left, right]}
    if isinstance(dtype, pd.PeriodDtype):
        arrays[key] = values.array.asi8
        return {"kind": "period", "frequency": values.array.freqstr}
    is_time = isinstance(values.array, pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray)
    zone = describe_zone(getattr(dtype, "tz", None))
    # In a zone that cannot be described, each instant is written out with its own offset, as a mixed object.
    if is_time and zone:
        arrays[key] = values.array.asi8
        return {"kind": "instant" if dtype.kind == "M" else "duration", "unit": values.array.unit, **zone}
    if dtype.kind == "c":
        arrays[key] = np.array(values, dtype=complex).view(float)
        return {"kind": "complex"}
    if _NUMBER_TYPE.fullmatch(str(dtype)):
        numbers = values.to_numpy(dtype=getattr(dtype, "numpy_dtype", dtype), na_value=0)
        stored_type = {"b": np.int8, "f": float}.get(numbers.dtype.kind, numbers.dtype)
        arrays[key] = numbers.astype(stored_type)
        return {"kind": "number", "dtype": str(dtype), "missing": _write_missing(values, key, arrays)}
    if isinstance(dtype, pd.StringDtype) or pd.api.types.infer_dtype(values, skipna=False) == "string":
        codes, texts = pd.factorize(values)
        arrays[key] = codes.astype(np.int32)
        arrays[f"{key}_texts"] = np.array(texts.tolist(), dtype=str)
        return {"kind": "text", "dtype": dtype.name if isinstance(dtype, pd.StringDtype) else "object"}
    if isinstance(dtype, pd.ArrowDtype | pd.SparseDtype):
        return write_values(pd.Series(values.tolist()), key, arrays)
    arrays[key] = np.array([_tagged(value) for value in values.tolist()], dtype=str)
    return {"kind": "mixed"}


def read_values(description: Description, key: str, arrays: Arrays) -> pd.Series:
    """The column that `write_values` described."""
    match description:
        case {"kind": "category", "ordered": bool(ordered), "categories": inner}:
            categories = read_values(inner, f"{key}_categories", arrays)
            levels = pd.Index(categories, dtype=categories.dtype)
            if description.get("text"):
                levels = as_text_levels(levels)
            dtype = pd.CategoricalDtype(levels, ordered)
            return pd.Series(pd.Categorical.from_codes(_flat(arrays, key, "iu"), dtype=dtype))
        case {"kind": "interval", "closed": closed, "ends": [left, right]}:
            left_ends = read_values(left, f"{key}_left", arrays)
            right_ends = read_values(right, f"{key}_right", arrays)
            return pd.Series(pd.arrays.IntervalArray.from_arrays(left_ends, right_ends, closed=closed))
        case {"kind": "period", "frequency": frequency}:
            return pd.Series(pd.PeriodIndex.from_ordinals(_flat(arrays, key, "i"), freq=frequency))
        case {"kind": "instant" | "duration" as kind, "unit": "s" | "ms" | "us" | "ns" as unit, "zone": zone}:
            time_type = "datetime64" if kind == "instant" else "timedelta64"
            times = pd.Series(_flat(arrays, key, "i").astype(f"{time_type}[{unit}]"))
            return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(read_zone(description))
        case {"kind": "number", "dtype": name, "missing": bool(missing)} if _NUMBER_TYPE.fullmatch(name):
            numbers = pd.Series(_flat(arrays, key, "iuf")).astype(name)
            return numbers.mask(_flat(arrays, f"{key}_missing", "iu") != 0) if missing else numbers
        case {"kind": "complex"}:
            return pd.Series(_flat(arrays, key, "f").astype(float).view(complex))
        case {"kind": "text", "dtype": "object" | "str" | "string" as name}:
            texts = _flat(arrays, f"{key}_texts", "UOT").astype(object)
            return pd.Series(pd.Categorical.from_codes(_flat(arrays, key, "iu"), texts)).astype(name)
        case {"kind": "mixed"}:
            cells = (cell.partition(":") for cell in _flat(arrays, key, "UOT").tolist())
            return pd.Series([_SCALARS[tag].read(text) for tag, _, text in cells], dtype=object)
    raise ValueError(f"{key} is of an unknown kind")


def _write_missing(values: pd.Series, key: str, arrays: Arrays) -> bool:
    if values.hasnans:
        arrays[f"{key}_missing"] = values.isna().to_numpy(dtype=np.int8)
    return bool(values.hasnans)


def _tagged(value: Any) -> str:
    tag = next(tag for tag, scalar in _SCALARS.items() if isinstance(value, scalar.types))
    return f"{tag}:{value}"


def _flat(arrays: Arrays, key: str, kinds: str) -> np.ndarray:
    """The array under `key`, which must have one dimension and one of these `kinds` of NumPy type."""
    array = np.asarray(arrays[key])
    if array.ndim != 1 or (array.size and array.dtype.kind not in kinds):
        raise ValueError(f"{key} has the wrong shape or type")
    return array
