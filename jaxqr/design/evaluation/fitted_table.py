"""A table whose columns are read as the fitted table's were."""

import ast
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Recipe
from jaxqr.design.columns import as_dates, as_numbers, kind_of
from jaxqr.design.columns.values import as_days
from jaxqr.errors import InputError
from jaxqr.formula.versions import LANGUAGES
from jaxqr.table.remarks import is_text_category

_LARGEST_SAMPLE = 1_000_000


class FittedTable:
    """Reads from the recipe what the fitted rows taught it, and adds what is not there yet."""

    def __init__(
        self, frame: pd.DataFrame, recipe: Recipe, weights: np.ndarray | None = None, *, fitting: bool = True
    ) -> None:
        self.frame = frame
        self.recipe = recipe
        self.weights = weights
        self.fitting = fitting
        self.language = LANGUAGES[recipe["language"]]
        self.doubts: list[str] = []
        """Warnings on what R would read otherwise. Only a new fit shows them."""

    def kind(self, header: str) -> str:
        return self.remember("kinds", header, lambda: kind_of(self.frame[header]))

    def is_categorical(self, header: str) -> bool:
        """Whether its levels have codes of their own, as those of R's `factor()` do."""

        def has_codes() -> bool:
            column = self.frame[header]
            return isinstance(column.dtype, pd.CategoricalDtype) and not is_text_category(column)

        return self.remember("categorical", header, has_codes)

    def holds_truths(self, header: str) -> bool:
        return self.remember(
            "logical", header, lambda: pd.api.types.infer_dtype(self.frame[header].dropna()) == "boolean"
        )

    def holds_words(self, header: str) -> bool:
        """Whether it is a category with a level that is no number."""

        def has_word() -> bool:
            try:
                self.numbers(header)
            except InputError:
                return True
            return False

        return self.kind(header) == "category" and self.remember("words", header, has_word)

    def numbers(self, header: str) -> np.ndarray:
        kind = self.kind(header)
        column = self.frame[header]
        if kind == "category":
            advice = "A category can be a term or be compared with ==, but not used in arithmetic."
            return as_numbers(column, advice, gaps=True)
        return self.days(column) if kind == "date" else as_numbers(column, gaps=True)

    def days(self, column: pd.Series) -> np.ndarray:
        """One origin serves all dates, so that their differences are right: the earliest in the first one read."""
        if "origin" not in self.recipe:
            self.recipe["origin"] = as_dates(column).min().isoformat()
        return as_days(column, self.recipe["origin"])

    def gaps(self, headers: Iterable[str]) -> np.ndarray:
        """The rows in which one of the columns is missing."""
        return self.frame[list(headers)].isna().any(axis=1).to_numpy()

    def sample(self, values: np.ndarray) -> np.ndarray:
        """Whole weights repeat their rows, so that a weight of 2 places knots as the row written twice does."""
        if self.weights is not None and self.weights.sum() <= _LARGEST_SAMPLE and not (self.weights % 1).any():
            values = np.repeat(values, self.weights.astype(int))
        return np.sort(values[~np.isnan(values)])

    def state(self, node: ast.expr) -> dict[str, Any]:
        """Where an expression keeps what it learns."""
        return self.remember("learned", ast.unparse(node), dict)

    def note_steps(self, headers: Iterable[str]) -> None:
        """Record that the formula sorts these columns' values into bins."""
        self.recipe["binned"] = sorted({*self.recipe.get("binned", ()), *headers})

    def remember(self, topic: str, key: str, learn: Callable[[], Any]) -> Any:
        known = self.recipe.setdefault(topic, {})
        if key not in known:
            known[key] = learn()
        return known[key]
