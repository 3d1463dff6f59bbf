"""Why a row has no lag: it comes first in its subject, it follows a gap in time, or a value is missing."""

import ast
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from jaxqr.design.columns import factorize, label
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.panel_terms.past import Past
from jaxqr.design.panel_terms.periods import are_dates
from jaxqr.formula.derived import Derived

PRESENT, FIRST, GAP, MISSING = range(4)
"""Why a row lacks a value, if it does. A row with several causes counts under the last."""


def causes_of_loss(lost: pd.DataFrame, places: np.ndarray, past: Past | None, optional: Collection[str]) -> np.ndarray:
    """The cause for each dropped row. `places` are their positions in the table."""
    causes = pd.DataFrame(np.where(lost.isna(), MISSING, PRESENT), columns=lost.columns)
    if past is not None:
        for name, in_table in _causes(past).items():
            if name in causes:
                causes[name] = in_table[places]
    required = [name for name in causes if name not in optional]
    in_required = causes[required].to_numpy(int).max(axis=1, initial=PRESENT)
    in_any = causes.to_numpy(int).max(axis=1, initial=PRESENT)
    # A value that the formula can do without is to blame only where no other is lacking.
    return np.where(in_required == PRESENT, in_any, in_required)


def on_shared_gaps(past: Past, places: np.ndarray) -> Iterator[str]:
    """Advice, if the rows at `places` look back to a period that no subject has, as each January does in 202101."""
    for column in past.columns:
        if column.steps is None:
            continue
        periods = past.rows[column.name]["period"].to_numpy()
        wanted = periods[places] - column.steps
        is_shared = (wanted > np.nanmin(periods)) & ~np.isin(wanted, periods)
        if is_shared.any():
            yield _advice(past.evaluator, column, periods, wanted[is_shared])


def _causes(past: Past) -> dict[str, np.ndarray]:
    """The cause in every row of the table, by the name of the derived column."""
    causes: dict[str, np.ndarray] = {}
    for column in past.columns:
        rows = past.rows[column.name]
        if column.steps is None:
            subject_has_value = rows["value"].notna().groupby(rows["subject"]).transform("any")
            found = np.where(subject_has_value, FIRST, MISSING)
        else:
            found = _causes_of_lag(past, column, causes)
        is_unplaced = (rows["subject"] < 0) | rows["period"].isna()
        found = np.where(is_unplaced, MISSING, found)
        causes[column.name] = np.where(past.frame[column.name].isna(), found, PRESENT).astype(int)
    return causes


def _causes_of_lag(past: Past, lag: Derived, known: dict[str, np.ndarray]) -> np.ndarray:
    """What each row would lack the lag for. The causes are `known` for the derived columns that the lag reads."""
    rows = past.rows[lag.name]
    is_first = rows["period"] - lag.steps < rows.groupby("subject")["period"].transform("min")
    without_earlier_row = np.where(is_first, FIRST, GAP)

    # The earlier row may be there, and lack a value or a lag of its own.
    in_sources = [known.get(name, np.where(past.frame[name].isna(), MISSING, PRESENT)) for name in lag.sources]
    own = np.max(in_sources, axis=0)
    inherited = past.carry(lag, np.where(own == PRESENT, MISSING, own))
    return np.where(np.isnan(inherited), without_earlier_row, inherited)


def _advice(evaluator: Evaluator, column: Derived, periods: np.ndarray, absent: np.ndarray) -> str:
    """Advice on a time that skips the `absent` periods in every subject."""
    assert column.time is not None
    placed = ~np.isnan(periods)
    time = ast.unparse(column.time)
    times = evaluator.text(column.time)[placed]
    periods = periods[placed]
    known, first = np.unique(periods, return_index=True)
    step = np.searchsorted(known, absent.min())
    before, after = map(label, times.iloc[first[[step - 1, step]]])
    # The codes of `factor()` are a running number only if its levels sort as the times do, which text need not.
    by_level = np.argsort(factorize(times).codes)
    in_order = (np.diff(periods[by_level]) >= 0).all()
    remedy = "a running number" if are_dates(evaluator, column.time) else "dates or as a running number"
    if in_order:
        remedy += f", such as as.integer(factor({time}))"
    return (
        f"In {len(absent):,} of the gaps no subject has the earlier period: {time} jumps from {before} to {after}. "
        f"If those are consecutive, give the time as {remedy}."
    )
