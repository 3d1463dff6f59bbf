"""Dropping the columns of an interaction that empty cells make zero or redundant, and guarding those cells."""

from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from jaxqr.design.arrays import Design
from jaxqr.design.coding.matrix import Matrix
from jaxqr.design.coding.nesting import never_seen
from jaxqr.design.columns import label
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.rank import check_rank, independent_columns, triangle_of
from jaxqr.design.recipe import Aliased
from jaxqr.errors import InputError
from jaxqr.formula.expressions import Variable
from jaxqr.formula.names import listing
from jaxqr.formula.terms import Term

_ROUNDING = 1e-11
"""The share of its size by which rounding may move a combination of the kept columns."""


def drop_aliased(matrix: Matrix, evaluator: Evaluator) -> Matrix:
    """The fixed columns at full rank, or an error. The recipe learns how the kept ones make each dropped one."""
    with suppress(InputError):  # Columns that pass are all kept, however near they come to failing.
        check_rank(matrix.values, matrix.names, "fixed effects")
        return matrix
    aliased = _aliased(matrix, evaluator)
    kept = _select(matrix, ~aliased)
    check_rank(kept.values, kept.names, "fixed effects")

    dropped = _select(matrix, aliased)
    count = len(kept.names)
    # Regress the dropped columns on the kept ones, by one QR decomposition of both.
    lengths = np.r_[np.linalg.norm(kept.values, axis=0), np.ones(len(dropped.names))]
    triangle = triangle_of(np.hstack([kept.values, dropped.values]), lengths)[:count]
    shares = np.linalg.solve(triangle[:, :count], triangle[:, count:]) / lengths[:count, None]
    sizes = np.abs(kept.values).max(axis=0)
    unexplained = np.abs(dropped.values - kept.values @ shares).max(axis=0)
    tolerances = 2 * unexplained + _ROUNDING * sizes @ np.abs(shares)
    evaluator.learned.aliased = Aliased(
        names=list(dropped.names), shares=shares.tolist(), sizes=sizes.tolist(), tolerances=tolerances.tolist()
    )
    evaluator.doubts.append(describe_aliased(list(dropped.names)))
    return kept


def describe_aliased(names: list[str]) -> str:
    return (
        f"The fixed effects leave out {listing(names)}, since some cell of the interaction has no rows, or no change "
        "in its covariate. That can alter what the other coefficients compare. A prediction that needs such a cell "
        "is refused."
    )


def keep_fitted(matrix: Matrix, evaluator: Evaluator) -> Matrix:
    """The columns that the fit kept. A row whose prediction would depend on which those are is refused."""
    aliased = evaluator.learned.aliased
    if aliased is None:
        return matrix
    is_dropped = np.isin(matrix.names, aliased.names)
    kept = _select(matrix, ~is_dropped)
    dropped = _select(matrix, is_dropped)
    shares = np.array(aliased.shares)
    reach = np.abs(kept.values / aliased.sizes).max(axis=1, initial=1)  # A row far out has more rounding.
    is_unknown = np.abs(dropped.values - kept.values @ shares) > np.outer(reach, aliased.tolerances)
    if not is_unknown.any():
        return kept

    row, column = np.argwhere(is_unknown)[0].tolist()
    # Overlapping interactions can be aliased together, and then the cell is of all their variables.
    weights = np.abs(shares[:, column]) * aliased.sizes
    terms = [dropped.terms[column], *compress(kept.terms, weights > 1e-6 * weights.max())]
    cell: dict[str, str] = {}
    for term in terms:
        for variable in term:
            cell |= {name: label(evaluator.frame[name].iloc[row]) for name in variable.columns}
    raise never_seen(evaluator.frame.index, row, cell)


def with_all_columns(design: Design) -> Design:
    """A design that codes any row, for probing how the formula treats a column. It cannot predict."""
    learned = replace(design.learned, aliased=None)
    return replace(design, recipe=replace(design.recipe, learned=learned))


def _aliased(matrix: Matrix, evaluator: Evaluator) -> np.ndarray:
    """Which columns of interactions follow from earlier columns of the interacting variables, as in lme4.

    Any other covariate is left aside, so that a collinearity with it is still refused.
    """
    aliased = np.zeros(len(matrix.names), bool)
    if len(matrix.names) > len(matrix.values):
        return aliased
    # The first term with no number in it is the intercept, or the category that stands in for it.
    has_no_number = [all(part.category for part in parts) for parts in matrix.parts]
    constant = next(compress(matrix.terms, has_no_number), ())
    for family, terms in _families(matrix, evaluator).items():
        is_inside = np.array([term == constant or {*term} <= family for term in matrix.terms])
        is_own = np.array([term in terms for term in compress(matrix.terms, is_inside)])
        aliased[is_inside] |= is_own & ~independent_columns(matrix.values[:, is_inside])
    return aliased


def _families(matrix: Matrix, evaluator: Evaluator) -> dict[frozenset[Variable], list[Term]]:
    """The interactions, by their family: the variables of all the interactions with which they share one."""
    interactions = [term for term in dict.fromkeys(matrix.terms) if len(term) > 1]
    families: dict[frozenset[Variable], list[Term]] = {}
    for term in interactions:
        values = (evaluator.covariate(variable) for variable in term)
        if any(isinstance(each, np.ndarray) and not np.ptp(each) for each in values):
            continue  # A constant variable is a slip, and is left to be refused.
        relatives = [other for other in interactions if {*other} & {*term}]
        family = frozenset(variable for other in relatives for variable in other)
        families.setdefault(family, []).append(term)
    return families


def _select(matrix: Matrix, chosen: np.ndarray) -> Matrix:
    return Matrix(
        values=matrix.values[:, chosen],
        names=tuple(compress(matrix.names, chosen)),
        parts=list(compress(matrix.parts, chosen)),
        terms=tuple(compress(matrix.terms, chosen)),
    )
