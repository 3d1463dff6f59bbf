"""The cells of a nested term such as `site/ward`: which of them have rows, and so which get a column."""

from math import prod
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design.coding.parts import Column, column_name
from jaxqr.design.columns import row_name
from jaxqr.design.columns.categories import Category
from jaxqr.design.rank import independent_columns
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.expressions import Variable


def seen_cells(own: dict[Variable, Category], index: pd.Index, state: dict[str, Any]) -> dict[Variable, Any] | None:
    """Each category's code in the combinations that the fit saw, or None if it saw them all."""
    if state.get("cells", ()) is None:
        return None
    rows = pd.MultiIndex.from_arrays([category.codes for category in own.values()])
    if not state:
        seen = rows.unique()
        limits.check_size("The formula", len(seen) - 1)
        is_complete = len(seen) == prod(len(category.levels) for category in own.values())
        state["cells"] = None if is_complete else sorted(list(map(int, cell)) for cell in seen)
        if is_complete:
            return None
    if (unseen := ~rows.isin(list(map(tuple, state["cells"])))).any():
        first = int(unseen.argmax())
        raise never_seen(index, first, {each.name: own[each].labels[own[each].codes[first]] for each in own})
    return dict(zip(own, np.array(state["cells"]).T, strict=True))


def estimable(
    added: list[Column], earlier: list[Column], cells: dict[Variable, np.ndarray], state: dict[str, Any]
) -> list[Column]:
    """A nested term's columns, less those that its empty cells make zero or redundant. lme4 drops the same ones.

    Only the pattern of cells decides, so that a collinearity with any other covariate is still refused.
    """

    def numeric(column: Column) -> frozenset[str]:
        return frozenset(part.name for part in column if part.variable not in cells)

    def at_cells(column: Column) -> np.ndarray:
        values = np.ones(len(state["cells"]))
        for part in column:
            if part.variable in cells:  # A logical may be a number in an earlier term.
                values *= cells[part.variable] if part.category is None else part.at(cells[part.variable])
        return values

    if "kept" not in state:
        occupied = [column for column in added if at_cells(column).any()]
        kept = []
        for multiplier in dict.fromkeys(map(numeric, occupied)):
            before, own = ([each for each in group if numeric(each) == multiplier] for group in (earlier, occupied))
            limits.check_size("The formula", len(before) + len(own))
            independent = independent_columns(np.column_stack([at_cells(each) for each in before + own]))
            kept += [column_name(each) for each, is_new in zip(own, independent[len(before) :], strict=True) if is_new]
        state["kept"] = kept
    names = set(state["kept"])
    return [column for column in added if column_name(column) in names]


def never_seen(index: pd.Index, position: int, cell: dict[str, str]) -> InputError:
    """For a new row in a cell that the fitted rows leave empty."""
    where = " and ".join(f"{name} is {value}" for name, value in cell.items())
    return InputError(
        f"In {row_name(index, position)}, {where}. The fit never saw that combination, so it has no effect for it. "
        "Leave such rows out, or fit without the interaction. Marginal effects and fans make such rows as they vary "
        "a column: use at= to hold its partners at values that occur with all of its own."
    )
