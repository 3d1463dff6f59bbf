"""How the fixed columns relate: which stand for the intercept, which lie inside which, and which come in crowds."""

import ast
from collections import Counter, defaultdict

import numpy as np

from jaxqr.design.coding.matrix import Matrix
from jaxqr.design.coding.parts import Part
from jaxqr.formula import limits
from jaxqr.formula.trees import is_call_to
from jaxqr.formula.vocabulary import STATISTICS

MANY_LEVELS = 20


def constant_columns(matrix: Matrix) -> tuple[int, ...]:
    """The columns that sum to one."""
    has_intercept = not matrix.parts[0]
    if has_intercept:
        return (0,)
    # Of the columns that lie from 0 to 1, those that sum to one get a coefficient of 1 when 1 is regressed on all.
    candidates = np.flatnonzero((matrix.values.min(axis=0) >= 0) & (matrix.values.max(axis=0) <= 1))
    values = matrix.values[:, candidates]
    coefficients, *_ = np.linalg.lstsq(values.T @ values, values.sum(axis=0))
    is_chosen = coefficients > 0.5
    if not np.allclose(values @ is_chosen, 1, rtol=0, atol=1e-12):
        return ()
    return tuple(candidates[is_chosen].tolist())


def large_category_columns(matrix: Matrix) -> tuple[int, ...]:
    """The columns that code a category of many levels, alone or in an interaction."""

    def is_large(part: Part) -> bool:
        return part.category is not None and len(part.category.levels) >= MANY_LEVELS

    return tuple(position for position, parts in enumerate(matrix.parts) if any(map(is_large, parts)))


def margins(matrix: Matrix) -> tuple[tuple[int, ...], ...]:
    """The margins of each column: the columns of the terms that divide its term, the intercept aside."""
    monomials = [_monomial(parts) for parts in matrix.parts]
    columns = defaultdict(list)
    for position, monomial in enumerate(monomials):
        if monomial:
            columns[monomial].append(position)
    inside = {}
    for monomial in columns:
        if len(monomial) > 1:
            divisors = [other for other in columns if other < monomial]
            inside[monomial] = tuple(sorted(position for other in divisors for position in columns[other]))
    return tuple(inside.get(monomial, ()) for monomial in monomials)


def _monomial(parts: tuple[Part, ...]) -> frozenset[tuple[str, int]]:
    """A column as a set, such as {(x, 0), (x, 1), (z, 0)} for x^2 z, so that to divide it is to be a subset."""
    powers: Counter[str] = Counter()
    for part in parts:
        powers += _powers(part.variable.tree, part.position)
    factors = []
    for base, power in powers.items():
        factors += [(base, count) for count in range(min(power, limits.DEGREE))]
    return frozenset(factors)


def _powers(node: ast.expr, position: int) -> Counter[str]:
    """An expression as a product of powers, ignoring shifts and scales."""
    match node:
        case ast.Call(ast.Name("I" | "center" | "scale"), [inner, *_]):
            return _powers(inner, position)
        case ast.Call(ast.Name("poly"), [inner, *_]):
            return Counter({base: power * (position + 1) for base, power in _powers(inner, 0).items()})
        case ast.BinOp(inner, ast.Pow(), ast.Constant(float(exponent) | int(exponent))) if _is_natural(exponent):
            return Counter({base: power * int(exponent) for base, power in _powers(inner, position).items()})
        case ast.BinOp(inner, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), other) if _is_number(other):
            return _powers(inner, position)
        case ast.BinOp(other, ast.Add() | ast.Sub() | ast.Mult(), inner) if _is_number(other):
            return _powers(inner, position)
        case ast.BinOp(left, ast.Mult(), right):
            return _powers(left, position) + _powers(right, position)
    return Counter([ast.unparse(node)])


def _is_number(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) or is_call_to(node, *STATISTICS)


def _is_natural(number: float) -> bool:
    return number > 0 and number % 1 == 0
