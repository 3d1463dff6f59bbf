"""Python's half of the way to R. Tables go there as dicts, lists, text and bytes, which reticulate converts well."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.errors import InputError, SamplingError, silenced
from jaxqr.table.read import read_serialized

Packed = dict[str, Any]
"""A value on its way to R. `from_python` in methods.R reads each `kind` of them."""
INTEGER_LIMIT = 2**31
"""R's integers lie below this in size."""
EXACT_LIMIT = 2**53
"""A double holds every whole number up to this size."""
SECONDS_A_DAY = 86400


def member(owner: Any, name: str) -> Packed:
    """The answer to R's `owner$name`."""
    return _answer(lambda: getattr(owner, name))


def call(function: Callable[..., Any], positional: list[Any], named: dict[str, Any]) -> Packed:
    """The answer to a call from R."""
    return _answer(lambda: function(*_unpacked(positional), **_unpacked(named)))


def log_likelihood(exported: Any) -> Packed:
    """The pointwise log likelihood in the result of `to_arviz`, as the array that R's loo takes."""

    def by_draw() -> np.ndarray:
        only, *others = exported.log_likelihood.data_vars.values()
        if others:
            raise InputError("Each quantile of the paper's model is a model of its own. Name one: fit$to_arviz(0.5).")
        return only.transpose("draw", "chain", "row").values

    return _answer(by_draw)


@dataclass
class Table:
    """A data frame from R's `serialize`. It is read during the call, so that its warnings and errors are the call's."""

    content: bytearray
    row_names: list[Any] | None
    attrs: str | None = None
    """What jaxqr said of the table's intervals, as JSON, if the table came from jaxqr."""


def factor(labels: list[str | None], levels: list[str]) -> pd.Categorical:
    """A factor outside a data frame, whose first level must stay its reference."""
    return pd.Categorical(labels, levels)


def _unpacked(value: Any) -> Any:
    """An argument from R, as jaxqr's functions take it."""
    match value:
        case Table(content, row_names, attrs):
            frame = read_serialized(bytes(content))
            frame.attrs |= json.loads(attrs or "{}")
            return frame if row_names is None else frame.set_axis(pd.Index(row_names, name="row"))
        case dict():
            return {name: _unpacked(each) for name, each in value.items()}
        case list():
            return list(map(_unpacked, value))
        case float() if value.is_integer() and abs(value) < EXACT_LIMIT:
            return int(value)  # R's 500 is a double.
    return value


def _answer(ask: Callable[[], Any]) -> Packed:
    """The value of `ask` or its error, with its warnings, for R to raise as its own."""
    with silenced() as messages:
        try:
            answer = {"value": _packed(ask())}
        except (InputError, SamplingError) as error:
            answer = {"error": {"class": type(error).__name__, "message": str(error)}}
    return answer | {"warnings": list(dict.fromkeys(messages))}


def _packed(value: Any) -> Packed:
    match value:
        case int() if abs(value) >= INTEGER_LIMIT:
            return {"kind": "plain", "value": float(value)}
        case None | bool() | int() | float() | str():
            return {"kind": "plain", "value": value}
        case np.generic():
            return _packed(value.item())
        case pd.DataFrame():
            return _table(value)
        case pd.Series():
            return _vector(value) | {"names": _names(value.index)}
        case np.ndarray() if value.ndim:
            shape = list(value.shape) if value.ndim > 1 else None
            return _vector(pd.Series(value.ravel("F"))) | {"shape": shape}
        case dict():  # Not any mapping: ArviZ's and xarray's objects are mappings too.
            return {"kind": "list", "items": list(map(_packed, value.values())), "names": list(map(str, value))}
        case list() | tuple() if type(value) in (list, tuple):
            if all(isinstance(each, str) for each in value) or all(isinstance(each, float) for each in value):
                return _vector(pd.Series(value, dtype=None if value else object))
            return {"kind": "list", "items": list(map(_packed, value))}
    return {"kind": "function" if callable(value) else "object", "value": value}


def _table(frame: pd.DataFrame) -> Packed:
    has_intervals = "level" in frame.attrs
    return {
        "kind": "table",
        "columns": [_vector(column) for _, column in frame.items()],
        "names": _names(frame.columns),
        "rows": None if _is_default(frame.index) else _names(frame.index),
        "size": len(frame),
        "attrs": json.dumps(frame.attrs, default=str) if has_intervals else None,
    }


def _vector(column: pd.Series) -> Packed:
    """A column as one of R's vectors. Every kind of vector goes as doubles, in which NaN is NA."""
    kind = column.dtype.kind
    if kind == "M":
        times = column.dt.tz_convert(None) if column.dt.tz else column
        seconds = (times - pd.Timestamp(0)).dt.total_seconds()
        are_midnights = (seconds.dropna() % SECONDS_A_DAY == 0).all()
        return _doubles("date" if are_midnights else "time", seconds)
    if kind == "m":
        return _doubles("duration", column.dt.total_seconds())
    if kind == "f":
        return _doubles("double", column)
    if kind == "b":
        return _doubles("logical", column)
    # Larger whole numbers go as text, since a double would lose their last digits.
    if kind in "iu" and not (column.abs() > EXACT_LIMIT).any():
        are_small = (column.abs() < INTEGER_LIMIT).all()
        return _doubles("integer" if are_small else "double", column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _coded("factor", column.cat.codes.to_numpy(), column.cat.categories)
    codes, levels = pd.factorize(column)
    return _coded("character", codes, levels)


def _coded(kind: str, codes: np.ndarray, levels: pd.Index) -> Packed:
    """Labels as their positions among the levels, which R counts from 1."""
    positions = pd.Series(np.where(codes < 0, np.nan, codes + 1))
    return _doubles(kind, positions) | {"levels": _names(levels)}


def _doubles(kind: str, column: pd.Series) -> Packed:
    return {"kind": kind, "bytes": bytearray(column.to_numpy(float, na_value=np.nan).tobytes())}


def _is_default(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.name is None


def _names(index: pd.Index) -> list[str]:
    return [":".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in index]
