"""Deciding what a column holds, and reading it as numbers, counts or dates."""

import re

import numpy as np
import pandas as pd

from jaxqr.design.columns.levels import PADDED, factorize
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.names import quoted
from jaxqr.support.mentions import mention

_NUMBER_LIKE = re.compile(r"\s*[-+]?[$€£]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?\s*%?\s*")
_DATE_LIKE = re.compile(r"\s*(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d{2,4})(?:[ T]\d\d?:.*)?\s*")
_DAY = pd.Timedelta(days=1)
# These are the names that pandas' `infer_dtype` gives to what a column holds.
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "complex")
_DURATIONS = ("timedelta64", "timedelta")
_DATES = ("datetime64", "datetime", "date", "period")


def kind_of(column: pd.Series) -> str:
    """How a covariate enters a model: as a "number", a "date" or a "category"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    column = column.dropna()
    held = pd.api.types.infer_dtype(column)
    if held in _DATES:
        return "date"
    if column.empty or held in (*_NUMBERS, *_DURATIONS):
        return "number"

    # Text that is mostly numbers or dates is read as such, so that a stray word is an error and not a category.
    codes, levels = factorize(column)
    texts = [str(level) for level in levels.tolist()]
    for kind, pattern, read in (("number", _NUMBER_LIKE, as_numbers), ("date", _DATE_LIKE, as_dates)):
        alike = np.array([bool(pattern.fullmatch(text)) for text in texts])
        if alike.mean() > 0.5 or alike[codes].mean() > 0.5:  # Most of the levels, or most of the rows.
            advice = f"Correct it, or write factor({quoted(str(column.name))}) if the column is a category."
            padded = np.array([bool(PADDED.fullmatch(text)) for text in texts])[codes]
            refuse(column, padded, f"looks like a code, not a quantity. {advice}")
            read(column, advice)  # This refuses the stray word.
            return kind
    return "category"


def as_numbers(
    column: pd.Series, advice: str = "Correct it, or leave the cell empty.", gaps: bool = False
) -> np.ndarray:
    """The column as finite float64, so that integers cannot overflow.

    Durations are in days. `gaps` lets missing cells be NaN.
    """
    if gaps and column.hasnans:
        values = np.full(len(column), np.nan)
        present = column.notna().to_numpy()
        values[present] = as_numbers(column[present], advice)
        return values
    held = pd.api.types.infer_dtype(column)
    if held in _DURATIONS:
        numbers = pd.to_timedelta(column) / _DAY
    elif held in (*_DATES, "complex"):
        numbers = pd.Series(np.nan, column.index)
    elif pd.api.types.is_numeric_dtype(column.dtype):
        numbers = column
    else:
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan, copy=True)
    refuse(column, np.isnan(values), f"is not a number. {advice}")
    refuse(column, np.isinf(values), "is not finite. Correct it, or leave the row out.")
    refuse(column, np.abs(values) > limits.MAGNITUDE, "is too large. Rescale the column.")
    return values


def as_counts(column: pd.Series) -> np.ndarray:
    counts = as_numbers(column)
    otherwise = f"For a measurement, fit with {mention('response', 'continuous')}."
    advice = f"If it marks a missing value, empty the cell. {otherwise}"
    refuse(column, counts < 0, f"is negative, but counts must be 0 or more. {advice}")
    advice = f"For a rate, use {mention('exposure')}. {otherwise}"
    refuse(column, counts % 1 != 0, f"is fractional, but counts must be whole numbers. {advice}")
    return counts


def as_dates(column: pd.Series, advice: str = "Correct it.") -> pd.Series:
    """The column as instants in UTC, which is also the zone of dates that have none. A missing cell stays missing."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    source = column if column.dtype.kind == "M" else column.astype(str)
    dates = pd.to_datetime(source, format="ISO8601", errors="coerce", utc=True)
    is_unreadable = dates.isna().to_numpy() & column.notna().to_numpy()
    refuse(column, is_unreadable, f"is not a date written like 2024-01-31. {advice}")
    return dates


def as_days(column: pd.Series, origin: str) -> np.ndarray:
    return ((as_dates(column) - pd.Timestamp(origin)) / _DAY).to_numpy(dtype=float)


def refuse(column: pd.Series, bad: np.ndarray, complaint: str) -> None:
    """Raise for the first bad row, if there is one."""
    if bad.any():
        position = int(bad.argmax())
        (value,) = column.iloc[[position]].tolist()
        shown = repr(value) if isinstance(value, str) else value
        place = f"Column {column.name!r}, {row_name(column.index, position)}"
        raise InputError(f"{place}: {shown} {complaint}", rows=column.index[bad])


def row_name(index: pd.Index, position: int) -> str:
    """A row by its label: "row 3", or "line 17" where the index counts the lines of a file."""
    (label,) = index[[position]].tolist()
    noun = "line" if index.name == "line" else "row"
    shown = repr(label) if isinstance(label, str) else label
    return f"{noun} {shown}"
