"""One member of an R data frame as columns. One that cannot be read stops nothing but a formula that uses it."""

import itertools
import zoneinfo
from collections.abc import Iterable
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
    package = found.attributes["class"].get("package") if "class" in found.attributes else None
    if package:
        return [_s4(name, found, rows, package[0])]
    if "POSIXlt" in classes_of(found):
        return [as_instants(name, _seconds_of_parts(found, rows), "1970-01-01", SECOND)]
    if found.type not in _ATOMIC or not rows:
        return [_unread(name, found, rows)]
    width, extra = divmod(found.length, rows)
    if extra or not width:
        return [_unread(name, found, rows)]
    check_width(width)
    if width == 1:
        return [_vector(name, found, slice(None))]
    columns = []
    for position, heading in enumerate(_headings(found, width)):
        part = slice(position * rows, (position + 1) * rows)
        columns.append(_vector(f"{name}.{heading}", found, part))
    return columns


def _headings(matrix: RObject, width: int) -> Iterable[object]:
    """The names of a matrix's columns, which are the second of its `dimnames`, or else their numbers."""
    dimnames = matrix.attributes["dimnames"].items() if "dimnames" in matrix.attributes else ()
    names = next(itertools.islice(dimnames, 1, None), None)
    return names.value if names and names.length == width else range(1, width + 1)


def _unread(name: str, found: RObject, rows: int, problem: str = "") -> Stored:
    """A column of empty lists, in place of one that cannot be read. A formula that uses it is refused."""
    if found.type != Type.LIST or found.length != rows:
        found.stream.allow_unstored(rows)
    return Stored(name, pd.Series([[]] * rows, dtype=object), problem=problem)


def _s4(name: str, found: RObject, rows: int, package: str) -> Stored:
    """A lubridate time span in seconds. Other S4 classes are not read, since each gives its slots their meaning."""
    kind = classes_of(found)[0]
    units = _PERIOD if kind == "Period" else {}
    slots = [found, *(found.attributes[slot] for slot in units)] if (package, kind) in _TIME_SPANS else []
    if not slots or any(slot.length != rows for slot in slots):
        problem = f"is of the S4 class {kind!r}, and is not read. In R, convert it with as.numeric or as.character."
        return _unread(name, found, rows, problem)
    seconds = _values(found).astype(float)
    for slot, unit in units.items():
        seconds = seconds + unit * _values(found.attributes[slot]).astype(float)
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
    """The integers that bit64 keeps in the bits of doubles, with the smallest for NA. Most negative ones are NaNs."""
    integers = found.value[part].view(np.int64)
    lost = found.inexact[part]
    is_na = integers == np.iinfo(np.int64).min
    values = pd.Series(pd.arrays.IntegerArray(integers, mask=lost | is_na))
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
    values = values.astype(np.int64)
    values = values.mask(values == NA_INTEGER)
    return values.astype(bool) if found.type == Type.LOGICAL and not values.hasnans else values


def _labels(found: RObject) -> dict[Any, str]:
    """A vector's value labels, from the attribute that haven and sjlabelled use, or else the one that foreign does."""
    codes = found.attributes.get("labels") or found.attributes.get("value.labels")
    if codes is None or codes.type not in _ATOMIC or not codes.get("names"):
        return {}
    values = _values(codes) if found.type == Type.CHARACTER else pd.to_numeric(_values(codes), errors="coerce")
    return {code: name for code, name in zip(values.tolist(), codes.get("names"), strict=True) if name}


def _category(found: RObject, part: slice) -> pd.Series:
    """An R `factor` as a category. The level that `addNA` makes is like any other, as it is in R's models."""
    names = found.get("levels")
    names = [] if names is None else list(names)
    unnamed = "<NA>" if "NA" in names else "NA"
    names = [unnamed if name is None else str(name) for name in names]
    places, levels = pd.factorize(np.array(names, dtype=object))  # R allows two levels of one name.
    r_codes = np.asarray(found.value[part], np.int64)  # These count from 1.
    is_level = (r_codes >= 1) & (r_codes <= len(places))
    codes = np.full(len(r_codes), -1)
    codes[is_level] = places[r_codes[is_level] - 1]
    is_ordered = "ordered" in classes_of(found)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), is_ordered))


def _seconds_of_parts(found: RObject, rows: int) -> pd.Series:
    """The seconds since 1970 in UTC of a POSIXlt, which holds the fields of a clock, from seconds to years."""
    fields = list(itertools.islice(found.items(), 11))
    clock_fields = fields[:6]
    if all(field.length < rows for field in clock_fields):  # R recycles a short field.
        found.stream.allow_unstored(6 * rows)
    recycled = [np.resize(_values(field).astype(float), rows) for field in clock_fields]
    second, minute, hour, day, month, year = recycled

    months = 12 * (year - 70) + month  # R counts years from 1900, and months from 0.
    known = np.abs(months) < 1e9
    known_months = np.where(known, months, 0).astype(np.int64).astype("M8[M]")
    days = known_months.astype("M8[D]").astype(np.int64) + day - 1
    seconds = (days * 24 + hour) * 3600 + 60 * minute + second
    clock = pd.Series(np.where(known, seconds, np.nan))

    parts = dict(zip(found.get("names") or (), fields, strict=False))
    offsets = pd.Series(np.resize(_values(parts["gmtoff"]), rows) if "gmtoff" in parts else np.full(rows, np.nan))
    with suppress(KeyError, ValueError, OSError):  # With neither offset nor zone, the clock is taken as it stands.
        zone_names = found.get("tzone") or [""]
        zone = zoneinfo.ZoneInfo(zone_names[0])
        local = as_instants("", clock, "1970-01-01", SECOND).values
        is_summer = np.resize(_values(parts["isdst"]) > 0, rows)
        in_utc = local.dt.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward").dt.tz_convert(None)
        offsets = offsets.fillna((local - in_utc).dt.total_seconds())
    return clock - offsets.fillna(0)
