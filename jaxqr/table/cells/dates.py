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
_FULL_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES.split(), start=1)}
_MONTHS = {name[:letters]: _FULL_MONTHS[name] for name in _FULL_MONTHS for letters in (3, 4, None)}
"""Each month's number, by its name or by the first three or four letters of that."""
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
    is_date = np.array([match is not None for match in matches])[shapes.codes]
    if cells.share(is_date) <= 0.5:
        return None
    fields = _Fields(shapes, matches)
    times = _times(fields)
    orders = [order] if order else DATE_ORDERS
    readings = {each: _days(fields, each) + times for each in orders}
    failures = {each: np.isnat(readings[each]).sum() for each in orders}
    best, *rivals = [each for each in orders if failures[each] == min(failures.values())]
    dates = readings[best]
    for rival in rivals:
        others = readings[rival]
        differs = (dates != others) & ~np.isnat(dates) & ~np.isnat(others)
        if differs.any():
            position = int(differs.argmax())
            one, other = np.datetime_as_string([dates[position], others[position]], unit="D")
            raise InputError(
                f"{cells.locate(position)}, which could be {one} or {other}. "
                f"For the first pass {flag('date_order', best)}; for the second, {flag('date_order', rival)}."
            )
    return dates


def _match(shape: str) -> re.Match[str] | None:
    """The shape's match with the first pattern of dates that it fits, unless its month is an unknown word."""
    for pattern in _SHAPES:
        if match := pattern.fullmatch(shape):
            month = match.groupdict().get("m", "")
            is_unknown_word = month.isalpha() and month.lower() not in _MONTHS
            return None if is_unknown_word else match
    return None


class _Fields:
    """What stands in each group of the patterns, for all values at once."""

    def __init__(self, shapes: Shapes, matches: list[re.Match[str] | None]) -> None:
        self.shapes = shapes
        self.matches = matches

    def numbers(self, *names: str, most: int = 4) -> np.ndarray:
        """Each value's number in whichever of the named groups its pattern has, from the first `most` digits."""
        return self.shapes.numbers([(start, min(end, start + most)) for start, end in self._spans(names)])

    def of_shape(self, meaning: Callable[[str], int], *names: str) -> np.ndarray:
        """What the group's shape alone tells, such as its length or the month that it names."""
        spans = zip(self.shapes.distinct, self._spans(names), strict=True)
        meanings = [meaning(shape[start:end]) for shape, (start, end) in spans]
        return np.array(meanings)[self.shapes.codes]

    def _spans(self, names: tuple[str, ...]) -> Iterator[tuple[int, int]]:
        """For each shape, the span of whichever of the named groups it has, or an empty span."""
        for match in self.matches:
            spans = [(0, 0)]  # A group that took no part has the span (-1, -1), which is less.
            if match:
                spans += [match.span(name) for name in names if name in match.re.groupindex]
            yield max(spans)


def _days(fields: _Fields, order: str) -> np.ndarray:
    """The dates, with bare numbers taken in this order."""
    bare = dict(zip(order, ("first", "second", "third"), strict=True))

    year = fields.numbers("y", bare["y"])
    year_digits = fields.of_shape(len, "y", bare["y"])
    century = np.where(year >= 69, 1900, 2000)  # as POSIX has it
    year += np.where(year_digits == 2, century, 0)

    named_month = fields.of_shape(lambda name: _MONTHS.get(name.lower(), 0), "m", bare["m"])
    month = np.where(named_month, named_month, fields.numbers("m", bare["m"]))

    day = fields.numbers("d", bare["d"])
    day_digits = fields.of_shape(len, "d", bare["d"])

    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    is_year = (year_digits > 1) & (year > 0)
    is_month = (month >= 1) & (month <= 12)
    is_day = (day_digits <= 2) & (days.astype("M8[M]") == months)
    return np.where(is_year & is_month & is_day, days, np.datetime64("NaT", "D"))


def _times(fields: _Fields) -> np.ndarray:
    """Each value's time since its date's midnight in UTC."""
    hour = fields.numbers("H")
    minute = fields.numbers("M")
    second = fields.numbers("S")
    zone_hour = fields.numbers("zone_H")
    zone_minute = fields.numbers("zone_M")

    half_day = fields.of_shape(lambda half: {"AM": 0, "PM": 12}.get(half.upper(), -1), "half")
    from_twelve_hours = np.where(hour > 12, 24, hour % 12 + half_day)  # 13:00 AM is no time, and 24 is refused below.
    hour = np.where(half_day < 0, hour, from_twelve_hours)

    east = fields.of_shape(lambda sign: -1 if sign == "-" else 1, "sign")
    seconds = 3600 * (hour - east * zone_hour) + 60 * (minute - east * zone_minute) + second
    last_digit_worth = fields.of_shape(lambda digits: 10 ** max(6 - len(digits), 0), "f")
    microseconds = fields.numbers("f", most=6) * last_digit_worth
    is_real = (np.maximum(hour, zone_hour) < 24) & (np.maximum.reduce([minute, second, zone_minute]) < 60)
    return np.where(is_real, (10**6 * seconds + microseconds).astype("m8[us]"), np.timedelta64("NaT", "us"))


def _from_iso(values: list[str]) -> np.ndarray:
    dates = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)
    return dates.tz_localize(None).as_unit("us").to_numpy()
