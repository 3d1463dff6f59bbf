"""One member of an R data frame as columns. One that cannot be read stops nothing but a formula that uses it."""

import itertools
import zoneinfo
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.table.formats.instants import DAY, SECOND, as_instants
from jaxqr.table.formats.r.objects import RObject
from jaxqr.table.formats.r.source import NA_INTEGER
from jaxqr.table.formats.r.stream import ARRAYS, TooLarge, Type
from jaxqr.table.stored import Stored, check_encoding

MOST_COLUMNS = 50_000
_ATOMIC = (*ARRAYS, Type.CHARACTER)
_TIME_SPANS = {("lubridate", kind) for kind in ("Period", "Duration", "Interval")}
# The seconds in each slot of a Period, as lubridate counts them: a year has 365.25 days.
_PERIOD = {"minute": 60, "hour": 3600, "day": 86_400, "month": 2_629_800, "year": 31_557_600}


def classes_of(found: RObject) -> list[str]:
    return [*(found.get("class") or ()), *(found.get(".S3Class") or ())]


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise TooLarge(f"the data frame has more than {MOST_COLUMNS:,} columns, which is the limit. In R, save fewer.")


def read_column(name: str, found: RObject, rows: int) -> list[Stored]:
    """A column, or the columns of a matrix under the names that `write.csv` gives them."""
    try:
        return _columns(name, found, rows)
    except TooLarge as error:
        return [_unread(name, found, rows, f"is not read: with it, {error}")]


def _columns(name: str, found: RObject, rows: int) -> list[Stored]:
    # Only an S4 class names its package.
    if "class" in found.attributes and (package := found.attributes["class"].get("package")):
        return [_s4(name, found, rows, package[0])]
    if "POSIXlt" in classes_of(found):
        return [as_instants(name, _seconds_of_parts(found, rows), "1970-01-01", SECOND)]
    width, extra = divmod(found.length, rows) if found.type in _ATOMIC and rows else (0, 0)
    if extra or not width:
        return [_unread(name, found, rows)]
    check_width(width)
    if width == 1:
        return [_vector(name, found, slice(None))]
    dimnames = found.attributes["dimnames"].items() if "dimnames" in found.attributes else ()
    headings = next(itertools.islice(dimnames, 1, None), None)
    suffixes = headings.value if headings and headings.length == width else range(1, width + 1)
    return [_vector(f"{name}.{suffix}", found, slice(at * rows, (at + 1) * rows)) for at, suffix in enumerate(suffixes)]


def _unread(name: str, found: RObject, rows: int, problem: str = "") -> Stored:
    """A formula that uses a column of lists is told that it needs one value in each row."""
    if found.type != Type.LIST or found.length != rows:
        found.stream.allow_unstored(rows)
    return Stored(name, pd.Series([[]] * rows, dtype=object), problem=problem)


def _s4(name: str, found: RObject, rows: int, package: str) -> Stored:
    """What an S4 object's slots mean is up to its class, so only known classes are read."""
    kind = classes_of(found)[0]
    units = _PERIOD if kind == "Period" else {}
    slots = [found, *(found.attributes[slot] for slot in units)] if (package, kind) in _TIME_SPANS else []
    if not slots or any(slot.length != rows for slot in slots):
        problem = f"is of the S4 class {kind!r}, and is not read. In R, convert it with as.numeric or as.character."
        return _unread(name, found, rows, problem)
    seconds = sum(unit * _values(slot).astype(float) for slot, unit in zip(slots, (1, *units.values()), strict=True))
    problem = "holds intervals, which are read as their lengths in seconds. For their dates, use int_start in R."
    return Stored(name, seconds, problem=problem if kind == "Interval" else "")


def _vector(name: str, found: RObject, part: slice) -> Stored:
    classes = classes_of(found)
    if "factor" in classes:
        return check_encoding(Stored(name, _category(found, part)))
    if "integer64" in classes and found.type == Type.REAL:
        return _integer64(name, found, part)
    values = _values(found, part)
    if found.type != Type.CHARACTER and ("Date" in classes or "POSIXct" in classes):
        return as_instants(name, values, "1970-01-01", DAY if "Date" in classes else SECOND)
    if "na_values" in found.attributes:
        values = values.mask(values.isin(_values(found.attributes["na_values"])))
    if "na_range" in found.attributes and found.type != Type.CHARACTER:
        values = values.mask(values.between(*found.get("na_range")))
    return check_encoding(Stored(name, values, _labels(found)))


def _integer64(name: str, found: RObject, part: slice) -> Stored:
    """bit64 keeps its integers in the bits of doubles, with the smallest one for NA. Most negative ones are NaNs."""
    integers = found.value[part].view(np.int64)
    lost = found.inexact[part]
    values = pd.Series(pd.arrays.IntegerArray(integers, lost | (integers == np.iinfo(np.int64).min)))
    if not lost.any():
        return Stored(name, values)
    problem = (
        f"has {lost.sum():,} negative or very large integer(s) that R lost in saving it as ASCII, first on row "
        f"{lost.argmax() + 1}. They are read as missing. In R, save the original data again with ascii = FALSE."
    )
    return Stored(name, values, problem=problem)


def _values(found: RObject, part: slice = slice(None)) -> pd.Series:
    if found.type == Type.CHARACTER:
        return pd.Series(found.value[part], dtype=object)
    values = pd.Series(found.value[part])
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


def _category(found: RObject, part: slice) -> pd.Series:
    """An R `factor`. The level that `addNA` makes is like any other, as it is in R's models."""
    names = found.get("levels")
    names = [] if names is None else list(names)
    unnamed = "<NA>" if "NA" in names else "NA"
    places, levels = pd.factorize(np.array([unnamed if name is None else str(name) for name in names], dtype=object))
    codes = np.asarray(found.value[part], np.int64)
    codes = np.append(-1, places)[np.where((codes >= 1) & (codes <= len(places)), codes, 0)]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), "ordered" in classes_of(found)))


def _seconds_of_parts(found: RObject, rows: int) -> pd.Series:
    """POSIXlt holds the fields of a clock, from seconds to years. Like POSIXct, it is read in UTC."""
    fields = list(itertools.islice(found.items(), 11))
    if all(field.length < rows for field in fields[:6]):  # R recycles a short field.
        found.stream.allow_unstored(6 * rows)
    second, minute, hour, day, month, year = (np.resize(_values(field).astype(float), rows) for field in fields[:6])
    months = 12 * (year - 70) + month
    known = np.abs(months) < 1e9
    first_days = np.where(known, months, 0).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.int64)
    clock = pd.Series(np.where(known, ((first_days + day - 1) * 24 + hour) * 3600 + 60 * minute + second, np.nan))
    parts = dict(zip(found.get("names") or (), fields, strict=False))
    offsets = pd.Series(np.resize(_values(parts["gmtoff"]), rows) if "gmtoff" in parts else np.full(rows, np.nan))
    with suppress(KeyError, ValueError, OSError):  # With neither offset nor zone, the clock is taken as it stands.
        zone = zoneinfo.ZoneInfo((found.get("tzone") or [""])[0])
        local = as_instants("", clock, "1970-01-01", SECOND).values
        is_summer = np.resize(_values(parts["isdst"]) > 0, rows)
        placed = local.dt.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward").dt.tz_convert(None)
        offsets = offsets.fillna((local - placed).dt.total_seconds())
    return clock - offsets.fillna(0)
