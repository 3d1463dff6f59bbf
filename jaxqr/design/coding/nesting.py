"""The cells of a nested term such as `site/ward`: which of them have rows, and so which get a column."""

from itertools import compress
from math import prod

import numpy as np
import pandas as pd

from jaxqr.design.coding.parts import Column, column_name
from jaxqr.design.columns import row_name
from jaxqr.design.columns.categories import Category
from jaxqr.design.rank import independent_columns
from jaxqr.design.recipe import Nesting
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.expressions import Variable


def seen_cells(
    categories: dict[Variable, Category], index: pd.Index, nesting: Nesting
) -> dict[Variable, np.ndarray] | None:
    """Each category's code in the combinations that the fit saw, or None if it saw them all."""
    if nesting.is_complete:
        return None
    rows = pd.MultiIndex.from_arrays([category.codes for category in categories.values()])
    if nesting.cells is None:
        seen = rows.unique()
        limits.check_size("The formula", len(seen) - 1)
        nesting.is_complete = len(seen) == prod(len(category.levels) for category in categories.values())
        if nesting.is_complete:
            return None
        nesting.cells = sorted(tuple(map(int, cell)) for cell in seen)
    is_unseen = ~rows.isin(nesting.cells)
    if is_unseen.any():
        first = int(is_unseen.argmax())
        cell = {variable.name: category.labels[category.codes[first]] for variable, category in categories.items()}
        raise never_seen(index, first, cell)
    return dict(zip(categories, np.array(nesting.cells).T, strict=True))


def estimable(
    added: list[Column], earlier: list[Column], cells: dict[Variable, np.ndarray], nesting: Nesting
) -> list[Column]:
    """A nested term's columns, less those that its empty cells make zero or redundant. lme4 drops the same ones."""
    if nesting.kept is None:
        nesting.kept = _independent_names(added, earlier, cells)
    names = set(nesting.kept)
    return [column for column in added if column_name(column) in names]


def _independent_names(added: list[Column], earlier: list[Column], cells: dict[Variable, np.ndarray]) -> list[str]:
    """The names of the `added` columns that add something to the columns before them.

    Only the pattern of cells decides, so that a collinearity with any other covariate is still refused.
    """
    cell_count = len(next(iter(cells.values())))

    def multiplier_of(column: Column) -> frozenset[str]:
        """The names of the column's parts that are none of the nested categories."""
        return frozenset(part.name for part in column if part.variable not in cells)

    def at_cells(column: Column) -> np.ndarray:
        values = np.ones(cell_count)
        for part in column:
            if part.variable in cells:
                codes = cells[part.variable]
                # A logical may be a number in an earlier term.
                values *= codes if part.category is None else part.at(codes)
        return values

    occupied = [column for column in added if at_cells(column).any()]
    names = []
    for multiplier in dict.fromkeys(map(multiplier_of, occupied)):
        before = [column for column in earlier if multiplier_of(column) == multiplier]
        own = [column for column in occupied if multiplier_of(column) == multiplier]
        limits.check_size("The formula", len(before) + len(own))
        is_independent = independent_columns(np.column_stack([at_cells(column) for column in before + own]))
        names += [column_name(column) for column in compress(own, is_independent[len(before) :])]
    return names


def never_seen(index: pd.Index, position: int, cell: dict[str, str]) -> InputError:
    """The error for a new row in a cell that the fitted rows leave empty."""
    where = " and ".join(f"{name} is {value}" for name, value in cell.items())
    return InputError(
        f"In {row_name(index, position)}, {where}. The fit never saw that combination, so it has no effect for it. "
        "Leave such rows out, or fit without the interaction. Marginal effects and fans make such rows as they vary "
        "a column: use at= to hold its partners at values that occur with all of its own."
    )
