"""Terms to a matrix, with the columns, order and names that formulaic gives."""

from collections.abc import Collection, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.coding.marginality import codings
from jaxqr.design.coding.nesting import estimable, seen_cells
from jaxqr.design.coding.parts import Column, Values, column_name, parts_of
from jaxqr.design.columns import refuse, row_name
from jaxqr.design.columns.categories import Category
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.expressions import Variable
from jaxqr.formula.terms import Term


class Matrix(NamedTuple):
    values: np.ndarray
    names: tuple[str, ...]
    parts: list[Column]
    """What is multiplied in each column."""
    terms: tuple[Term, ...]
    """The formula's term that each column belongs to."""


def evaluate_terms(terms: Sequence[Term], evaluator: Evaluator, taken: int = 0) -> Values:
    """Each variable's value. So many columns of the limit are `taken` by others."""
    values: Values = {}
    held = taken
    for variable in dict.fromkeys(variable for term in terms for variable in term):
        value = values[variable] = evaluator.covariate(variable)
        held += 1 if isinstance(value, Category) else prod(value.shape[1:])
        limits.check_size("The formula", held, len(evaluator.frame))
    return values


def build_matrix(
    terms: Sequence[Term],
    values: Values,
    logicals: Sequence[Collection[Variable]],
    index: pd.Index,
    state: Any,
    taken: int,
) -> Matrix:
    """`logicals` lists for each term those that it codes as categories. `state` remembers the cells of nested terms.

    So many columns of the limit are `taken` by others.
    """
    categories = [
        {
            variable: value if isinstance(value, Category) else _as_category(variable, value, index)
            for variable in term
            if isinstance(value := values[variable], Category) or variable in own
        }
        for term, own in zip(terms, logicals, strict=True)
    ]
    columns: list[Column] = []
    owners: list[Term] = []
    for position, (term, own, found) in enumerate(zip(terms, categories, codings(terms, categories), strict=True)):
        is_nested = len(own) > 1 and any(any(coding.values()) for coding in found)
        cells = seen_cells(own, index, state.setdefault(str(position), {})) if is_nested else None
        added: list[Column] = []
        for coding in found:
            choices = [parts_of(each, own.get(each, values[each]), full) for each, full in coding.items()]
            count = len(added) + prod(map(len, choices))
            if cells is None or count > limits.PRODUCTS:
                limits.check_size("The formula", taken + len(columns) + count, len(index))
            added += [parts[::-1] for parts in product(*choices[::-1])]  # The first variable varies fastest.
        columns += added if cells is None else estimable(added, columns, cells, state[str(position)])
        owners += [term] * (len(columns) - len(owners))
        limits.check_size("The formula", taken + len(columns), len(index))

    names = tuple(map(column_name, columns))
    matrix = np.ones((len(index), len(columns)), order="F")
    for target, name, parts in zip(matrix.T, names, columns, strict=True):
        for part in parts:
            target *= part.of(values)
            if part.category is None and len(parts) > 1 and (large := np.abs(target) > limits.MAGNITUDE).any():
                raise InputError(f"{name} is too large in {row_name(index, int(large.argmax()))}. Rescale its columns.")
    return Matrix(matrix, names, columns, tuple(owners))


def _as_category(variable: Variable, truths: np.ndarray, index: pd.Index) -> Category:
    refuse(pd.Series(truths, index, name=variable.name), ~np.isin(truths, (0, 1)), "is neither true nor false.")
    return Category(variable.name, truths.astype(int), [False, True], [False, True], contrasts="logical")
