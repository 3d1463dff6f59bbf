"""Which columns of a wide table to stack: those that `stack` means, or those to suggest."""

import re
from collections.abc import Iterable, Mapping, Sequence

from jaxqr.errors import InputError, warn
from jaxqr.table.options import flag
from jaxqr.table.strings import key, listing
from jaxqr.table.wide.visits import GAP, families, numbered

Stack = str | Iterable[str] | Mapping[str, str | Sequence[str]] | None
Plan = dict[str, dict[str, str]]
"""For each stacked column, the file's column at each visit."""

_VISIT_WORD = re.compile(r"(?:^|[ _.:-])(?:t|v|w|m|d|wk|time|visit|wave|week|month|day|year|period|round)$")


def plan_stack(names: list[str], stack: Stack) -> Plan:
    """Find the columns that `stack` means. Each entry is `y`, `y=week` or `y=before,after`."""
    plan: Plan = {}
    requests = _requests(stack)
    for name, sources in requests:
        if name in plan:
            raise InputError(f"stack names {name!r} twice.")
        plan[name] = _family(sources[0], names) if len(sources) == 1 else _listed(sources, names)
    members = [member for family in plan.values() for member in family.values()]
    if twice := [name for name in members if members.count(name) > 1 or names.count(name) > 1]:
        raise InputError(f"the column {twice[0]!r} would be stacked twice. Rename it, or list the columns to stack.")
    for name, family in plan.items():
        if key(name) in {key(other) for other in names if other not in members}:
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
    several = {stem: family for stem, family in families(names).items() if len(family) > 1}
    own = _matching(absent, names) or [list(_worded(absent, names).values())]
    if len(own) == 1 and len(own[0]) > 1:
        members = own[0]
        request = absent
    elif others := [(stem, family) for stem, family in several.items() if _counts_visits(stem, family, absent)]:
        (before, after), members = max(others, key=lambda each: len(each[1]))
        stem = before + after
        request = stem if _VISIT_WORD.search(key(absent)) and stem else f"{absent}={stem or ','.join(members)}"
    else:
        return None
    return (
        f"The table looks wide, with a column for each visit ({listing(members)}), and a model needs a row for each. "
        f"To stack them, read the file with {flag('stack', request)}, which adds the column 'visit'."
    )


def _counts_visits(stem: tuple[str, str], family: list[str], absent: str) -> bool:
    """x1, x2 and x3 may well be covariates, unless it is the visit that the formula misses."""
    return bool(_VISIT_WORD.search(key(absent)) or _VISIT_WORD.search(stem[0]) or (not any(stem) and len(family) > 2))


def _requests(stack: Stack) -> list[tuple[str, list[str]]]:
    if isinstance(stack, Mapping):
        given = [(name, [each] if isinstance(each, str) else list(each)) for name, each in stack.items()]
    else:
        entries = [stack] if isinstance(stack, str) or not isinstance(stack, Iterable | None) else stack or ()
        parts = (str(entry).partition("=") for entry in entries)
        given = [(name, (sources if equals else name).split(",")) for name, equals, sources in parts]
    requests = [(str(name).strip(), [str(source).strip() for source in sources]) for name, sources in given]
    for name, sources in requests:
        if not name or "," in name or not sources or not all(sources):
            raise InputError(
                "stack takes the start of the columns' names, as in y for y1 and y2; a new name and that start, as in "
                "count=week; or a new name and the columns, as in count=before,after."
            )
    return requests


def _matching(stem: str, names: list[str]) -> list[list[str]]:
    """The families of y1 and y_1; or else of y_week1 and t1_y."""
    stem = key(stem).strip(GAP)
    several = {ends: family for ends, family in families(names).items() if len(family) > 1}
    exact = [family for (before, after), family in several.items() if stem == before + after]
    return exact or [family for (before, after), family in several.items() if stem in (before, after, _measure(before))]


def _measure(stem: str) -> str:
    """The y of y_week."""
    return _VISIT_WORD.sub("", stem).strip(GAP)


def _worded(stem: str, names: list[str]) -> dict[str, str]:
    """Such as y_before and y_-6m, by what follows the gap."""
    start = re.compile(re.escape(key(stem).strip(GAP)) + r"[ _.:-]+?((?:-\d|[^ _.:-]).*)", re.IGNORECASE)
    return {match[1]: name for name in names if (match := start.fullmatch(name))}


def _warn_of_kin(name: str, stem: str, family: list[str], names: list[str], stacked: list[str]) -> None:
    """y_baseline beside y_1 may be a visit or a covariate, and y_2y beside y_6m has a number on another scale."""
    stem = key(stem).strip(GAP)
    word = re.escape(_measure(stem) or stem)
    starts = rf"(?i:{word})(?:(?![^\W\d_])|(?<=[a-z])(?=[A-Z]))"
    pattern = re.compile(starts if re.match(starts, family[0]) else rf".*(?<![^\W\d_])(?i:{word})$")
    kin = {other for other in names if pattern.match(other)}
    if not _measure(stem):  # Month 6 beside Week 4
        kin.update(
            *(others for (before, after), others in families(names).items() if before and not _measure(before) + after)
        )
    if left := [other for other in names if other in kin and other not in stacked]:
        every = ",".join(other for other in names if other in family or other in left)
        warn(
            f"Stacking {name!r} takes {listing(family)} and leaves out {listing(left)}. List the columns that you "
            f"mean: for all of them, with the visits as a category, {flag('stack', f'{name}={every}')}."
        )


def _family(stem: str, names: list[str]) -> dict[str, str]:
    found = _matching(stem, names)
    if len(found) == 1:
        return numbered(found[0])
    if found:
        problem = f"{stem!r} could mean the columns {' or '.join(map(listing, found[:2]))}."
    elif len(worded := _worded(stem, names)) > 1:
        return worded
    else:
        problem = f"there are no columns such as {stem}1 and {stem}2 to stack. The columns are {listing(names)}."
    raise InputError(f"{problem} List those that you mean, as in {flag('stack', 'y=before,after')}.")


def _listed(sources: list[str], names: list[str]) -> dict[str, str]:
    """Their visits are their numbers if only those differ, or else what follows the words that they share."""
    known = {key(name): name for name in names} | {name: name for name in names}
    if absent := [source for source in sources if source not in known and key(source) not in known]:
        raise InputError(f"there is no column {absent[0]!r} to stack. The columns are {listing(names)}.")
    members = [known.get(source) or known[key(source)] for source in sources]
    if len(set(members)) < len(members):
        raise InputError(f"stack lists a column twice: {listing(sources)}.")
    if members in families(members).values():
        return numbered(members)
    starts = {re.sub(r"(?<=[ _.:-]).*", "", member) for member in members}
    start = starts.pop() if len(starts) == 1 else ""
    return {member.removeprefix(start): member for member in members}
