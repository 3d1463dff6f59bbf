"""A column of times as numbers that go up by one a period."""

import ast

import numpy as np
import pandas as pd

from jaxqr.design.columns import as_dates, as_numbers, kind_of, refuse
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.recipe import Calendar, remember
from jaxqr.formula.trees import header_of

_ADVICE = 'Number the periods 1, 2, 3 and so on. For words, write as.integer(factor(time, levels = c("a", "b"))).'


def read_periods(evaluator: Evaluator, time: ast.expr) -> np.ndarray:
    """Each row's period, or NaN where its time is missing."""
    column = evaluator.text(time)
    if are_dates(evaluator, time):
        return periods_of_dates(as_dates(column), evaluator.learned.calendars)
    periods = as_numbers(column, _ADVICE, gaps=True)
    refuse(column, (periods % 1 > 0) | (np.abs(periods) > 2**53), f"is not a whole number of periods. {_ADVICE}")
    return periods


def time_order(column: pd.Series) -> np.ndarray:
    """Numbers that rise with the time, which need not be regular. NaN where it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column.cat.codes.where(column.notna()).to_numpy(float)
    if kind_of(column) == "date":
        return as_dates(column).rank().to_numpy(float)
    return as_numbers(column, "Times must be numbers, dates or an ordered category.", gaps=True)


def are_dates(evaluator: Evaluator, time: ast.expr) -> bool:
    return isinstance(time, ast.Name) and evaluator.kind(header_of(time)) == "date"


def periods_of_dates(dates: pd.Series, calendars: dict[str, Calendar]) -> np.ndarray:
    """Each date's period, by the column's entry in `calendars`, which is learned if it is not there yet.

    Dates have no unit, so a period is the longest step that all fitted dates keep, in months, days or seconds.
    """
    if dates.isna().all():
        return np.full(len(dates), np.nan)
    calendar = remember(calendars, str(dates.name), lambda: _learn_calendar(dates.dropna()))
    ticks = _ticks(dates, calendar) - calendar.start
    refuse(dates, ticks % calendar.step > 0, "falls between the periods of the fitted dates.")
    return ticks / calendar.step


def _learn_calendar(dates: pd.Series) -> Calendar:
    shift = (dates.min() - dates.min().floor("D")).total_seconds()
    days = _days(dates, shift)
    calendar = Calendar("seconds", shift)
    # Local midnights are whole days apart only to within the hour that summer time moves them.
    drift = ((dates - days).dt.total_seconds() - shift).abs().max()
    if drift <= 3600 and days.nunique() == dates.nunique():
        calendar = Calendar("days", shift)
        for ahead in (0, 1, 2):  # A month's end is the day before a first, and in UTC it may be two days before.
            if (days + pd.Timedelta(days=ahead)).dt.day.nunique() == 1:
                calendar = Calendar("months", shift, ahead)
                break
    ticks = _ticks(dates, calendar).astype(np.int64)
    start = int(ticks.min())
    step = int(np.gcd.reduce(ticks - start)) or 1
    return calendar._replace(start=start, step=step)


def _days(dates: pd.Series, shift: float) -> pd.Series:
    """The nearest midnights, once the dates are moved back by `shift` seconds."""
    return (dates - pd.Timedelta(seconds=shift)).dt.round("D")


def _ticks(dates: pd.Series, calendar: Calendar) -> np.ndarray:
    """The dates as whole numbers of the calendar's unit."""
    epoch = pd.Timestamp(0, tz="UTC")
    if calendar.unit == "seconds":
        return (dates - epoch).dt.total_seconds().round().to_numpy(float)
    days = _days(dates, calendar.shift) + pd.Timedelta(days=calendar.ahead)
    if calendar.unit == "days":
        return (days - epoch).dt.days.to_numpy(float, na_value=np.nan)
    months = 12 * days.dt.year + days.dt.month
    return months.to_numpy(float, na_value=np.nan)
