"""Numbers as they are written around the world."""

import contextlib
import re
from collections.abc import Callable
from itertools import compress, islice

import numpy as np

from jaxqr.errors import InputError
from jaxqr.table.cells.distinct import Cells
from jaxqr.table.cells.shapes import Shapes, joined
from jaxqr.table.options import OTHER_MARK, flag

_EITHER_WAY = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_SIGNS = re.compile(r"[0-9.eE+\0-]*")
# Full-width digits are digits; the superscript in 10² is not one.
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u2019": "'"} | {chr(0xFEE0 + at): chr(at) for at in range(0x21, 0x7F)}


def parse_numbers(values: list[str], decimal: str, thousands: str | None = None) -> np.ndarray:
    """Each value as a float, or NaN where it is not a number written with these marks."""
    if not values:
        return np.empty(0)
    text = joined(values)
    if decimal == "." and _PLAIN_SIGNS.fullmatch(text):
        with contextlib.suppress(ValueError):  # the usual case, and several times faster
            return np.array(values, dtype=float)
    separators = thousands or OTHER_MARK[decimal] + " '"
    mark = re.escape(decimal)
    separator = f"[{re.escape(separators)}]"
    in_threes = rf"\d{{1,3}}(?:{separator}\d{{3}})+"  # 1,234,567
    indian = rf"\d\d?(?:{separator}\d\d)+{separator}\d{{3}}"  # 12,34,567
    plain = re.compile(rf"[+-]?(?:(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity))")
    with_groups = re.compile(rf"[+-]?(?:{in_threes}|{indian})(?:{mark}\d*)?")

    shapes = Shapes(_as_ascii(text))
    is_number = shapes.matching(plain)
    has_groups = shapes.matching(with_groups)
    if has_groups.any():
        first_digits = [(1, 2) if shape.startswith(("+", "-")) else (0, 1) for shape in shapes.distinct]
        is_number |= has_groups & (shapes.numbers(first_digits) != 0)  # 0,123 has no thousands.
    numbers = np.full(len(values), np.nan)
    if is_number.any():
        to_point = bytes.maketrans(decimal.encode(), b".")
        standard = shapes.content.translate(to_point, delete=separators.encode()).split(b"\0")
        numbers[is_number] = np.fromiter(map(float, compress(standard, is_number.tolist())), float)
    return numbers


def numbers_of(cells: Cells, decimal: str, thousands: str | None) -> np.ndarray:
    """Each distinct value as a float, or NaN. The marks apply to text, and not to a sheet's own numbers."""
    numbers = np.empty(len(cells.values))
    numbers[cells.is_stored] = list(map(float, compress(cells.values, cells.is_stored)))
    numbers[~cells.is_stored] = parse_numbers(cells.written().values, decimal, thousands)
    return numbers


def shown_decimal(values: list[str]) -> str | None:
    """The decimal mark that a column proves: 1,5 and 1.234.567 both prove a comma, but 1,234 proves nothing."""
    marked = (value for value in values if ("." in value or "," in value) and not _EITHER_WAY.fullmatch(value))
    sample = list(islice(marked, 200))
    votes = {mark: np.isfinite(parse_numbers(sample, mark)).sum() for mark in ".,"}
    winner = max(votes, key=votes.__getitem__)
    return winner if votes[winner] and 2 * votes[winner] >= len(sample) else None


def settle_decimal(cells: Cells, delimiter: str | None, shown_in_file: Callable[[], set[str]]) -> str:
    """The decimal mark of a numeric column, looking at the rest of the file if it holds values such as 1,234."""
    cells = cells.written()
    shown = shown_decimal(cells.values)

    def is_doubtful(value: str) -> bool:
        """Whether the value is like 1,234, with a mark that the column has not shown to be the decimal one."""
        mark = value[-4:-3]
        return mark in OTHER_MARK and mark != shown and bool(_EITHER_WAY.fullmatch(value))

    doubtful = [position for position, value in enumerate(cells.values) if is_doubtful(value)]
    if not doubtful:
        return shown or "."
    marks = set(shown_in_file())
    # Commas between fields suggest decimal points, but not enough to overrule a column that is 1,234 throughout.
    if delimiter == "," and (marks or not all("," in value for value in cells.values)):
        marks.add(".")
    if not marks and delimiter != ";" and not any("," in value for value in cells.values):
        return "."
    if len(marks) == 1:
        return marks.pop()
    value = cells.values[doubtful[0]]
    mark = value[-4]
    raise InputError(
        f"{cells.locate(doubtful[0])}, and the file does not settle whether {mark!r} marks decimals or thousands. "
        f"For decimals pass {flag('decimal', mark)}; for {value.replace(mark, '')} pass {flag('thousands', mark)}."
    )


def _as_ascii(text: str) -> str:
    if text.isascii():
        return text
    for sign, plain in _LOOKALIKES.items():
        text = text.replace(sign, plain)
    return text
