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
    """Every row of the fitted table, since one that the fit drops can still be the next row's past."""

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
        self._check_response(new := new.copy())
        evaluator = Evaluator.as_fitted(new, self.recipe)
        for column in self.columns:
            if column.name in new or not {*column.keys} <= {*new}:
                continue
            rows = _describe(column, evaluator, subject_codes(new, column.identifiers, self.frame))
            own = _placed(rows).dropna(subset="value").drop_duplicates()
            if column.steps is None:  # A subject that the fit saw keeps the first value that it had there.
                own = own[~own["subject"].isin(_placed(self.rows[column.name]).dropna()["subject"])]
            doubtful = own[own.duplicated(["subject", "period"])]
            if (used := _keys(doubtful).isin(_wanted(column, rows, own))).any():
                raise _repeated(column, new, doubtful.index[used.argmax()], "Its values differ, and a row needs one.")
            new[column.name] = self._look_up(column, rows, _stacked(own, self.rows[column.name]))
        return new

    def positions_read(self, column: Derived, new: pd.DataFrame) -> np.ndarray:
        """For each new row, the one new row that a lag reads, or -1."""
        evaluator = Evaluator.as_fitted(new, self.recipe)
        rows = _describe(column, evaluator, subject_codes(new, column.identifiers, self.frame))
        own = _placed(rows).drop_duplicates(["subject", "period"], keep=False)
        return np.append(own.index, -1)[_keys(own).get_indexer(_wanted(column, rows, own))]

    def carry(self, column: Derived, numbers: np.ndarray) -> np.ndarray:
        """Given a number for each row, that of the row which the column reads. NaN if there is no such row."""
        rows = self.rows[column.name]
        sources = rows.assign(value=numbers.astype(float))
        return np.asarray(self._look_up(column, rows, sources if column.steps else sources[rows["value"].notna()]))

    def _check_response(self, frame: pd.DataFrame) -> None:
        """One that serves only as a lag must be of the same kind, and not a code for a missing count."""
        if self.response in frame:
            as_response(frame[self.response].dropna(), self.recipe.options)

    def _look_up(self, column: Derived, rows: pd.DataFrame, sources: pd.DataFrame) -> pd.api.extensions.ExtensionArray:
        sources = _placed(sources).dropna(subset="value").drop_duplicates(["subject", "period"])
        wanted = _wanted(column, rows, sources)
        found = _keys(sources).get_indexer(wanted)
        if column.steps is None and column in self.of_response:  # No response may explain itself.
            found[wanted.get_level_values(1) >= rows["period"].to_numpy()] = -1
        values = sources["value"]
        values = values.astype("boolean") if values.dtype == bool else values
        return values.reset_index(drop=True).reindex(found).array


def _describe(column: Derived, evaluator: Evaluator, subjects: np.ndarray) -> pd.DataFrame:
    """Each row's `subject`, `period` and `value`, by position."""
    assert column.time is not None
    values = pd.Series(np.nan, evaluator.frame.index)
    if {*column.sources} <= {*evaluator.frame}:  # The rows of a forecast have no response.
        values = evaluator.text(column.value)
        if not isinstance(column.value, ast.Name) and not is_category(evaluator, column.value):
            values = values.astype("boolean") if is_logical(evaluator, column.value) else values
    return pd.DataFrame({"subject": subjects, "period": read_periods(evaluator, column.time), "value": values.array})


def _placed(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[(rows["subject"] >= 0) & rows["period"].notna()]


def _keys(rows: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows[["subject", "period"]])


def _wanted(column: Derived, rows: pd.DataFrame, sources: pd.DataFrame) -> pd.MultiIndex:
    """The subject and period that each row reads."""
    if column.steps is None:
        periods = rows["subject"].map(sources.groupby("subject")["period"].min()).astype(float)
    else:
        periods = rows["period"] - column.steps
    return pd.MultiIndex.from_arrays([rows["subject"], periods.fillna(np.inf)])


def _stacked(new: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    if new.empty:
        return fitted
    if new["value"].dtype != fitted["value"].dtype:
        new, fitted = (each.astype({"value": object}) for each in (new, fitted))
    return pd.concat([new, fitted], ignore_index=True)


def _repeated(column: Derived, frame: pd.DataFrame, position: int, reason: str) -> InputError:
    cells = " and ".join(f"{name} is {label(frame[name].iloc[position])}" for name in column.keys)
    return InputError(
        f"{column.name} meets a repeated time: in {row_name(frame.index, position)} {cells}, as in an earlier row. "
        f"{reason} Remove or merge the rows, or name the subject more fully, as in site:id."
    )
