"""Numbers and lists of them, as they are typed. The library checks their ranges."""

import re
from contextlib import suppress
from decimal import Decimal, DecimalException

import click

from jaxqr.design.columns.levels import NUMBER, PADDED

MOST_QUANTILES = 10_000
MOST_COUNTS = 10_000


def number(text: str) -> float:
    """A number such as `1e4`. It is an int if it is written as one, so that a long seed keeps its digits."""
    if not isinstance(text, str):  # Click also passes the defaults, which must stay what they are.
        return text
    for convert in (int, float):
        with suppress(ValueError):
            return convert(text)
    raise click.BadParameter(f"{text!r} is not a number.")


def length(text: str) -> float | str:
    """A number, or `auto`."""
    return text if text == "auto" else number(text)


def hyperparameter(text: str) -> tuple[str, float]:
    """The name and the number in `name=value`."""
    name, equals, value = text.partition("=")
    if not equals:
        raise click.BadParameter(f"write NAME=VALUE, such as coefficient_scale=1, not {text!r}.")
    return name.strip().replace("-", "_"), number(value)


def quantiles(text: str) -> tuple[float, ...]:
    """Quantiles and ranges `first:last:step`, between commas or spaces."""
    try:
        return _numbers(text)
    except (DecimalException, TypeError, ValueError):
        raise click.BadParameter(
            f"write quantiles such as 0.25,0.5 or a range first:last:step such as 0.05:0.95:0.05, not {text!r}."
        ) from None


def counts(text: str) -> tuple[int, ...]:
    """Counts and ranges `first:last`, between commas or spaces. Each is kept once."""
    found: list[int] = []
    for piece in text.replace(",", " ").split() or [""]:
        span = _span_of_counts(piece)
        if not span:
            raise click.BadParameter(f"write counts such as 0,3,10 or a rising range such as 0:20, not {text!r}.")
        if len(found) + len(span) > MOST_COUNTS:
            raise click.BadParameter(f"that is more than {MOST_COUNTS:,} counts. List those that you need.")
        found += span
    return tuple(dict.fromkeys(found))


def _span_of_counts(piece: str) -> range:
    """The counts that `3` or `0:20` stands for. There are none if the text is neither, or if its range falls."""
    ends = re.fullmatch(r"(?P<first>\d{1,18})(?::(?P<last>\d{1,18}))?", piece)
    if ends is None:
        return range(0)
    first = int(ends["first"])
    last = int(ends["last"] or first)
    return range(first, last + 1)


def measurements(text: str) -> tuple[float, ...]:
    """Numbers and ranges `first:last:step`, between commas or spaces. Each is kept once."""
    try:
        return tuple(dict.fromkeys(_numbers(text)))
    except (DecimalException, TypeError, ValueError):
        raise click.BadParameter(f"write values such as 1.5,2 or a range first:last:step, not {text!r}.") from None


def bounds(text: str) -> tuple[float | str | None, ...]:
    """The two bounds in `LOWER,UPPER`. Each is a number, a column, or `none`, which may be left empty."""
    pieces = [each.strip() for each in text.split(",")]
    if len(pieces) != 2:
        raise click.BadParameter(f"write LOWER,UPPER, such as none,30 or 50,none or limit,none, not {text!r}.")
    return tuple(map(_bound, pieces))


def _bound(text: str) -> float | str | None:
    with suppress(ValueError):
        return float(text)
    return None if text.lower() in ("", "none") else text


def _numbers(text: str) -> tuple[float, ...]:
    found: list[Decimal] = []
    for piece in text.replace(",", " ").split():
        # In decimal arithmetic, a range reaches its last number exactly.
        parts = [Decimal(part) for part in piece.split(":")]
        found += parts if len(parts) == 1 else _range(*parts)
    return tuple(map(float, found))


def _range(first: Decimal, last: Decimal, step: Decimal) -> list[Decimal]:
    if step <= 0 or last < first:
        raise click.BadParameter("a range first:last:step must rise, as 0.05:0.95:0.05 does.")
    if (last - first) / step >= MOST_QUANTILES:
        raise click.BadParameter(f"the range has more than {MOST_QUANTILES:,} values. Take a larger step.")
    if step > last - first > 0:
        raise click.BadParameter(f"the step {step} is longer than the range. The order is first:last:step.")
    steps = int((last - first) // step)
    return [first + step * position for position in range(steps + 1)]


def setting(text: str) -> tuple[str, list[float | str]]:
    """The column and its values in `age=20,40` or `sex=female`."""
    name, sign, listed = text.partition("=")
    if not (name and sign and listed):
        raise click.BadParameter(f"{text!r} is not a column with its values, such as age=20,40.")
    return name, list(map(number_or_word, listed.split(",")))


def number_or_word(text: str) -> float | str:
    """The text as a number if it is one. A code such as 007 stays a word."""
    return float(text) if NUMBER.fullmatch(text) and not PADDED.fullmatch(text) else text
