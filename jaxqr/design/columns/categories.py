"""A categorical covariate as codes into the levels that the fit saw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.columns.levels import factorize, label, match
from jaxqr.design.columns.values import refuse
from jaxqr.design.recipe import Levels, remember
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.names import listing


class Category(NamedTuple):
    """A categorical covariate: each row's level, and how the levels are to become columns."""

    name: str
    codes: np.ndarray
    """Each row's position in `levels`, or -1 where the value is missing."""
    levels: list[Any]
    declared: list[Any]
    """The levels with the unused ones among them. R counts these in a position or a code."""
    ordered: bool = False
    reference: int = 0
    """The position in `levels` of the level that treatment contrasts leave out."""
    contrasts: str = "treatment"
    """The kind of contrasts: "treatment", "sum", "helmert", "poly", or "logical" for one column of 0 and 1."""

    @property
    def labels(self) -> list[str]:
        return [label(level) for level in self.levels]

    def find(self, value: Any, among: Sequence[Any] | None = None) -> int:
        """A value's position in the levels, or `among` others, or -1 if it is not there."""
        levels = pd.Index(self.levels if among is None else among)
        (position,) = match(pd.Series([value], name=self.name), levels)
        return int(position)

    def places(self) -> np.ndarray:
        """Each row's position in the declared levels, or -1 where the value is missing."""
        place_of = {level: place for place, level in enumerate(self.declared)}
        places = [place_of[level] for level in self.levels]
        return np.array([*places, -1])[self.codes]  # A code of -1 picks the last entry.

    def ranks(self) -> np.ndarray:
        """R's integer codes, which count from 1."""
        return np.where(self.codes < 0, np.nan, self.places() + 1.0)

    def reference_first(self) -> "Category":
        """The category with its levels declared in the order that R's `relevel` leaves."""
        if self.reference == 0:
            return self
        first = self.levels[self.reference]
        rest = [level for level in self.declared if level != first]
        return self._replace(declared=[first, *rest])

    def as_column(self, index: pd.Index) -> pd.Series:
        values = pd.Categorical.from_codes(self.places(), pd.Index(self.declared), ordered=self.ordered)
        return pd.Series(values, index, name=self.name)


def categorize(column: pd.Series, known: dict[str, Levels], key: str, order: Any = None) -> Category:
    """Code a column by the levels that are `known` under `key`, or learn them. `order` is the formula's `levels`."""
    levels = remember(known, key, lambda: _learn(column.dropna(), order))
    codes = match(column, pd.Index(levels.used))
    is_unseen = (codes < 0) & column.notna().to_numpy()
    refuse(column, is_unseen, f"is a category that the fit never saw. It saw {listing(levels.used)}.")
    return Category(str(column.name), codes, levels.used, levels.declared, levels.ordered)


def _learn(column: pd.Series, order: Any) -> Levels:
    codes, found = factorize(column)
    limits.check_size(f"The category {column.name!r}, with {len(found):,} levels,", len(found) - 1)
    if column.dtype.kind == "f":
        refuse(column, np.isinf(column.to_numpy(dtype=float)), "is not finite. Correct it, or leave the row out.")
    levels = _plain(found)
    declared = levels
    if len(levels) < 2:
        always = repr(levels[0]) if levels else "missing"
        raise InputError(f"The category {column.name!r} is constant: always {always}. Remove it from the formula.")
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if order is not None:
        given = pd.Series(order, name=column.name)
        positions = match(given, pd.Index(levels)).tolist()
        listed = [position for position in dict.fromkeys(positions) if position >= 0]
        refuse(column, ~np.isin(codes, listed), "is not among the levels given in the formula. Add it to them.")
        declared = [value if at < 0 else levels[at] for at, value in zip(positions, given.tolist(), strict=True)]
        levels = [levels[position] for position in listed]
    elif is_categorical:
        declared = _plain(column.cat.categories)
    ordered = is_categorical and bool(column.cat.ordered)
    return Levels(used=levels, declared=list(dict.fromkeys(declared)), ordered=ordered)


def _plain(levels: pd.Index) -> list[Any]:
    """The levels as Python's own numbers, truths or text."""
    return [level if type(level) in (str, int, float, bool) else label(level) for level in levels.tolist()]
