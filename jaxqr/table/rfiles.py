"""The data frame of an .rds or .RData file. Other objects are passed over, and no column stops the read."""

import itertools
import zoneinfo
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.errors import InputError
from jaxqr.table.epochs import DAY, SECOND, as_instants
from jaxqr.table.options import Options, choose
from jaxqr.table.rstream import NA_INTEGER, RObject, Type, parse
from jaxqr.table.stored import Stored, check_encoding

_ATOMIC = (Type.LOGICAL, Type.INTEGER, Type.REAL, Type.COMPLEX, Type.CHARACTER, Type.RAW)


def read_r(content: bytes, options: Options) -> list[Stored]:
    found = parse(content, options.encoding)
    if not _is_frame(found):
        is_named = found.type in (Type.PAIRS, Type.ENVIRONMENT)
        members = found.value if is_named else _members(found) if found.type == Type.LIST else []
        if not (frames := {str(name): each for name, each in members if _is_frame(each)}):
            raise InputError("the file holds no data frame. In R, save as.data.frame(x).")
        found = frames[choose(list(frames), options.sheet, "data frame")]
    rows = _count_rows(found)
    own = {name for name, _ in _members(found)}
    # The part of a matrix gives way to a column of the same name.
    return [
        column
        for name, member in _members(found)
        for column in _columns(name, member, rows)
        if column.name == name or column.name not in own
    ]


def _classes(found: RObject) -> list[str]:
    return [*(found.get("class") or ()), *(found.get(".S3Class") or ())]


def _is_frame(found: RObject) -> bool:
    return found.type == Type.LIST and "data.frame" in _classes(found)


def _members(found: RObject) -> list[tuple[str, RObject]]:
    pairs = itertools.zip_longest(found.get("names") or (), found.value)
    return [(name or f"V{position}", member) for position, (name, member) in enumerate(pairs, start=1)]


def _count_rows(frame: RObject) -> int:
    names = frame.get("row.names")
    if names is None:
        return len(frame.value[0].value) if frame.value else 0
    return abs(int(names[1])) if len(names) == 2 and names[0] == NA_INTEGER else len(names)


def _columns(name: str, found: RObject, rows: int) -> Iterator[Stored]:
    """A column, or the columns of a matrix or inner data frame under the names that `write.csv` gives them."""
    if _is_frame(found):
        for inner, member in _members(found):
            yield from _columns(f"{name}.{inner}", member, rows)
        return
    if "POSIXlt" in _classes(found):
        yield as_instants(name, _seconds_of_parts(found, rows), "1970-01-01", SECOND)
        return
    width, extra = divmod(len(found.value), rows) if found.type in _ATOMIC and rows else (0, 0)
    if extra or not width:
        # A formula that uses a column of lists is told that it needs one value in each row.
        yield Stored(name, pd.Series([[] for _ in range(rows)], dtype=object))
        return
    headings = [*(found.get("dimnames") or ()), None, None][1]
    suffixes = headings.value if headings and len(headings.value or ()) == width else range(1, width + 1)
    for position, suffix in enumerate(suffixes):
        part = RObject(found.type, found.value[position * rows : (position + 1) * rows], found.attributes)
        yield _vector(name if width == 1 else f"{name}.{suffix}", part)


def _vector(name: str, found: RObject) -> Stored:
    classes = _classes(found)
    if "factor" in classes:
        return check_encoding(Stored(name, _factor(found)))
    if "integer64" in classes:  # bit64 keeps its integers in the bits of doubles, with the smallest one for NA.
        integers = np.asarray(found.value, float).view(np.int64)
        return Stored(name, pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)))
    values = _values(found)
    if found.type != Type.CHARACTER and ("Date" in classes or "POSIXct" in classes):
        return as_instants(name, values, "1970-01-01", DAY if "Date" in classes else SECOND)
    if "na_values" in found.attributes:
        values = values.mask(values.isin(_values(found.attributes["na_values"])))
    if "na_range" in found.attributes and found.type != Type.CHARACTER:
        values = values.mask(values.between(*found.get("na_range")))
    return check_encoding(Stored(name, values, _labels(found)))


def _values(found: RObject) -> pd.Series:
    if found.type == Type.CHARACTER:
        return pd.Series(found.value, dtype=object)
    values = pd.Series(np.asarray(found.value))
    if found.type in (Type.REAL, Type.COMPLEX):
        # R's NA is a signalling NaN, of which NumPy's arithmetic would warn.
        return values.astype(np.result_type(values.dtype, float)).where(values.notna())
    values = values.astype(np.int64).mask(values.astype(np.int64) == NA_INTEGER)
    return values.astype(bool) if found.type == Type.LOGICAL and not values.hasnans else values


def _labels(found: RObject) -> dict[Any, str]:
    """As haven and sjlabelled keep them, or else foreign."""
    codes = found.attributes.get("labels") or found.attributes.get("value.labels")
    if codes is None or codes.type not in _ATOMIC or not codes.get("names"):
        return {}
    values = _values(codes) if found.type == Type.CHARACTER else pd.to_numeric(_values(codes), errors="coerce")
    return {code: name for code, name in zip(values.tolist(), codes.get("names"), strict=True) if name}


def _factor(found: RObject) -> pd.Series:
    """The level that `addNA` makes is a level like any other, as it is in R's models."""
    names = found.get("levels")
    names = [] if names is None else list(names)
    unnamed = "<NA>" if "NA" in names else "NA"
    places, levels = pd.factorize(np.array([unnamed if name is None else str(name) for name in names], dtype=object))
    codes = np.asarray(found.value, np.int64)
    codes = np.append(-1, places)[np.where((codes >= 1) & (codes <= len(places)), codes, 0)]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), "ordered" in _classes(found)))


def _seconds_of_parts(found: RObject, rows: int) -> pd.Series:
    """POSIXlt holds the fields of a clock, from seconds to years. Like POSIXct, it is read in UTC."""
    second, minute, hour, day, month, year = (np.resize(_values(part).astype(float), rows) for part in found.value[:6])
    months = 12 * (year - 70) + month
    known = np.abs(months) < 1e9
    first_days = np.where(known, months, 0).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.int64)
    clock = pd.Series(np.where(known, ((first_days + day - 1) * 24 + hour) * 3600 + 60 * minute + second, np.nan))
    parts = dict(_members(found))
    offsets = pd.Series(np.resize(_values(parts["gmtoff"]), rows) if "gmtoff" in parts else np.full(rows, np.nan))
    with suppress(KeyError, ValueError, OSError):  # With neither offset nor zone, the clock is taken as it stands.
        zone = zoneinfo.ZoneInfo((found.get("tzone") or [""])[0])
        local = as_instants("", clock, "1970-01-01", SECOND).values
        is_summer = np.resize(_values(parts["isdst"]) > 0, rows)
        placed = local.dt.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward").dt.tz_convert(None)
        offsets = offsets.fillna((local - placed).dt.total_seconds())
    return clock - offsets.fillna(0)
