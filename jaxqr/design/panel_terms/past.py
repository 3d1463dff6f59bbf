"""The columns of `lag` and `first`: what a subject's row of an earlier period holds."""

import ast

import numpy as np
import pandas as pd

from jaxqr.design.columns import label, row_name
from jaxqr.design.columns.units import subject_codes
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.evaluation.kinds import is_category, is_logical
from jaxqr.design.panel_terms.periods import read_periods
from jaxqr.design.recipe import Recipe
from jaxqr.design.response.reading import as_response
from jaxqr.errors import InputError
from jaxqr.formula import Formula
from jaxqr.formula.derived import Derived


class Past:
    """The fitted table's past. It holds every row, since one that the fit drops can still be the next row's lag."""

    def __init__(self, history: pd.DataFrame, parsed: Formula, recipe: Recipe) -> None:
        self.columns = parsed.past
        self.of_response = parsed.past_responses
        self.response = parsed.response.name
        self.recipe = Recipe(recipe.options, recipe.language)
        """A recipe of its own, since the history has rows and levels that the fit may lack."""
        self._check_response(history)
        self.frame = history.copy()
        self.evaluator = Evaluator(self.frame, self.recipe)
        self.rows: dict[str, pd.DataFrame] = {}
        """The `subject`, `period` and `value` of every row, by the name of the derived column."""
        for column in self.columns:
            rows = _describe(column, self.evaluator, subject_codes(self.frame, column.identifiers))
            is_repeated = _placed(rows).duplicated(["subject", "period"])
            if is_repeated.any():
                raise _repeated(column, self.frame, is_repeated.idxmax(), "A subject can have one row in a period.")
            self.rows[column.name] = rows
            self.frame[column.name] = self._look_up(column, rows, rows)

    def extend(self, new: pd.DataFrame) -> pd.DataFrame:
        """New rows with the columns that they lack. Their past is among themselves, or else in the fitted table."""
        new = new.copy()
        self._check_response(new)
        evaluator = Evaluator.as_fitted(new, self.recipe)
        for column in self.columns:
            if column.name in new or not {*column.keys} <= {*new}:
                continue
            rows = _describe(column, evaluator, subject_codes(new, column.identifiers, self.frame))
            own = _placed(rows).dropna(subset="value").drop_duplicates()
            if column.steps is None:  # A subject that the fit saw keeps the first value that it had there.
                seen_subjects = _placed(self.rows[column.name]).dropna()["subject"]
                own = own[~own["subject"].isin(seen_subjects)]
            doubtful = own[own.duplicated(["subject", "period"])]
            is_read = _keys(doubtful).isin(_wanted(column, rows, own))
            if is_read.any():
                position = doubtful.index[is_read.argmax()]
                raise _repeated(column, new, position, "Its values differ, and a row needs one.")
            new[column.name] = self._look_up(column, rows, _stacked(own, self.rows[column.name]))
        return new

    def positions_read(self, column: Derived, new: pd.DataFrame) -> np.ndarray:
        """The position of the one new row that each new row's lag reads, or -1."""
        evaluator = Evaluator.as_fitted(new, self.recipe)
        rows = _describe(column, evaluator, subject_codes(new, column.identifiers, self.frame))
        own = _placed(rows).drop_duplicates(["subject", "period"], keep=False)
        found = _keys(own).get_indexer(_wanted(column, rows, own))
        return np.append(own.index, -1)[found]

    def carry(self, column: Derived, numbers: np.ndarray) -> np.ndarray:
        """Look up `numbers`, one for each row, in place of the column's values. NaN where it reads no row."""
        rows = self.rows[column.name]
        sources = rows.assign(value=numbers.astype(float))
        if column.steps is None:  # The first value is that of the first row that has one.
            sources = sources[rows["value"].notna()]
        return np.asarray(self._look_up(column, rows, sources))

    def _check_response(self, frame: pd.DataFrame) -> None:
        """Refuse a response of the wrong kind, such as a code for a missing count, though it serves only as a lag."""
        if self.response in frame:
            as_response(frame[self.response].dropna(), self.recipe.options)

    def _look_up(self, column: Derived, rows: pd.DataFrame, sources: pd.DataFrame) -> pd.api.extensions.ExtensionArray:
        """The value that each of the `rows` reads among the `sources`. Of two for one period, the first counts."""
        sources = _placed(sources).dropna(subset="value").drop_duplicates(["subject", "period"])
        wanted = _wanted(column, rows, sources)
        found = _keys(sources).get_indexer(wanted)
        if column.steps is None and column in self.of_response:  # No response may explain itself.
            found[wanted.get_level_values("period") >= rows["period"].to_numpy()] = -1
        values = sources["value"]
        values = values.astype("boolean") if values.dtype == bool else values
        return values.reset_index(drop=True).reindex(found).array


def _describe(column: Derived, evaluator: Evaluator, subjects: np.ndarray) -> pd.DataFrame:
    """A table of each row's `subject`, `period` and `value`, indexed by position."""
    assert column.time is not None
    values = pd.Series(np.nan, evaluator.frame.index)
    if {*column.sources} <= {*evaluator.frame}:  # The rows of a forecast have no response.
        values = evaluator.text(column.value)
        is_computed = not isinstance(column.value, ast.Name) and not is_category(evaluator, column.value)
        if is_computed and is_logical(evaluator, column.value):
            values = values.astype("boolean")
    return pd.DataFrame({"subject": subjects, "period": read_periods(evaluator, column.time), "value": values.array})


def _placed(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows that have both a subject and a period."""
    return rows[(rows["subject"] >= 0) & rows["period"].notna()]


def _keys(rows: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows[["subject", "period"]])


def _wanted(column: Derived, rows: pd.DataFrame, sources: pd.DataFrame) -> pd.MultiIndex:
    """The subject and period that each row reads."""
    if column.steps is None:
        periods = rows["subject"].map(sources.groupby("subject")["period"].min()).astype(float)
    else:
        periods = rows["period"] - column.steps
    return pd.MultiIndex.from_arrays([rows["subject"], periods.fillna(np.inf)], names=["subject", "period"])


def _stacked(new: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    if new.empty:
        return fitted
    if new["value"].dtype != fitted["value"].dtype:
        new = new.astype({"value": object})
        fitted = fitted.astype({"value": object})
    return pd.concat([new, fitted], ignore_index=True)


def _repeated(column: Derived, frame: pd.DataFrame, position: int, reason: str) -> InputError:
    cells = " and ".join(f"{name} is {label(frame[name].iloc[position])}" for name in column.keys)
    return InputError(
        f"{column.name} meets a repeated time: in {row_name(frame.index, position)} {cells}, as in an earlier row. "
        f"{reason} Remove or merge the rows, or name the subject more fully, as in site:id."
    )
