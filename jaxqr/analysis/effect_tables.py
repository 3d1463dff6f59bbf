"""A table of estimates from any method, read so that it can be pooled, drawn or reported."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.comparing import SIGNS
from jaxqr.errors import InputError
from jaxqr.table import as_frame

ESTIMATES = ("estimate", "mean", "ratio")
ERRORS = ("se", "sd")
BY_PRODUCTS = ("lower", "upper", "p_value", "df", "statistic", "rhat", "ess", "missing_information")
"""The other columns of numbers. Any column besides these is a label, which says which row is which."""
BROOMS = {"std_error": "se", "conf_low": "lower", "conf_high": "upper"}
"""Our names for the columns of R's broom."""
NAMING = ("variable", "comparison", "contrast", "kind", "term")
"""The labels that say what is estimated. The other labels say where."""


class EffectTable(NamedTuple):
    """A table of estimates, with the names of its main columns."""

    frame: pd.DataFrame
    estimate: str
    """The name of the column of estimates."""
    error: str | None
    """The name of the column of standard errors, if there is one."""

    @classmethod
    def of(cls, table: Any, name: str = "The table") -> "EffectTable":
        """Read and check any table of estimates. An error calls the table by this `name`."""
        attrs = getattr(table, "attrs", {})
        frame = with_labels_as_columns(table).rename(columns=_as_ours)
        frame.attrs = dict(attrs)
        estimate = next((each for each in ESTIMATES if each in frame), None)
        if estimate is None or frame.empty or frame.columns.has_duplicates:
            raise InputError(
                f"{name} needs rows, and one column called estimate or mean, as marginal_effects and summary give."
            )
        error = next((each for each in ERRORS if each in frame), None)
        found = cls(frame, estimate, error)
        for column in frame.columns.difference(found.labels):
            numbers = pd.to_numeric(frame[column], errors="coerce")
            is_text = numbers.isna() & frame[column].notna()
            if is_text.any():
                text = frame[column][is_text].iloc[0]
                raise InputError(f"{name} has {text!r} under {column}, which is not a number.")
            frame[column] = numbers.astype(float)
        return found

    @property
    def labels(self) -> list[str]:
        """The columns that say which row is which."""
        return [each for each in self.frame if each not in (self.estimate, self.error, *BY_PRODUCTS)]

    @property
    def has_intervals(self) -> bool:
        return "lower" in self.frame and "upper" in self.frame

    @property
    def is_ratio(self) -> np.ndarray:
        """Which rows hold a ratio, whose interval is even about its logarithm."""
        if self.estimate == "ratio":
            return np.ones(len(self.frame), bool)
        if "contrast" not in self.frame or not self.has_intervals:
            return np.zeros(len(self.frame), bool)
        # The sign alone would not do, since a coefficient may be called I(age / 10).
        has_sign = self.frame["contrast"].astype(str).str.contains(SIGNS["ratio"], regex=False).to_numpy(bool)
        estimate, lower, upper = self.frame[[self.estimate, "lower", "upper"]].to_numpy().T
        geometric_middle = np.sqrt(np.abs(lower * upper))
        middle = (lower + upper) / 2
        is_even_in_logs = np.abs(geometric_middle - estimate) < np.abs(middle - estimate)
        return has_sign & (lower > 0) & is_even_in_logs

    @property
    def is_one_arm(self) -> np.ndarray:
        """Which rows describe one arm, and so test nothing."""
        return self.frame["p_value"].isna().to_numpy() if "p_value" in self.frame else np.zeros(len(self.frame), bool)


def with_labels_as_columns(table: Any) -> pd.DataFrame:
    """Move an index of names into the columns. An index of mere numbers is left over from picking rows, and goes."""
    frame = table if isinstance(table, pd.DataFrame) else as_frame(table)
    is_numbering = frame.index.dtype.kind in "iu" and frame.index.name in (None, "row", "line")
    return frame.reset_index(drop=is_numbering, allow_duplicates=True)


def _as_ours(heading: Any) -> str:
    """Our name for a column of numbers, which may be called Estimate, or std.error as R's broom has it."""
    plain = str(heading).lower().replace(".", "_").replace(" ", "_")
    plain = BROOMS.get(plain, plain)
    return plain if plain in (*ESTIMATES, *ERRORS, *BY_PRODUCTS) else str(heading)


def interval_caption(table: pd.DataFrame) -> str:
    """The caption of a table whose intervals are all of one kind. A summary mixes kinds, so `text` captions that."""
    return f"{100 * table.attrs['level']:g}% intervals: {table.attrs['interval']}"


def interval_sentence(table: pd.DataFrame) -> str:
    """The table's `interval_caption` as a sentence, or nothing if the table does not say what its intervals are."""
    if "level" not in table.attrs or "interval" not in table.attrs:
        return ""
    return f"{interval_caption(table)}."
