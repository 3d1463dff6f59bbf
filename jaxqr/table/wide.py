"""Wide tables, with a column for each visit: recognising them, and stacking them into a row for each."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxqr.errors import InputError
from jaxqr.table.options import flag, key, listing

Stack = str | Iterable[str] | Mapping[str, str | Sequence[str]] | None
Plan = dict[str, dict[str, str]]
"""For each stacked column, the file's column at each visit."""

_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)(\D*)")
_GAP = " _.-:"
_VISIT_WORD = re.compile(r"(?:^|[ _.:-])(?:t|v|w|m|d|wk|time|visit|wave|week|month|day|year|period|round)$")


def plan_stack(names: list[str], stack: Stack) -> Plan:
    """Find the columns that `stack` means. Each entry is `y`, `y=week` or `y=before,after`."""
    plan: Plan = {}
    for name, sources in _requests(stack):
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
    return plan


def stack_columns(table: pd.DataFrame, plan: Plan, visit: str, written: bool) -> pd.DataFrame:
    """A row for each row and visit, under the row's own number. In a `written` table, every cell is text."""
    stacked = {member for family in plan.values() for member in family.values()}
    kept = table.loc[:, ~table.columns.isin(stacked)]
    if key(visit) in map(key, [*kept.columns, *plan]):
        raise InputError(f"there is a column {visit!r} already. Name the new one with {flag('stack_as', 'occasion')}.")
    visits = list(dict.fromkeys(each for family in plan.values() for each in family))
    if all(map(_is_number, visits)):
        visits.sort(key=float)
        levels = pd.Series(pd.to_numeric(visits))
    else:
        levels = pd.Series(pd.Categorical(visits, visits))
    rows, turns = np.divmod(np.arange(len(table) * len(visits)), len(visits))
    long = kept.take(rows)
    if "id" not in map(key, [*kept.columns, visit, *plan]) and not any(_identifies(each) for _, each in kept.items()):
        long.insert(0, "id", rows + 1)
    long[visit] = levels.array.take(turns)
    for name, family in plan.items():
        parts = [table[family[each]] for each in visits if each in family]
        starts = np.cumsum([each in family for each in visits]) - 1
        places = np.where(np.isin(visits, list(family))[turns], starts[turns] * len(table) + rows, -1)
        values = _joined(parts).reindex(places, fill_value="" if written else np.nan)
        long[name] = values.set_axis(long.index)
    return long


def advice_on_width(absent: str, names: list[str]) -> str | None:
    """How to stack a table that lacks a column because it is wide, if it is."""
    families = {stem: family for stem, family in _families(names).items() if len(family) > 1}
    own = _matching(absent, names)
    if len(own) == 1:
        members, request = list(own[0].values()), absent
    elif others := [(stem, family) for stem, family in families.items() if _counts_visits(stem, family, absent)]:
        (before, after), family = max(others, key=lambda each: len(each[1]))
        members, stem = list(family.values()), (before + after).strip(_GAP)
        request = stem if _VISIT_WORD.search(key(absent)) and stem else f"{absent}={stem or ','.join(members)}"
    else:
        return None
    return (
        f"The table looks wide, with a column for each visit ({listing(members)}), and a model needs a row for each. "
        f"To stack them, read the file with {flag('stack', request)}, which adds the column 'visit'."
    )


def _counts_visits(stem: tuple[str, str], family: dict[str, str], absent: str) -> bool:
    """x1, x2 and x3 may well be covariates, unless it is the visit that the formula misses."""
    before = stem[0].strip(_GAP)
    return bool(_VISIT_WORD.search(key(absent)) or _VISIT_WORD.search(before) or (not any(stem) and len(family) > 2))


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


def _families(names: list[str]) -> dict[tuple[str, str], dict[str, str]]:
    """Names that differ only in their last number, by what stands before and after it."""
    families: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for name in names:
        if match := _NUMBERED.fullmatch(key(name)):
            family, number = families[match[1], match[3]], re.sub(r"^0+(?=\d)", "", match[2])
            family[match[2] if number in family else number] = name
    return families


def _matching(stem: str, names: list[str]) -> list[dict[str, str]]:
    """The families of y1 and y_1; or else of y_week1 and t1_y; or else that of y_before."""
    stem = key(stem).strip(_GAP)
    exact, loose = [], []
    for (before, after), family in _families(names).items():
        before, after = before.strip(_GAP), after.strip(_GAP)
        if stem == (before + after):
            exact.append(family)
        elif stem in (before, after, _VISIT_WORD.sub("", before).strip(_GAP)) and len(family) > 1:
            loose.append(family)
    start = re.compile(re.escape(stem) + r"[ _.:-]+(.+)", re.IGNORECASE)
    worded = {match[1]: name for name in names if (match := start.fullmatch(name))}
    if len(exact) > 1 and len(merged := {k: v for each in exact for k, v in each.items()}) == sum(map(len, exact)):
        exact = [merged]  # y1 beside y_2
    return [each for each in exact if len(each) > 1] or loose or ([worded] if len(worded) > 1 else [])


def _family(stem: str, names: list[str]) -> dict[str, str]:
    found = _matching(stem, names)
    if len(found) == 1:
        return found[0]
    if found:
        problem = f"{stem!r} could mean the columns {' or '.join(listing(list(each.values())) for each in found[:2])}."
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
    for family in _families(members).values():
        if len(family) == len(members):
            return family
    starts = {re.sub(r"(?<=[ _.:-]).*", "", member) for member in members}
    start = starts.pop() if len(starts) == 1 else ""
    return {member.removeprefix(start): member for member in members}


def _is_number(visit: str) -> bool:
    return bool(re.fullmatch(r"[0-9]+(?:\.[0-9]+)?", visit))


def _identifies(column: pd.Series) -> bool:
    """Whether its values differ in every row, and are not measurements."""
    texts = column.astype(str)
    return texts.is_unique and not texts.str.fullmatch(r"\s*-?\d*[.,]\d*[1-9]\d*\s*").any()


def _joined(parts: list[pd.Series]) -> pd.Series:
    """One under another. Factors keep the order of their levels, though some lack a level."""
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        fullest = sorted(parts, key=lambda part: -len(part.cat.categories))
        levels = list(dict.fromkeys(level for part in fullest for level in part.cat.categories))
        parts = [part.cat.set_categories(levels, ordered=fullest[0].cat.ordered) for part in parts]
    return pd.concat(parts, ignore_index=True)
