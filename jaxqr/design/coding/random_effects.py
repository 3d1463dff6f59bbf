"""The random effects of each grouping factor."""

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from jaxqr.design.arrays import Grouping, Units
from jaxqr.design.coding.logicals import build_matrices
from jaxqr.design.coding.matrix import Matrix
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.evaluation.kinds import is_logical
from jaxqr.errors import InputError
from jaxqr.formula import Bar

FindUnits = Callable[[tuple[str, ...]], Units]
"""A function from the columns that make up a grouping factor to each row's level of that factor."""


def build_groupings(bars: Sequence[Bar], evaluator: Evaluator, find_units: FindUnits) -> dict[Grouping, list[Matrix]]:
    """One grouping for each factor, however many bars name it, with the matrix of each bar."""
    by_factor: dict[frozenset[str], list[Bar]] = {}
    for bar in bars:
        by_factor.setdefault(frozenset(bar.identifiers), []).append(bar)

    groupings = {}
    width = 0
    for shared in by_factor.values():
        units = find_units(shared[0].identifiers)
        columns = []
        terms: list[str] = []
        blocks = []
        matrices = build_matrices([bar.terms for bar in shared], evaluator, f"random effects of {units.name!r}", width)
        for bar, matrix in zip(shared, matrices, strict=True):
            if bar.symbol == "||":
                _doubt_independence(matrix, units.name, evaluator)
            width += len(matrix.names)
            repeated = [name for name in matrix.names if name in terms]
            if repeated:
                raise InputError(
                    f"The formula gives {units.name!r} the random effect {repeated[0]!r} twice. Name each effect "
                    "once: (x | g) includes an intercept and (0 + x | g) does not."
                )
            columns.append(matrix.values)
            terms += matrix.names
            blocks += [len(matrix.names)] if bar.correlated else [1] * len(matrix.names)
        grouping = Grouping(
            name=units.name,
            levels=units.levels,
            codes=units.codes,
            peers=units.peers,
            columns=np.hstack(columns),
            terms=tuple(terms),
            blocks=tuple(blocks),
        )
        groupings[grouping] = matrices
    return groupings


def _doubt_independence(matrix: Matrix, name: str, evaluator: Evaluator) -> None:
    """Doubt a `||` that holds a category or a basis.

    lme4's `||` parts the terms, not their columns, and gives each category all its levels.
    """
    for part in chain.from_iterable(matrix.parts):
        if part.name != part.variable.name or is_logical(evaluator, part.variable.tree):
            evaluator.doubts.append(
                f"With ||, each column of {part.variable.name} has an independent effect of {name!r}, where lme4 "
                "would correlate its levels or columns. Write diag(... | g) to say that you mean this, or use one bar."
            )
            return
