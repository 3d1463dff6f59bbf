"""Which of the table's columns a model reads as quantities, and its rows when one of them moves a little."""

from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.coding.aliasing import with_all_columns
from jaxqr.design.columns import as_dates, as_numbers, kind_of
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.evaluation.kinds import is_category
from jaxqr.errors import InputError


def settable(design: Design) -> list[str]:
    """The columns that a prediction reads, other than to identify a subject."""
    return list(design.predictors)


def as_quantity(design: Design, name: str) -> pd.Series | None:
    """The column as numbers or dates, even if it is stored as text; None for a category."""
    try:
        kind = kind_of(design.frame[name])
    except InputError:  # Codes such as "007", which the formula can only have read through factor().
        return None
    return None if kind == "category" else _read(design.frame[name], dated=kind == "date")


def is_continuous(design: Design, name: str) -> bool:
    """Whether the model can predict between the column's observed values: not in a category, nor in `visit == 4`."""
    quantity = as_quantity(design, name)
    if quantity is None or quantity.nunique() <= 2:
        return False
    if name not in design.covariates:  # An offset has no slope in the design, yet takes any value.
        return True
    design = with_all_columns(design)
    known = design.frame.assign(**{name: quantity.array}).dropna(subset=name)
    distinct = known.drop_duplicates(name).sort_values(name)
    values = distinct[name].array
    try:
        midpoints = values[:-1] + (values[1:] - values[:-1]) / 2
        build_rows(design, distinct.iloc[:-1].assign(**{name: midpoints}))
    except InputError:
        return False
    change = _nudged(design, distinct, name, 1e-6)
    finer_change = _nudged(design, distinct, name, 1e-7)
    # A step in the design does not shrink with the nudge, and a column made only of steps has no slope at all.
    return bool(change.any() and np.abs(finer_change).max() <= np.abs(change).max() / 2)


def bracket(design: Design, frame: pd.DataFrame, name: str, share: float) -> tuple[Rows, Rows, np.ndarray]:
    """The rows with a column a little lower, the rows with it a little higher, and the gap between them.

    The step is about this `share` of the column's range. It never leaves that range, where a log or spline may end.
    """
    dated = kind_of(design.frame[name]) == "date"
    fitted = _read(design.frame[name], dated=dated)
    column = _read(frame[name], dated=dated)
    span = fitted.max() - fitted.min()
    if dated:
        step = max(span * share, pd.Timedelta(seconds=round(share * 1e7)))
    else:
        step = share * np.minimum(span, np.where(column == 0, np.inf, 100 * column.abs()))
    low = (column - step).mask((column >= fitted.min()) & (column - step < fitted.min()), column)
    high = (column + step).mask((column <= fitted.max()) & (column + step > fitted.max()), column)
    gap = (high - low) / (pd.Timedelta(days=1) if dated else 1)
    before = build_rows(design, frame.assign(**{name: low.array}))
    after = build_rows(design, frame.assign(**{name: high.array}))
    return before, after, gap.fillna(1).to_numpy(float)  # A missing value stays missing, and its row does not move.


def compared_values(design: Design, name: str) -> list[Any]:
    """A discrete column's values, in the order of the formula's category of it, which begins with the reference."""
    rows = _distinct_rows(design, name)
    evaluator = Evaluator.as_fitted(rows, design.recipe)
    for variable in design.parsed.term_variables:
        if variable.columns == (name,) and is_category(evaluator, variable.tree):
            ranks = evaluator.category(variable.tree).reference_first().ranks()
            return list(rows[name].iloc[np.argsort(ranks, kind="stable")])
    return list(rows[name])


def _distinct_rows(design: Design, name: str) -> pd.DataFrame:
    """A row for each of a column's values, in their order; if the formula sorts it into bins, for the first in each."""
    rows = design.frame.drop_duplicates(name).sort_values(name)
    if name not in design.learned.binned or as_quantity(design, name) is None:
        return rows
    design = with_all_columns(design)
    # Each row moves to the next value with its other columns held, so a change in its coding is this column's doing.
    here = build_rows(design, rows.iloc[:-1])
    there = build_rows(design, rows.iloc[:-1].assign(**{name: rows[name].array[1:]}))
    starts_a_bin = np.r_[True, _change(here, there).any(axis=1)]
    return rows[starts_a_bin]


def _read(column: pd.Series, *, dated: bool) -> pd.Series:
    return as_dates(column).dt.tz_localize(None) if dated else pd.Series(as_numbers(column, gaps=True), column.index)


def _nudged(design: Design, frame: pd.DataFrame, name: str, share: float) -> np.ndarray:
    before, after, _ = bracket(design, frame, name, share)
    return _change(before, after)


def _change(before: Rows, after: Rows) -> np.ndarray:
    """How the fixed and random columns differ between two versions of some rows."""
    random = [new.columns - old.columns for old, new in zip(before.groupings, after.groupings, strict=True)]
    return np.hstack([after.fixed - before.fixed, *random])
