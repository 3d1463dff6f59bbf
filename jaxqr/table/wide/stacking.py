"""A wide table's columns, stacked into a row for each visit."""

import re

import numpy as np
import pandas as pd

from jaxqr.errors import InputError
from jaxqr.table.options import flag
from jaxqr.table.strings import key
from jaxqr.table.wide.plan import Plan


def stack_columns(table: pd.DataFrame, plan: Plan, visit: str, written: bool) -> pd.DataFrame:
    """Make a row for each row and visit, under the row's own number. In a `written` table, every cell is text."""
    stacked = {member for family in plan.values() for member in family.values()}
    kept = table.loc[:, ~table.columns.isin(stacked)]
    if key(visit) in map(key, [*kept.columns, *plan]):
        raise InputError(f"there is a column {visit!r} already. Name the new one with {flag('stack_as', 'occasion')}.")
    visits = list(dict.fromkeys(each for family in plan.values() for each in family))
    if all(map(_is_number, visits)):
        visits.sort(key=float)
        labels = pd.Series(pd.to_numeric(visits))
    else:
        labels = pd.Series(pd.Categorical(visits, visits))

    # Each row of the long table comes from one row of the wide table and one of the visits.
    rows = np.repeat(np.arange(len(table)), len(visits))
    turns = np.tile(np.arange(len(visits)), len(table))
    long = kept.take(rows)
    has_id = "id" in map(key, [*kept.columns, visit, *plan])
    if not has_id and not any(_identifies(column) for _, column in kept.items()):
        long.insert(0, "id", rows + 1)
    long[visit] = labels.array.take(turns)
    for name, family in plan.items():
        own_visits = [each for each in visits if each in family]
        joined = _joined([table[family[each]] for each in own_visits])
        own_turns = pd.Index(own_visits).get_indexer(visits)[turns]
        places = (
            own_turns * len(table) + rows
        )  # A place is negative, and so left empty, where the family lacks a visit.
        values = joined.reindex(places, fill_value="" if written else np.nan)
        long[name] = values.set_axis(long.index)
    return long


def _is_number(visit: str) -> bool:
    return bool(re.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?", visit))


def _identifies(column: pd.Series) -> bool:
    """Whether a column's values differ in every row, and are not measurements."""
    texts = column.astype(str)
    return texts.is_unique and not texts.str.fullmatch(r"\s*-?\d*[.,]\d*[1-9]\d*\s*").any()


def _joined(parts: list[pd.Series]) -> pd.Series:
    """Put columns one under another. Categories keep the order of their levels, though some lack a level."""
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        fullest = sorted(parts, key=lambda part: -len(part.cat.categories))
        levels = list(dict.fromkeys(level for part in fullest for level in part.cat.categories))
        parts = [part.cat.set_categories(levels, ordered=fullest[0].cat.ordered) for part in parts]
    return pd.concat(parts, ignore_index=True)
