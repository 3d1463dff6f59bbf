"""A table whose columns are read as the fitted table's were."""

from collections.abc import Iterable
from typing import Self

import numpy as np
import pandas as pd

from jaxqr.design.columns import as_dates, as_numbers, kind_of
from jaxqr.design.columns.values import as_days
from jaxqr.design.recipe import Recipe, remember
from jaxqr.errors import InputError
from jaxqr.table.remarks import is_text_category

_LARGEST_SAMPLE = 1_000_000


class FittedTable:
    """A table with a recipe. It reads there what the fitted rows taught, and adds what is not there yet."""

    def __init__(
        self, frame: pd.DataFrame, recipe: Recipe, weights: np.ndarray | None = None, *, fitting: bool = True
    ) -> None:
        self.frame = frame
        self.recipe = recipe
        self.options = recipe.options
        self.language = recipe.language
        self.learned = recipe.learned
        self.weights = weights
        """How many rows each row stands for, or None if each stands for itself."""
        self.fitting = fitting
        """Whether these are the rows that are being fitted, of which some checks ask more."""
        self.doubts: list[str] = []
        """Warnings on what R would read otherwise. Only a new fit shows them."""

    @classmethod
    def as_fitted(cls, frame: pd.DataFrame, recipe: Recipe) -> Self:
        """Read any rows as the fitted rows were read, and leave the fit's recipe as it is."""
        return cls(frame, recipe.copy(), fitting=False)

    def kind(self, header: str) -> str:
        """How the column enters the model: as a "number", a "date" or a "category"."""
        return remember(self.learned.kinds, header, lambda: kind_of(self.frame[header]))

    def is_categorical(self, header: str) -> bool:
        """Whether the column's levels have codes of their own, as those of R's `factor()` do."""

        def has_codes() -> bool:
            column = self.frame[header]
            return isinstance(column.dtype, pd.CategoricalDtype) and not is_text_category(column)

        return remember(self.learned.has_codes, header, has_codes)

    def holds_truths(self, header: str) -> bool:
        """Whether the column is a logical."""

        def is_boolean() -> bool:
            return pd.api.types.infer_dtype(self.frame[header].dropna()) == "boolean"

        return remember(self.learned.holds_truths, header, is_boolean)

    def holds_words(self, header: str) -> bool:
        """Whether the column is a category with a level that is no number."""

        def has_word() -> bool:
            try:
                self.numbers(header)
            except InputError:
                return True
            return False

        return self.kind(header) == "category" and remember(self.learned.holds_words, header, has_word)

    def numbers(self, header: str) -> np.ndarray:
        kind = self.kind(header)
        column = self.frame[header]
        if kind == "category":
            advice = "A category can be a term or be compared with ==, but not used in arithmetic."
            return as_numbers(column, advice, gaps=True)
        return self.days(column) if kind == "date" else as_numbers(column, gaps=True)

    def days(self, column: pd.Series) -> np.ndarray:
        """Dates as days since the origin, which is the earliest date in the first column that was read.

        One origin serves all dates, so that their differences are right.
        """
        if self.learned.origin is None:
            self.learned.origin = as_dates(column).min().isoformat()
        return as_days(column, self.learned.origin)

    def gaps(self, headers: Iterable[str]) -> np.ndarray:
        """The rows in which one of the columns is missing."""
        return self.frame[list(headers)].isna().any(axis=1).to_numpy()

    def sample(self, values: np.ndarray) -> np.ndarray:
        """The values to learn from: sorted, and without the missing ones.

        Whole weights repeat their rows, so that a weight of 2 places knots as the row written twice does.
        """
        if self.weights is not None and self.weights.sum() <= _LARGEST_SAMPLE and not (self.weights % 1).any():
            values = np.repeat(values, self.weights.astype(int))
        return np.sort(values[~np.isnan(values)])
