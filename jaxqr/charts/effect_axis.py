"""The horizontal axis for a table of estimates: the quantile level, a visit, an event time or any other column."""

from typing import Any, NamedTuple

import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from jaxqr.analysis.effect_tables import NAMING, EffectTable
from jaxqr.design.columns import label
from jaxqr.design.columns.levels import NUMBER
from jaxqr.errors import InputError
from jaxqr.support.checks import choice, is_number

OF_DISTRIBUTION = {"quantile": "Quantile level", "above": "Threshold"}
"""The columns that say which point of the response's distribution is meant, each with its name on an axis."""
EVENT_TIMES = {
    "comparison": rf"^(?P<time>{NUMBER.pattern}) vs (?P<reference>{NUMBER.pattern})$",
    "term": rf"^(?P<name>[^:]*)\[(?:T\.)?(?P<time>{NUMBER.pattern})\]$",
}
"""How the levels of a numeric category are labelled, in marginal effects and in coefficients."""


class Axis(NamedTuple):
    """What the estimates are drawn against."""

    name: str
    values: pd.Series
    reference: Any
    """The value to mark on the axis, or None."""
    is_baseline: bool = False
    """Whether the estimates are differences from the reference, which is then a point of each line."""


def default_column(table: EffectTable) -> str:
    """The column to draw against: event times, or else the first setting that varies, the quantile level last."""
    frame = table.frame
    has_comparisons = "comparison" in frame and frame["comparison"].nunique() > 2
    if has_comparisons and _event_times(frame, "comparison").notna().all(axis=None):
        return "comparison"
    settings = [each for each in table.labels if each not in (*NAMING, *OF_DISTRIBUTION)]
    preferred = [*settings, *OF_DISTRIBUTION, *reversed(NAMING)]
    candidates = [each for each in preferred if each in table.labels]
    if not candidates:
        raise InputError("The table has no column to draw its estimates against, such as quantile.")
    for column in candidates:
        if frame[column].nunique() > 1:
            return column
    return candidates[0]


def axis_of(rows: pd.DataFrame, against: str, reference: Any) -> tuple[pd.DataFrame, Axis]:
    """The rows that can be drawn against a column, and their axis."""
    times = _event_times(rows, against) if against in EVENT_TIMES else None
    if times is not None and times["time"].nunique() > 1:
        rows, axis = _axis_of_event_times(rows, times.dropna(), reference)
    else:
        values = rows[against]
        if not is_numeric_dtype(values) or is_bool_dtype(values):
            values = values.map(label)
        axis = Axis(OF_DISTRIBUTION.get(against, against), values, reference)
    return rows, _with_checked_reference(axis, against)


def _event_times(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """The parts of each row's label, as `EVENT_TIMES` names them. They are missing where it has no event time."""
    return rows[column].astype(str).str.extract(EVENT_TIMES[column])


def _axis_of_event_times(rows: pd.DataFrame, times: pd.DataFrame, reference: Any) -> tuple[pd.DataFrame, Axis]:
    """The rows that have an event time, and their axis. Coefficients get their category's name, as `_name`."""
    rows = rows.loc[times.index]
    if "name" in times:
        rows = rows.assign(_name=times["name"])
    elif reference is None and times["reference"].nunique() == 1:
        reference = float(times["reference"].iloc[0])
    values = times["time"].astype(float)
    variables = rows["variable"].unique() if "variable" in rows else []
    name = str(variables[0]) if len(variables) == 1 else "Level"
    is_baseline = reference is not None and not values.eq(reference).any()
    return rows, Axis(name, values, reference, is_baseline)


def _with_checked_reference(axis: Axis, against: str) -> Axis:
    if axis.reference is None:
        return axis
    if not is_numeric_dtype(axis.values):
        return axis._replace(reference=choice("reference", label(axis.reference), axis.values.unique()))
    if not is_number(axis.reference):
        raise InputError(f"reference must be a number, as the values of {against} are, not {axis.reference!r}.")
    return axis
