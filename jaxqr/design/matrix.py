"""Terms to a matrix, with the columns, order and names that formulaic gives."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np

from jaxqr.design.categories import Category
from jaxqr.design.columns import row_name
from jaxqr.design.evaluate import Evaluator
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.expressions import Variable
from jaxqr.formula.terms import Term

Values = dict[Variable, np.ndarray | Category]


class Part(NamedTuple):
    """One column of one variable."""

    variable: Variable
    position: int
    name: str


class Matrix(NamedTuple):
    values: np.ndarray
    names: tuple[str, ...]
    parts: list[tuple[Part, ...]]
    """What is multiplied in each column."""


def build_matrix(terms: Sequence[Term], evaluator: Evaluator) -> Matrix:
    rows = len(evaluator.frame)
    values: Values = {}
    held = 0
    for variable in dict.fromkeys(variable for term in terms for variable in term):
        value = values[variable] = evaluator.covariate(variable)
        held += 1 if isinstance(value, Category) else prod(value.shape[1:])
        limits.check_size("The formula", held, rows)

    columns: list[tuple[Part, ...]] = []
    for coding in _codings(terms, values):
        choices = [_parts(variable, values[variable], full) for variable, full in coding.items()]
        limits.check_size("The formula", len(columns) + prod(map(len, choices)), rows)
        columns += [parts[::-1] for parts in product(*choices[::-1])]  # The first variable varies fastest.

    names = tuple(":".join(part.name for part in parts) or "Intercept" for parts in columns)
    matrix = np.ones((rows, len(columns)), order="F")
    for target, name, parts in zip(matrix.T, names, columns, strict=True):
        for variable, position, _ in parts:
            value = values[variable]
            if isinstance(value, Category):
                target *= value.codes == position
                continue
            target *= value if value.ndim == 1 else value[:, position]
            if len(parts) > 1 and (large := np.abs(target) > limits.MAGNITUDE).any():
                place = row_name(evaluator.frame.index, int(large.argmax()))
                raise InputError(f"{name} is too large in {place}. Rescale its columns.")
    return Matrix(matrix, names, columns)


def _codings(terms: Sequence[Term], values: Values) -> Iterator[dict[Variable, bool]]:
    """Products that span each term and repeat no earlier one. True marks a category with a column for every level.

    A term spans its numeric variables times the contrasts of each subset of its categories. The subsets that are
    new are kept, and one that adds a single category to another absorbs it, since 1 + contrasts = all levels.
    """
    spanned: set[frozenset[Variable]] = set()
    for term in terms:
        categories = [variable for variable in term if isinstance(values[variable], Category)]
        codings: list[dict[Variable, bool]] = []
        for size in range(len(categories) + 1):
            for subset in combinations(categories, size):
                coding = {variable: False for variable in term if variable in subset or variable not in categories}
                if frozenset(coding) not in spanned:
                    spanned.add(frozenset(coding))
                    _absorb(codings, coding)
        yield from sorted(codings, key=len)


def _absorb(codings: list[dict[Variable, bool]], coding: dict[Variable, bool]) -> None:
    for simpler in sorted(codings, key=len):
        if len(simpler) == len(coding) - 1 and simpler.items() <= coding.items():
            (extra,) = coding.keys() - simpler.keys()
            if not coding[extra]:
                codings.remove(simpler)
                return _absorb(codings, coding | {extra: True})
    codings.append(coding)


def _parts(variable: Variable, value: np.ndarray | Category, full: bool) -> list[Part]:
    if isinstance(value, Category):
        return [
            Part(variable, position, f"{variable.name}[{'' if full else 'T.'}{label}]")
            for position, label in enumerate(value.labels)
            if full or position != value.reference
        ]
    if value.ndim == 1:
        return [Part(variable, 0, variable.name)]
    return [Part(variable, position, f"{variable.name}[{position + 1}]") for position in range(value.shape[1])]
