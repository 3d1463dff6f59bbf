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
"""A row with several causes counts under the last."""


def causes_of_loss(lost: pd.DataFrame, places: np.ndarray, past: Past | None, optional: Collection[str]) -> np.ndarray:
    """The cause for each dropped row. `places` are their positions in the table."""
    causes = lost.isna() * MISSING
    for name, each in ({} if past is None else _causes(past)).items():
        if name in causes:
            causes[name] = each[places]
    # A value that the formula can do without is to blame only where no other is lacking.
    required = causes[[name for name in causes if name not in optional]].to_numpy(int).max(axis=1, initial=PRESENT)
    return np.where(required == PRESENT, causes.to_numpy(int).max(axis=1, initial=PRESENT), required)


def on_shared_gaps(past: Past, places: np.ndarray) -> Iterator[str]:
    """Advice, if the rows at `places` look back to a period that no subject has, as each January does in 202101."""
    for column in (each for each in past.columns if each.steps):
        periods = past.rows[column.name]["period"].to_numpy()
        wanted = periods[places] - column.steps
        if (shared := (wanted > np.nanmin(periods)) & ~np.isin(wanted, periods)).any():
            yield _advice(past.evaluator, column, periods, wanted[shared])


def _causes(past: Past) -> dict[str, np.ndarray]:
    """For each derived column, the cause in every row of the table."""
    causes: dict[str, np.ndarray] = {}
    for column in past.columns:
        rows = past.rows[column.name]
        if column.steps is None:
            found = np.where(rows["value"].notna().groupby(rows["subject"]).transform("any"), FIRST, MISSING)
        else:
            # The earlier row may be there, and lack a lag of its own.
            inner = [causes.get(name, past.frame[name].isna().to_numpy() * MISSING) for name in column.sources]
            inherited = past.carry(column, np.where(np.any(inner, axis=0), np.max(inner, axis=0), MISSING))
            is_first = rows["period"] - column.steps < rows.groupby("subject")["period"].transform("min")
            found = np.where(np.isnan(inherited), np.where(is_first, FIRST, GAP), inherited)
        found = np.where((rows["subject"] < 0) | rows["period"].isna(), MISSING, found)
        causes[column.name] = np.where(past.frame[column.name].isna(), found, PRESENT).astype(int)
    return causes


def _advice(evaluator: Evaluator, column: Derived, periods: np.ndarray, absent: np.ndarray) -> str:
    assert column.time is not None
    placed = ~np.isnan(periods)
    time = ast.unparse(column.time)
    times = evaluator.text(column.time)[placed]
    periods = periods[placed]
    known, first = np.unique(periods, return_index=True)
    step = np.searchsorted(known, absent.min())
    before, after = map(label, times.iloc[first[[step - 1, step]]])
    # The codes of `factor()` are a running number only if its levels sort as the times do, which text need not.
    in_order = (np.diff(periods[np.argsort(factorize(times)[0])]) >= 0).all()
    return (
        f"In {len(absent):,} of the gaps no subject has the earlier period: {time} jumps from {before} to {after}. "
        f"If those are consecutive, give the time as {'' if are_dates(evaluator, column.time) else 'dates or as '}"
        f"a running number{f', such as as.integer(factor({time}))' if in_order else ''}."
    )
