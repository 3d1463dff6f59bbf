"""What a formula makes of a table: arrays and their labels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

Recipe = dict[str, Any]
"""All that is needed to code new rows as the fitted rows were coded. Plain JSON."""


@dataclass(frozen=True, eq=False)
class Units:
    """A partition of the rows, such as the subjects."""

    name: str
    levels: pd.Index
    """The labels in the user's own type, in an order that does not depend on the order of the rows."""
    codes: np.ndarray
    """Each row's position in `levels`, or -1 for a level that the fit never saw."""
    peers: np.ndarray | None = field(default=None, kw_only=True)
    """For new rows, numbers that two rows share if they name the same level, seen or not."""


@dataclass(frozen=True, eq=False)
class Grouping(Units):
    """A grouping factor with all of its random effects."""

    columns: np.ndarray
    """Random-effect covariates, (rows, len(terms))."""
    terms: tuple[str, ...]
    blocks: tuple[int, ...]
    """Sizes of the runs of columns whose effects correlate: (2,) for `(1 + x | g)`, (1, 1) for `(1 + x || g)`."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The right-hand side of a formula, evaluated."""

    index: pd.Index
    fixed: np.ndarray
    """Fixed-effect covariates, (rows, terms)."""
    offset: np.ndarray
    groupings: tuple[Grouping, ...]


@dataclass(frozen=True, eq=False)
class Design(Rows):
    """The rows that a model is fitted to."""

    formula: str
    response: str
    counts: np.ndarray
    weights: np.ndarray
    terms: tuple[str, ...]
    term_of: tuple[str, ...]
    """For each fixed column, the term of the formula that made it: "g:x" for "g[T.b]:x"."""
    constant: tuple[int, ...]
    """The fixed columns that sum to one: the intercept, the dummies that stand in for it, or none."""
    margins: tuple[tuple[int, ...], ...]
    """For each fixed column, the columns of the simpler terms inside it: x and g for x:g, x for I(x^2)."""
    covariates: tuple[str, ...]
    """The table's columns that the fixed terms and random slopes read."""
    predictors: tuple[str, ...]
    """The columns that a new row must have: the covariates, and those of the offsets and the exposure."""
    identifiers: tuple[str, ...]
    """The columns of the grouping factors."""
    offsets: tuple[str, ...]
    """What the formula has inside each `offset()`."""
    optional: frozenset[str]
    """The columns that may hold missing values, because the formula deals with them."""
    cluster: Units | None
    frame: pd.DataFrame
    """The columns that the model reads, in the rows that it kept."""
    dropped: int
    """How many rows were dropped for missing values."""
    recipe: Recipe
