"""What a file said about its columns that their types cannot, kept in `DataFrame.attrs` for the fit to act on."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

_KEY = "jaxqr"
_TEXT = "text in its file"


@dataclass
class Remarks:
    """The remarks on one table's columns."""

    text: list[str] = field(default_factory=list)
    """Columns that are text though they spell numbers or dates."""
    labels: dict[str, list[tuple[Any, str]]] = field(default_factory=dict)
    """The value labels of columns that were read as their codes."""
    twins: dict[str, str] = field(default_factory=dict)
    """For each column in which two spellings were read as one number, the words that say where."""

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Remarks":
        return cls(**json.loads(table.attrs.get(_KEY, "{}")))

    def attach(self, table: pd.DataFrame) -> None:
        if self != Remarks():
            table.attrs[_KEY] = json.dumps(asdict(self))  # One string, since pandas copies attrs at every step.


def as_text_category(column: pd.Series) -> pd.Series:
    """Text as a categorical, so that no model takes it for numbers. Levels that spell numbers are in their order."""
    _, levels = pd.factorize(column, sort=True)
    numbers = pd.to_numeric(levels.astype(object), errors="coerce")
    if not numbers.hasnans:
        levels = levels[np.argsort(numbers.to_numpy(float), kind="stable")]
    return column.astype(pd.CategoricalDtype(as_text_levels(levels)))


def is_text_category(column: pd.Series | pd.Index) -> bool:
    """Whether a category was text in its file. If so, `as.numeric` gives the numbers that it spells, and not codes."""
    return isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.name == _TEXT


def as_text_levels(levels: pd.Index) -> pd.Index:
    """Mark a category's levels as text. On the levels, the mark follows the column through any choice of rows."""
    return levels.rename(_TEXT)
