"""Totals and notes below a table. A row of totals would pass for one more observation, with enormous counts."""

import re

import numpy as np
import pandas as pd

from jaxqr.errors import InputError
from jaxqr.table.options import flag
from jaxqr.table.strings import shorten

_SUMMARY = re.compile(
    r"(?:(?:grand|sub) ?-?)?(?:totals?|totaal|totale|sum|summe|suma|gesamt|mean|average|median|итого|合计|合計)"
    r"(?: ?\(.*\))? ?:?",
    re.IGNORECASE,
)


def refuse_footer(table: pd.DataFrame, text: set[str]) -> None:
    """Stop at a total or note among the last rows. Naming its label's column in `text` says that it is data."""
    for position in range(max(len(table) - 5, 1), len(table)):
        row = [cell.strip() for cell in table.iloc[position]]
        if not any(row):
            continue
        above = table.iloc[:position]
        first = next(column for column, cell in enumerate(row) if cell)
        is_marked = _is_summary(row, first, above) or _is_note(row, first, above)
        is_last = position == len(table) - 1
        lacks_label = is_last and first > 0 and all(map(str.strip, above.iloc[:, 0]))
        if (is_marked or lacks_label) and _adds_up(row, above):
            advice = "Delete it."
        elif is_marked and table.columns[first] not in text:
            advice = f"Delete it or, if it is data, pass {flag('text', table.columns[first])}."
        else:
            continue
        raise InputError(
            f"{table.index.name} {table.index[position]} looks like a total or footer, not an observation: "
            f"{shorten(', '.join(filter(None, row)))}. {advice}"
        )


def _is_summary(row: list[str], first: int, above: pd.DataFrame) -> bool:
    """Whether the row's first filled cell is a word such as "Total"."""
    if not _SUMMARY.fullmatch(row[first]):
        return False
    # "total" and "average" are categories too, but then they recur, in complete rows.
    is_category = all(row) and row[first] in map(str.strip, above.iloc[:, first])
    return not is_category


def _is_note(row: list[str], first: int, above: pd.DataFrame) -> bool:
    """Whether the row is a lone cell of several words, and more than any cell above it has."""
    is_alone = len(row) > 2 and not any(row[first + 1 :])
    if not is_alone:
        return False
    most_words_above = max(len(cell.split()) for cell in above.iloc[:, first])
    return len(row[first].split()) > max(1, most_words_above)


def _adds_up(row: list[str], above: pd.DataFrame) -> bool:
    """Whether some number in the row is the sum of the column above it."""
    for (_, column), total in zip(above.items(), pd.to_numeric(row, errors="coerce"), strict=True):
        if np.isfinite(total):
            values = pd.to_numeric(column, errors="coerce")
            if (values > 0).sum() > 1 and np.isclose(values.sum(), total):
                return True
    return False
