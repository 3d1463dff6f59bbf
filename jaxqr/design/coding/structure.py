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
    if not matrix.parts[0]:
        return (0,)
    shares = np.flatnonzero((matrix.values.min(axis=0) >= 0) & (matrix.values.max(axis=0) <= 1))
    values = matrix.values[:, shares]
    chosen = np.linalg.lstsq(values.T @ values, values.sum(axis=0))[0] > 0.5
    return tuple(shares[chosen].tolist()) if np.allclose(values @ chosen, 1, rtol=0, atol=1e-12) else ()


def large_category_columns(matrix: Matrix) -> tuple[int, ...]:
    """The columns that code a category of many levels, alone or in an interaction."""
    return tuple(
        position
        for position, parts in enumerate(matrix.parts)
        if any(part.category is not None and len(part.category.levels) >= MANY_LEVELS for part in parts)
    )


def margins(matrix: Matrix) -> tuple[tuple[int, ...], ...]:
    """For each column, the columns of the terms that divide its term, the intercept aside."""
    monomials = [_monomial(parts) for parts in matrix.parts]
    columns = defaultdict(list)
    for position, monomial in enumerate(monomials):
        if monomial:
            columns[monomial].append(position)
    inside = {
        monomial: tuple(sorted(each for other, found in columns.items() if other < monomial for each in found))
        for monomial in columns
        if len(monomial) > 1
    }
    return tuple(inside.get(monomial, ()) for monomial in monomials)


def _monomial(parts: tuple[Part, ...]) -> frozenset[tuple[str, int]]:
    """x^2 z as {(x, 0), (x, 1), (z, 0)}, so that dividing is being a subset."""
    powers = sum((_powers(part.variable.tree, part.position) for part in parts), Counter[str]())
    return frozenset((base, count) for base, power in powers.items() for count in range(min(power, limits.DEGREE)))


def _powers(node: ast.expr, position: int) -> Counter[str]:
    """An expression as a product of powers, ignoring shifts and scales."""
    match node:
        case ast.Call(ast.Name("I" | "center" | "scale"), [inner, *_]):
            return _powers(inner, position)
        case ast.Call(ast.Name("poly"), [inner, *_]):
            return Counter({base: power * (position + 1) for base, power in _powers(inner, 0).items()})
        case ast.BinOp(inner, ast.Pow(), ast.Constant(float(exponent) | int(exponent))) if exponent % 1 == 0 < exponent:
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
