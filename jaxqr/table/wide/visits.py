"""The visit that a column's name stands for: 4 in y_4, and -4 in Week -4."""

import re
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxqr.errors import InputError, warn
from jaxqr.table.options import flag
from jaxqr.table.strings import key, listing

GAP = " _.-:"
_MINUS = "\u2212"
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)(\D*)")
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-"))
# A hyphen that joins nothing to the number is its sign.
_SIGNED = re.compile(rf"(?:(?<![^\W_])-|{_MINUS} ?)$")


class _HeadingParts(NamedTuple):
    before: str
    number: float
    after: str


class Affixes(NamedTuple):
    """What stands before and after the number in a family's names, without gaps or signs."""

    before: str
    after: str


def families(names: list[str]) -> dict[Affixes, list[str]]:
    """Group the names that differ only in their last number, its sign and the gaps around it."""
    found = defaultdict(list)
    for name in names:
        if _NUMBERED.fullmatch(key(name)):
            parts = _parts(name)
            found[Affixes(parts.before.strip(GAP + _MINUS + "+"), parts.after.strip(GAP))].append(name)
    return found


def numbered(members: list[str]) -> dict[str, str]:
    """The columns of one family, by the numbers of their visits."""
    visits: dict[str, str] = {}
    for member, number in zip(members, _signed_numbers(members), strict=True):
        visit = np.format_float_positional(number + 0.0, trim="-")  # Adding zero makes 0 of -0.
        if visits.setdefault(visit, member) != member:
            raise InputError(
                f"the columns {visits[visit]!r} and {member!r} would both be visit {visit}. Rename one, or list "
                f"those that you mean, as in {flag('stack', 'y=before,after')}."
            )
    return visits


def _parts(name: str) -> _HeadingParts:
    match = _NUMBERED.fullmatch(key(name).translate(_DASHES))
    assert match
    before, digits, after = match.groups()
    return _HeadingParts(before, float(digits), after)


def _signed_numbers(members: list[str]) -> list[float]:
    """The visits' numbers with their signs. The hyphen of y-1 is a gap beside y-2, but a minus before y0 and y1."""
    parts = list(map(_parts, members))
    starts = [_SIGNED.sub("", part.before) for part in parts]
    has_minus = [start != part.before for part, start in zip(parts, starts, strict=True)]
    numbers = _negated([part.number for part in parts], where=has_minus)
    if all(part.before.endswith("-") for part in parts):
        if len(set(starts)) == 1 and _rises([-number for number in numbers]):
            meaning = "minus signs" if min(numbers) < 0 else "gaps"
            warn(
                f"The hyphens in {listing(members)} are read as {meaning}, so "
                f"the visits run backwards, from {numbers[0]:g} to {numbers[-1]:g}. If that is wrong, rename the "
                "columns, as y_1 for visit 1 and y_-1 for visit -1."
            )
        if len({start.endswith("-") for start in starts}) == 1:
            return numbers

    def may_end_in_minus(start: str) -> bool:
        # R's read.csv turns a minus into a dot, so that Week..4 stands beside Week.0.
        has_extra_dot = start.endswith(".") and start[:-1] in starts
        return start.endswith("-") or has_extra_dot

    doubtful = [not signed and may_end_in_minus(start) for signed, start in zip(has_minus, starts, strict=True)]
    if not any(doubtful):
        return numbers
    negated = _negated(numbers, where=doubtful)
    if _rises(negated) and not _rises(numbers):
        return negated
    at = doubtful.index(True)
    raise InputError(
        f"among {listing(members)}, the column {members[at]!r} could be visit {numbers[at]:g} or {negated[at]:g}. "
        f"Rename it, as y_{numbers[at]:g} for the first or y_{negated[at]:g} for the second."
    )


def _negated(numbers: list[float], where: list[bool]) -> list[float]:
    return [-number if is_negated else number for number, is_negated in zip(numbers, where, strict=True)]


def _rises(numbers: list[float]) -> bool:
    return all(one < other for one, other in pairwise(numbers))
