"""A column as a Stata, SPSS, SAS, R or Parquet file stores it."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxqr.errors import InputError
from jaxqr.table.frames import as_frame
from jaxqr.table.options import flag
from jaxqr.table.strings import shorten, tidy

_UNDECODED = re.compile(r"[\udc80-\udcff]")


class Stored(NamedTuple):
    name: str
    values: pd.Series
    labels: Mapping[Any, str] = {}
    """The value labels: what each of the column's codes stands for."""
    problem: str = ""
    """What to warn of if the column is used, as the rest of a sentence that begins with its name."""


def as_table(columns: Sequence[Stored]) -> tuple[pd.DataFrame, dict[str, Stored]]:
    """The columns side by side, with their rows counted from 1, and each by its name in that table."""
    table = as_frame(pd.DataFrame({position: column.values for position, column in enumerate(columns)}))
    if table.empty:
        raise InputError("the file has no rows of data.")
    names = [tidy(_legible(column.name)) for column in columns]
    named: dict[str, Stored] = {}
    for name, column in zip(names, columns, strict=True):
        if name in named:  # R allows it, and a formula there means the first.
            free = _free_name(name, taken={*names, *named})
            named[name] = named[name]._replace(problem=f"is the first of that name. Another is read as {free!r}.")
            name = free
        named[name] = column
    table.columns = list(named)
    table.index = pd.RangeIndex(1, len(table) + 1, name="row")
    return table, named


def _free_name(name: str, taken: Collection[str]) -> str:
    numbered = (f"{name}.{count}" for count in itertools.count(1))
    return next(each for each in numbered if each not in taken)


def merged(names: Iterable[str], stored: Mapping[str, Stored]) -> Stored:
    """The labels and the problem of columns that are stacked into one."""
    parts = [stored[name] for name in names]
    labels: dict[Any, str] = {}
    for part in reversed(parts):  # Where columns differ on a code, the first one's label stands.
        labels.update(part.labels)
    return parts[0]._replace(labels=labels, problem=max(part.problem for part in parts))


def check_encoding(column: Stored) -> Stored:
    """Read as Western European the bytes that did not decode, which the readers leave as surrogates."""
    column = column._replace(labels={_legible(code): _legible(label) for code, label in column.labels.items()})
    is_category = isinstance(column.values.dtype, pd.CategoricalDtype)
    if not is_category and not pd.api.types.is_object_dtype(column.values):
        return column
    texts = column.values.cat.categories if is_category else column.values.dropna()
    undecoded = filter(_UNDECODED.search, map(str, texts.tolist()))
    bad = next(undecoded, None)
    if bad is None:
        return column
    values = column.values.cat.rename_categories(_legible) if is_category else column.values.map(_legible)
    problem = (
        f"has text of an unknown encoding, read as Western European: {shorten(_legible(bad))}. "
        f"If that looks wrong, name the encoding, as in {flag('encoding', 'cp1250')}."
    )
    return column._replace(values=values, problem=problem)


def _legible(value: Any) -> Any:
    """The value, with each surrogate in a text replaced by the Western European letter of its byte."""

    def western(match: re.Match[str]) -> str:
        byte = bytes([ord(match[0]) & 0xFF])
        return byte.decode("cp1252", "ignore") or byte.decode("latin-1")

    return _UNDECODED.sub(western, value) if isinstance(value, str) else value
