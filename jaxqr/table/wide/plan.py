"""Which columns of a wide table to stack: those that `stack` means, or those to suggest."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxqr.errors import InputError, warn
from jaxqr.table.options import flag
from jaxqr.table.strings import key, listing
from jaxqr.table.wide.visits import GAP, Affixes, families, numbered

Stack = str | Iterable[str] | Mapping[str, str | Sequence[str]] | None
Plan = dict[str, dict[str, str]]
"""For each stacked column, the file's column at each visit."""

_VISIT_WORD = re.compile(r"(?:^|[ _.:-])(?:t|v|w|m|d|wk|time|visit|wave|week|month|day|year|period|round)$")


class _Request(NamedTuple):
    """One entry of `stack`."""

    name: str
    """The name of the stacked column."""
    sources: list[str]
    """The columns to stack, or just the stem that their names share."""


def plan_stack(names: list[str], stack: Stack) -> Plan:
    """Find the columns that `stack` means. Each entry is `y`, `y=week` or `y=before,after`."""
    plan: Plan = {}
    requests = _requests(stack)
    for name, sources in requests:
        if name in plan:
            raise InputError(f"stack names {name!r} twice.")
        plan[name] = _family(sources[0], names) if len(sources) == 1 else _listed(sources, names)
    members = [member for family in plan.values() for member in family.values()]
    twice = [name for name in members if members.count(name) > 1 or names.count(name) > 1]
    if twice:
        raise InputError(f"the column {twice[0]!r} would be stacked twice. Rename it, or list the columns to stack.")
    unstacked = {key(name) for name in names if name not in members}
    for name, family in plan.items():
        if key(name) in unstacked:
            raise InputError(
                f"there is a column {name!r} already. Give the stacked one another name, as in "
                f"{flag('stack', name + '_all=' + ','.join(family.values()))}."
            )
        if not all(family.keys() & other.keys() for other in plan.values()):
            raise InputError(f"the columns to stack as {name!r} share no visit with others: {listing(list(family))}.")
    for name, sources in requests:
        if len(sources) == 1:
            _warn_of_kin(name, sources[0], list(plan[name].values()), names, members)
    return plan


def advice_on_width(absent: str, names: list[str]) -> str | None:
    """How to stack a table that lacks a column because it is wide, if it is."""
    own = _matching(absent, names) or [list(_worded(absent, names).values())]
    several = _families_of_several(names)
    of_visits = [affixes for affixes, family in several.items() if _counts_visits(affixes, family, absent)]
    if len(own) == 1 and len(own[0]) > 1:
        members = own[0]
        request = absent
    elif of_visits:
        largest = max(of_visits, key=lambda affixes: len(several[affixes]))
        members = several[largest]
        stem = largest.before + largest.after
        if not stem:
            request = f"{absent}={','.join(members)}"
        elif _VISIT_WORD.search(key(absent)):
            request = stem
        else:
            request = f"{absent}={stem}"
    else:
        return None
    return (
        f"The table looks wide, with a column for each visit ({listing(members)}), and a model needs a row for each. "
        f"To stack them, read the file with {flag('stack', request)}, which adds the column 'visit'."
    )


def _families_of_several(names: list[str]) -> dict[Affixes, list[str]]:
    return {affixes: family for affixes, family in families(names).items() if len(family) > 1}


def _counts_visits(affixes: Affixes, family: list[str], absent: str) -> bool:
    """Whether a family's numbers seem to be visits. x1, x2 and x3 may be covariates, unless a visit is `absent`."""
    if _VISIT_WORD.search(key(absent)) or _VISIT_WORD.search(affixes.before):
        return True
    are_bare_numbers = not affixes.before and not affixes.after
    return are_bare_numbers and len(family) > 2


def _request(name: object, sources: str | Iterable[object]) -> _Request:
    listed = [sources] if isinstance(sources, str) else sources
    return _Request(str(name).strip(), [str(source).strip() for source in listed])


def _parse_request(entry: object) -> _Request:
    name, equals, sources = str(entry).partition("=")
    if not equals:
        sources = name
    return _request(name, sources.split(","))


def _requests(stack: Stack) -> list[_Request]:
    if stack is None:
        return []
    if isinstance(stack, Mapping):
        requests = [_request(name, sources) for name, sources in stack.items()]
    elif isinstance(stack, Iterable) and not isinstance(stack, str):
        requests = [_parse_request(entry) for entry in stack]
    else:
        requests = [_parse_request(stack)]
    for name, sources in requests:
        if not name or "," in name or not sources or not all(sources):
            raise InputError(
                "stack takes the start of the columns' names, as in y for y1 and y2; a new name and that start, as in "
                "count=week; or a new name and the columns, as in count=before,after."
            )
    return requests


def _matching(stem: str, names: list[str]) -> list[list[str]]:
    """The families that a stem such as y means: those of y1 and y_1, or failing them, those of y_week1 and t1_y."""
    stem = key(stem).strip(GAP)
    exact = []
    partial = []
    for (before, after), family in _families_of_several(names).items():
        if stem == before + after:
            exact.append(family)
        elif stem in (before, after, _measure(before)):
            partial.append(family)
    return exact or partial


def _measure(stem: str) -> str:
    """A stem without its word for a visit: the y of y_week."""
    return _VISIT_WORD.sub("", stem).strip(GAP)


def _worded(stem: str, names: list[str]) -> dict[str, str]:
    """The columns with words for visits, such as y_before and y_-6m, by what follows the gap."""
    start = re.compile(re.escape(key(stem).strip(GAP)) + r"[ _.:-]+?((?:-\d|[^ _.:-]).*)", re.IGNORECASE)
    matches = filter(None, map(start.fullmatch, names))
    return {match[1]: match.string for match in matches}


def _warn_of_kin(name: str, stem: str, family: list[str], names: list[str], stacked: list[str]) -> None:
    """Warn of columns that are named like a stacked family and were left out.

    y_baseline beside y_1 may be a visit or a covariate, and y_2y beside y_6m has a number on another scale.
    """
    stem = key(stem).strip(GAP)
    word = re.escape(_measure(stem) or stem)
    # The word must stand whole: beside no letter, or before a capital, as in yBaseline.
    starts_with_word = re.compile(rf"(?i:{word})(?:(?![^\W\d_])|(?<=[a-z])(?=[A-Z]))")
    ends_with_word = re.compile(rf".*(?<![^\W\d_])(?i:{word})$")
    pattern = starts_with_word if starts_with_word.match(family[0]) else ends_with_word
    kin = {other for other in names if pattern.match(other)}
    if not _measure(stem):  # Names that only tell a visit are all kin, such as Month 6 and Week 4.
        for (before, after), others in families(names).items():
            if before and not _measure(before) and not after:
                kin.update(others)
    left = [other for other in names if other in kin and other not in stacked]
    if left:
        every = ",".join(other for other in names if other in family or other in left)
        warn(
            f"Stacking {name!r} takes {listing(family)} and leaves out {listing(left)}. List the columns that you "
            f"mean: for all of them, with the visits as a category, {flag('stack', f'{name}={every}')}."
        )


def _family(stem: str, names: list[str]) -> dict[str, str]:
    """The columns that a stem means, by their visits."""
    found = _matching(stem, names)
    if len(found) == 1:
        return numbered(found[0])
    if found:
        problem = f"{stem!r} could mean the columns {' or '.join(map(listing, found[:2]))}."
    else:
        worded = _worded(stem, names)
        if len(worded) > 1:
            return worded
        problem = f"there are no columns such as {stem}1 and {stem}2 to stack. The columns are {listing(names)}."
    raise InputError(f"{problem} List those that you mean, as in {flag('stack', 'y=before,after')}.")


def _listed(sources: list[str], names: list[str]) -> dict[str, str]:
    """The listed columns by their visits: their numbers if only those differ, or else what follows a shared start."""
    known = {key(name): name for name in names} | {name: name for name in names}
    absent = [source for source in sources if source not in known and key(source) not in known]
    if absent:
        raise InputError(f"there is no column {absent[0]!r} to stack. The columns are {listing(names)}.")
    members = [known.get(source) or known[key(source)] for source in sources]
    if len(set(members)) < len(members):
        raise InputError(f"stack lists a column twice: {listing(sources)}.")
    if members in families(members).values():
        return numbered(members)
    starts = {re.sub(r"(?<=[ _.:-]).*", "", member) for member in members}
    start = starts.pop() if len(starts) == 1 else ""
    return {member.removeprefix(start): member for member in members}
