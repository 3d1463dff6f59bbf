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


def member(owner: Any, name: str) -> Packed:
    """`owner$name`."""
    return _answer(lambda: getattr(owner, name))


def call(function: Callable[..., Any], positional: list[Any], named: dict[str, Any]) -> Packed:
    """`function(...)`."""
    return _answer(lambda: function(*_unpacked(positional), **_unpacked(named)))


def log_likelihood(exported: Any) -> Packed:
    """That of `to_arviz`, as the array that R's loo takes."""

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
    """If it came from jaxqr, what that said of its intervals, as JSON."""


def factor(labels: list[str | None], levels: list[str]) -> pd.Categorical:
    """A factor outside a data frame, whose first level must stay its reference."""
    return pd.Categorical(labels, levels)


def _unpacked(value: Any) -> Any:
    match value:
        case Table(content, row_names, attrs):
            frame = read_serialized(bytes(content))
            frame.attrs |= json.loads(attrs or "{}")
            return frame if row_names is None else frame.set_axis(pd.Index(row_names, name="row"))
        case dict():
            return {name: _unpacked(each) for name, each in value.items()}
        case list():
            return list(map(_unpacked, value))
        case float() if value.is_integer() and abs(value) < 2**53:
            return int(value)  # R's 500 is a double.
    return value


def _answer(ask: Callable[[], Any]) -> Packed:
    with silenced() as messages:
        try:
            answer = {"value": _packed(ask())}
        except (InputError, SamplingError) as error:
            answer = {"error": {"class": type(error).__name__, "message": str(error)}}
    return answer | {"warnings": list(dict.fromkeys(messages))}


def _packed(value: Any) -> Packed:
    match value:
        case None | bool() | int() | float() | str():
            return {"kind": "plain", "value": float(value) if type(value) is int and abs(value) >= 2**31 else value}
        case np.generic():
            return _packed(value.item())
        case pd.DataFrame():
            columns = [_vector(column) for _, column in value.items()]
            rows = None if _is_default(value.index) else _names(value.index)
            return {
                "kind": "table",
                "columns": columns,
                "names": _names(value.columns),
                "rows": rows,
                "size": len(value),
                "attrs": json.dumps(value.attrs, default=str) if "level" in value.attrs else None,
            }
        case pd.Series():
            return _vector(value) | {"names": _names(value.index)}
        case np.ndarray() if value.ndim:
            return _vector(pd.Series(value.ravel("F"))) | {"shape": list(value.shape) if value.ndim > 1 else None}
        case dict():  # Not any mapping: ArviZ's and xarray's objects are mappings too.
            return {"kind": "list", "items": list(map(_packed, value.values())), "names": list(map(str, value))}
        case list() | tuple() if type(value) in (list, tuple):
            if all(isinstance(each, str) for each in value) or all(isinstance(each, float) for each in value):
                return _vector(pd.Series(value, dtype=None if value else object))
            return {"kind": "list", "items": list(map(_packed, value))}
    return {"kind": "function" if callable(value) else "object", "value": value}


def _vector(column: pd.Series) -> Packed:
    """Every kind of vector goes as doubles, in which NaN is NA."""
    kind = column.dtype.kind
    if kind == "M":
        times = column.dt.tz_convert(None) if column.dt.tz else column
        seconds = (times - pd.Timestamp(0)).dt.total_seconds()
        return _doubles("date" if (seconds.dropna() % 86400 == 0).all() else "time", seconds)
    if kind == "m":
        return _doubles("duration", column.dt.total_seconds())
    if kind == "f" or (kind in "iub" and not (column.abs() > 2**53).any()):
        is_small = kind in "iu" and (column.abs() < 2**31).all()
        return _doubles("logical" if kind == "b" else "integer" if is_small else "double", column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        name = "factor"
        codes = column.cat.codes.to_numpy()
        levels = column.cat.categories
    else:
        name = "character"
        codes, levels = pd.factorize(column)
    return _doubles(name, pd.Series(np.where(codes < 0, np.nan, codes + 1))) | {"levels": _names(levels)}


def _doubles(kind: str, column: pd.Series) -> Packed:
    return {"kind": kind, "bytes": bytearray(column.to_numpy(float, na_value=np.nan).tobytes())}


def _is_default(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.name is None


def _names(index: pd.Index) -> list[str]:
    return [":".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in index]
