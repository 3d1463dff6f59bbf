"""Terms to a matrix, with the columns, order and names that formulaic gives."""

from collections.abc import Collection, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.coding.marginality import codings
from jaxqr.design.coding.nesting import estimable, seen_cells
from jaxqr.design.coding.parts import Column, Values, column_name, parts_of
from jaxqr.design.columns import refuse, row_name
from jaxqr.design.columns.categories import Category
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.recipe import Nesting
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.expressions import Variable
from jaxqr.formula.terms import Term


class Matrix(NamedTuple):
    """The columns of some terms, with their names and what they are made of."""

    values: np.ndarray
    names: tuple[str, ...]
    parts: list[Column]
    """What is multiplied in each column."""
    terms: tuple[Term, ...]
    """The formula's term that each column belongs to."""


def evaluate_terms(terms: Sequence[Term], evaluator: Evaluator, taken: int = 0) -> Values:
    """The value of each variable in the terms. Other terms have `taken` so many columns of the limit."""
    values: Values = {}
    held = taken
    for variable in dict.fromkeys(variable for term in terms for variable in term):
        value = evaluator.covariate(variable)
        values[variable] = value
        held += 1 if isinstance(value, Category) else prod(value.shape[1:])
        limits.check_size("The formula", held, len(evaluator.frame))
    return values


def build_matrix(
    terms: Sequence[Term],
    values: Values,
    logicals: Sequence[Collection[Variable]],
    index: pd.Index,
    nestings: Sequence[Nesting],
    taken: int,
) -> Matrix:
    """The matrix of one sum of terms. Other terms have `taken` so many columns of the limit.

    `logicals` lists, for each term, the logicals that it codes as categories. `nestings` holds each term's cells,
    which a nested term learns here if they are not known yet.
    """
    categories = [_categories_of(term, values, own, index) for term, own in zip(terms, logicals, strict=True)]
    columns: list[Column] = []
    owners: list[Term] = []
    for term, own, products, nesting in zip(terms, categories, codings(terms, categories), nestings, strict=True):
        has_all_levels = any(any(coding.values()) for coding in products)
        is_nested = len(own) > 1 and has_all_levels
        cells = seen_cells(own, index, nesting) if is_nested else None
        added: list[Column] = []
        for coding in products:
            choices = [parts_of(each, own.get(each, values[each]), full) for each, full in coding.items()]
            count = len(added) + prod(map(len, choices))
            # Empty cells may yet bring a nested term under the limit.
            if cells is None or count > limits.PRODUCTS:
                limits.check_size("The formula", taken + len(columns) + count, len(index))
            added += [parts[::-1] for parts in product(*choices[::-1])]  # The first variable varies fastest.
        if cells is not None:
            added = estimable(added, columns, cells, nesting)
        columns += added
        owners += [term] * len(added)
        limits.check_size("The formula", taken + len(columns), len(index))
    return Matrix(_multiply_out(columns, values, index), tuple(map(column_name, columns)), columns, tuple(owners))


def _categories_of(
    term: Term, values: Values, logicals: Collection[Variable], index: pd.Index
) -> dict[Variable, Category]:
    """The variables that a term codes as categories, with the given `logicals` among them."""
    categories = {}
    for variable in term:
        value = values[variable]
        if isinstance(value, Category):
            categories[variable] = value
        elif variable in logicals:
            categories[variable] = _as_category(variable, value, index)
    return categories


def _multiply_out(columns: Sequence[Column], values: Values, index: pd.Index) -> np.ndarray:
    """The product of each column's parts, (rows, columns)."""
    matrix = np.ones((len(index), len(columns)), order="F")
    for target, parts in zip(matrix.T, columns, strict=True):
        for part in parts:
            target *= part.of(values)
            if part.category is not None or len(parts) == 1:
                continue
            is_large = np.abs(target) > limits.MAGNITUDE
            if is_large.any():
                place = row_name(index, int(is_large.argmax()))
                raise InputError(f"{column_name(parts)} is too large in {place}. Rescale its columns.")
    return matrix


def _as_category(variable: Variable, truths: np.ndarray, index: pd.Index) -> Category:
    refuse(pd.Series(truths, index, name=variable.name), ~np.isin(truths, (0, 1)), "is neither true nor false.")
    return Category(variable.name, truths.astype(int), [False, True], [False, True], contrasts="logical")
