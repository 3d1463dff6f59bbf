"""What to do about a serial correlation, in the model that was fitted."""

import ast
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.design_notes import has_dummies
from jaxqr.analysis.inference.clusters import enough, shared_terms
from jaxqr.design import Design, Units
from jaxqr.design.columns import as_dates, kind_of
from jaxqr.design.panel_terms.periods import periods_of_dates, time_order
from jaxqr.formula.names import quoted

LEAST_SHARE_KEPT = 0.75
"""The share of the successive pairs that an advised lag must keep. A lag by the calendar drops those across a gap."""
VISIT_NUMBER = "visit_number"


def advice(design: Design, units: Units, column: pd.Series, before: np.ndarray, after: np.ndarray) -> str:
    """Say what to add to the formula. `column` holds the times, and `before` and `after` each pair's rows."""
    if has_dummies(design, units.codes):
        return _beside_dummies(design, units)
    for lag in design.parsed.past_responses:
        if lag.steps and lag.time:
            return _add_lag(design, units, ast.unparse(lag.time))
    for time, periods in _calendars(column):
        if np.mean(periods[after] - periods[before] == 1) >= LEAST_SHARE_KEPT:
            return _add_lag(design, units, time)
    return (
        f"The visits keep no common schedule, so number those of each {units.name} 1, 2, 3 and so on, in order of "
        f"{column.name}, in a column {VISIT_NUMBER}. {_add_lag(design, units, VISIT_NUMBER)}"
    )


def _beside_dummies(design: Design, units: Units) -> str:
    no_lag = f"Add no lagged {design.noun}: beside a fixed effect for each {units.name}, its slope is biased."
    if enough(len(units.levels), shared_terms(design, units)):
        return f"Robust intervals that are clustered on {units.name} allow for this correlation. {no_lag}"
    return f"There are too few levels of {units.name} for intervals that allow for this correlation. {no_lag}"


def _calendars(column: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each way that a formula can write the time for `lag`, with the period that it gives each row."""
    name = quoted(str(column.name))
    kind = kind_of(column)
    times = time_order(column)
    if kind == "date":
        yield name, periods_of_dates(as_dates(column), {})
    elif kind != "category" and not (times % 1).any():
        yield name, times
    if kind != "date" or column.dtype.kind == "M":  # `factor` would sort dates that are text by their spelling.
        _, ranks = np.unique(times, return_inverse=True)
        yield f"as.integer(factor({name}))", ranks


def _add_lag(design: Design, units: Units, time: str) -> str:
    """Advise the lag after the longest in the formula and, beside random effects, the first response."""
    parsed = design.parsed
    identifiers = parsed.identifiers_of(units.name) or (units.name,)
    subject = ":".join(map(quoted, identifiers))
    arguments = f"{ast.unparse(parsed.response.tree)}, {subject}, {time}"
    longest = max((each.steps or 0 for each in parsed.past_responses), default=0)
    terms = [f"lag({arguments}, {longest + 1})" if longest else f"lag({arguments})"]
    if design.groupings and all(each.steps for each in parsed.past_responses):
        terms.append(f"first({arguments})")
    if not design.is_measured:
        terms = [f"log1p({each})" for each in terms]
    return f"Add {' + '.join(terms)} to the formula."
