"""Dates and times, without guessing between day and month."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from jaxqr.errors import InputError
from jaxqr.table.cells.distinct import Cells
from jaxqr.table.cells.shapes import Shapes, joined
from jaxqr.table.options import DATE_ORDERS, flag

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), start=1) for length in (3, 4, len(name))
}
_TIME = (
    r"(?:(?:T|:|,? +)(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d)(?:\.(?P<f>\d+))?)? ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|(?P<sign>[+-])(?P<zone_H>\d\d)(?::?(?P<zone_M>\d\d))?)?)?"
)
_SHAPES = [
    re.compile(date + _TIME, re.IGNORECASE | re.ASCII)
    for date in (
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?)\2(?P<d>\d\d?)",
        r"(?P<d>\d\d?)[-/ ]?(?P<m>[a-z]{3,9})\.?[-/ ]?(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
        r"(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2(?P<third>\d{4}|\d\d)",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d(?:\.\d+)?Z?)?", re.ASCII)


def parse_dates(cells: Cells, order: str | None) -> np.ndarray | None:
    """Each value as a datetime, or NaT where it is none. Returns None unless most cells are shaped like dates."""
    if all(map(_ISO.fullmatch, cells.values)):
        return _from_iso(cells.values)
    shapes = Shapes(joined(cells.values))
    matches = list(map(_match, shapes.distinct))
    if cells.share(np.array([match is not None for match in matches])[shapes.codes]) <= 0.5:
        return None
    times = _times(fields := _Fields(shapes, matches))
    readings = {each: _days(fields, each) + times for each in ([order] if order else DATE_ORDERS)}
    fewest = min(np.isnat(dates).sum() for dates in readings.values())
    (best, dates), *rivals = [reading for reading in readings.items() if np.isnat(reading[1]).sum() == fewest]
    for rival, others in rivals:
        if (differs := (dates != others) & ~np.isnat(dates) & ~np.isnat(others)).any():
            position = int(differs.argmax())
            one, other = np.datetime_as_string([dates[position], others[position]], unit="D")
            raise InputError(
                f"{cells.locate(position)}, which could be {one} or {other}. "
                f"For the first pass {flag('date_order', best)}; for the second, {flag('date_order', rival)}."
            )
    return dates


def _match(shape: str) -> re.Match[str] | None:
    match = next(filter(None, (pattern.fullmatch(shape) for pattern in _SHAPES)), None)
    month = match.groupdict().get("m", "") if match else ""
    return None if month.isalpha() and month.lower() not in _MONTHS else match


class _Fields:
    """What stands in each group of the patterns, for all values at once."""

    def __init__(self, shapes: Shapes, matches: list[re.Match[str] | None]) -> None:
        self.shapes = shapes
        self.matches = matches

    def numbers(self, *names: str, most: int = 4) -> np.ndarray:
        """From the first `most` digits of whichever of the groups a value's pattern has."""
        return self.shapes.numbers([(start, min(end, start + most)) for start, end in self._spans(names)])

    def of_shape(self, meaning: Callable[[str], int], *names: str) -> np.ndarray:
        """What the group's shape alone tells, such as its length or the month that it names."""
        texts = (shape[start:end] for shape, (start, end) in zip(self.shapes.distinct, self._spans(names), strict=True))
        return np.array(list(map(meaning, texts)))[self.shapes.codes]

    def _spans(self, names: tuple[str, ...]) -> Iterator[tuple[int, int]]:
        for match in self.matches:
            spans = (match.span(name) for name in names if name in match.re.groupindex) if match else ()
            yield max([(0, 0), *spans])


def _days(fields: _Fields, order: str) -> np.ndarray:
    """The dates, with bare numbers taken in this order."""
    y, m, d = ((name, ("first", "second", "third")[order.index(name)]) for name in "ymd")
    year = fields.numbers(*y)
    year_digits = fields.of_shape(len, *y)
    day = fields.numbers(*d)
    year += np.where(year_digits == 2, np.where(year >= 69, 1900, 2000), 0)  # as POSIX has it
    named = fields.of_shape(lambda name: _MONTHS.get(name.lower(), 0), *m)
    month = np.where(named, named, fields.numbers(*m))
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    is_real = (year_digits > 1) & (year > 0) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return np.where(is_real & (fields.of_shape(len, *d) <= 2), days, np.datetime64("NaT", "D"))


def _times(fields: _Fields) -> np.ndarray:
    """From the date's midnight in UTC."""
    hour, minute, second, zone_hour, zone_minute = map(fields.numbers, ("H", "M", "S", "zone_H", "zone_M"))
    noon = fields.of_shape(lambda half: {"AM": 0, "PM": 12}.get(half.upper(), -1), "half")
    hour = np.where(noon < 0, hour, np.where(hour > 12, 24, hour % 12 + noon))  # 13:00 AM is no time.
    east = fields.of_shape(lambda sign: -1 if sign == "-" else 1, "sign")
    seconds = 3600 * (hour - east * zone_hour) + 60 * (minute - east * zone_minute) + second
    fraction = fields.numbers("f", most=6) * fields.of_shape(lambda digits: 10 ** max(6 - len(digits), 0), "f")
    is_real = (np.maximum(hour, zone_hour) < 24) & (np.maximum.reduce([minute, second, zone_minute]) < 60)
    return np.where(is_real, (10**6 * seconds + fraction).astype("m8[us]"), np.timedelta64("NaT", "us"))


def _from_iso(values: list[str]) -> np.ndarray:
    dates = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)
    return dates.tz_localize(None).as_unit("us").to_numpy()
