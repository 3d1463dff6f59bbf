"""Arithmetic, logic and comparisons, of numbers and of categories."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design.columns import factorize
from jaxqr.design.columns.categories import Category
from jaxqr.design.columns.levels import match
from jaxqr.errors import InputError
from jaxqr.formula.names import listing

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def truth(function: Callable[..., Any], *operands: Any) -> np.ndarray:
    """A truth as 0 or 1. It stays NaN where an operand is, so that `log(x) > 0` does not hide a negative x."""
    missing_operands = sum(np.isnan(operand) for operand in operands)
    return np.where(missing_operands > 0, np.nan, function(*operands))


def negate(x: Any) -> np.ndarray:
    return truth(np.logical_not, x)


def _both(x: Any, y: Any) -> np.ndarray:
    """R's `&`, which one false side settles though the other is missing."""
    return np.where((x == 0) | (y == 0), 0.0, truth(np.logical_and, x, y))


def _either(x: Any, y: Any) -> np.ndarray:
    """R's `|`, which one true side settles though the other is missing."""
    return negate(_both(negate(x), negate(y)))


LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: _both,
    ast.BitOr: _either,
}


def equal(first: pd.Series, second: pd.Series) -> np.ndarray:
    """Whether two columns name the same level, or NaN if either is missing."""
    codes, levels = factorize(second.dropna())
    same = np.full(len(first), np.nan)
    present = second.notna().to_numpy()
    same[present] = match(first[present], levels) == codes
    return np.where(first.isna(), np.nan, same)


def rank_in(category: Category, other: Any) -> Any:
    """The place in an ordered category of one level, or of each row of another such category."""
    if isinstance(other, Category):
        if other.declared != category.declared:
            raise InputError(f"{category.name!r} and {other.name!r} can be ranked only if they have the same levels.")
        return other.ranks()
    place = category.find(other, category.declared)
    if place < 0:
        raise InputError(f"{other!r} is not a level of {category.name!r}: {listing(category.declared)}.")
    return place + 1
