"""Dates as files store them: a count of days or seconds from an origin."""

import numpy as np
import pandas as pd

from jaxqr.table.stored import Stored

# The units in which files count time, in microseconds.
MILLISECOND = 10**3
SECOND = 10**6
DAY = 86_400 * 10**6
_FIRST = np.datetime64("0001-01-01", "us").astype(np.int64)
_PAST_THE_LAST = np.datetime64("10000-01-01", "us").astype(np.int64)


def as_instants(name: str, counts: pd.Series, origin: str, unit: int) -> Stored:
    """The dates that lie `counts` units after `origin`.

    A date outside the years 1 to 9999 is missing, which matters only if its column is used.
    """
    values = counts.to_numpy(dtype=float, na_value=np.nan)
    start = np.datetime64(origin, "us")
    first = (_FIRST - start.astype(np.int64)) / unit
    past_the_last = (_PAST_THE_LAST - start.astype(np.int64)) / unit
    usable = (values >= first) & (values < past_the_last)
    whole, fraction = np.divmod(np.where(usable, values, 0), 1)
    elapsed = whole.astype(np.int64) * unit + np.round(fraction * unit).astype(np.int64)
    dates = pd.Series(np.where(usable, start + elapsed.astype("m8[us]"), np.datetime64("NaT", "us")))
    lost = ~usable & ~np.isnan(values)
    if not lost.any():
        return Stored(name, dates)
    problem = f"has {lost.sum():,} date(s) outside the years 1 to 9999, first on row {lost.argmax() + 1}"
    return Stored(name, dates, problem=f"{problem}. They are read as missing.")
