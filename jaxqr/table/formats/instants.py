"""Dates as files store them: a count of days or seconds from an origin."""

import numpy as np
import pandas as pd

from jaxqr.table.stored import Stored

# In microseconds.
MILLISECOND = 10**3
SECOND = 10**6
DAY = 86_400 * 10**6
_FIRST, _PAST_THE_LAST = (np.datetime64(day, "us").astype(np.int64) for day in ("0001-01-01", "10000-01-01"))


def as_instants(name: str, counts: pd.Series, origin: str, unit: int) -> Stored:
    """A date outside the years 1 to 9999 is missing, which matters only if its column is used."""
    values = counts.to_numpy(dtype=float, na_value=np.nan)
    start = np.datetime64(origin, "us")
    first, last = ((end - start.astype(np.int64)) / unit for end in (_FIRST, _PAST_THE_LAST))
    usable = (values >= first) & (values < last)
    whole, fraction = np.divmod(np.where(usable, values, 0), 1)
    elapsed = whole.astype(np.int64) * unit + np.round(fraction * unit).astype(np.int64)
    dates = pd.Series(np.where(usable, start + elapsed.astype("m8[us]"), np.datetime64("NaT", "us")))
    if not (lost := ~usable & ~np.isnan(values)).any():
        return Stored(name, dates)
    problem = f"has {lost.sum():,} date(s) outside the years 1 to 9999, first on row {lost.argmax() + 1}"
    return Stored(name, dates, problem=f"{problem}. They are read as missing.")
