"""Refusing a column of which cancellation has left only rounding.

No tolerance on its values can tell such a column from a covariate in tiny units, and `scale` or `sign` makes it as
large as any other. So each value gets a bound on its error, which is carried through the expression that made it.
"""

import ast
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxqr.design.coding.matrix import Matrix
from jaxqr.design.columns.units import subject_codes
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.evaluation.kinds import branches, is_category
from jaxqr.design.panel_terms.means import subject_means
from jaxqr.design.panel_terms.past import Past
from jaxqr.errors import InputError
from jaxqr.formula import Formula
from jaxqr.formula.derived import Derived, mean_name
from jaxqr.formula.expressions import Variable
from jaxqr.formula.trees import children, header_of, is_call_to
from jaxqr.formula.vocabulary import CONTINUOUS

_ONE_STEP = 2 * np.finfo(float).eps
"""The relative error that one step of arithmetic may add."""
_MARGIN = 32
"""How many times its bound an error may be. That leaves room for rounding before the column came into the table."""
_CONTINUOUS_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Mod, ast.Pow)
_CONTINUOUS_FUNCTIONS = (*CONTINUOUS, "pmin", "pmax")


class Bounded(NamedTuple):
    """Values, each with a bound on its rounding error."""

    values: np.ndarray
    errors: np.ndarray


def check_rounding(
    parsed: Formula, evaluator: Evaluator, matrices: Iterable[Matrix], past: Past | None, places: np.ndarray
) -> None:
    """Raise for a variable, or a product of them, that varies by no more than its error.

    `places` are the fitted rows' positions in the table that the `past` holds.
    """
    with np.errstate(all="ignore"):
        bounds = _Bounds(evaluator, {} if past is None else _errors_of_past(past, places))
        for mean in parsed.means:
            bounds.derived[mean.name] = _errors_of_mean(bounds, mean)
        errors_of = {variable: bounds.check(variable.tree) for variable in parsed.term_variables}
        for matrix in matrices:
            _check_products(matrix, bounds, errors_of)


class _Bounds(Evaluator):
    """An evaluator of errors. It finds a step's error by moving each of its operands by that operand's own error."""

    def __init__(self, fitted: Evaluator, derived: dict[str, np.ndarray]) -> None:
        super().__init__(fitted.frame, fitted.recipe.copy(), fitting=False)
        self.derived = derived
        """The errors of the columns that the formula makes."""
        self._held: dict[ast.expr, np.ndarray] = {}
        """The values that stand in for some operands while one step is evaluated."""

    def check(self, node: ast.expr) -> np.ndarray:
        """Refuse an expression that is only rounding, or return its errors. A category or a basis has none."""
        if not self._is_vector(node):
            self._check_arguments(node)
            return np.zeros(())
        bounded = self.of(node)
        _refuse_if_lost(ast.unparse(node), bounded)
        return bounded.errors

    def of(self, node: ast.expr) -> Bounded:
        """An expression's values and their errors."""
        if isinstance(node, ast.Name):
            values = self.number(node)
            sizes = np.abs(values)
            # Whole numbers are held exactly, as far as a float can count.
            errors = np.where((sizes % 1 > 0) | (sizes > 2**53), _ONE_STEP * sizes, 0)
            return Bounded(values, errors + np.nan_to_num(self.derived.get(header_of(node), 0.0)))
        operands = {each: self.of(each) for each in _continuous_operands(node)}
        self._check_arguments(node, but=list(operands))
        held = {each: bounded.values for each, bounded in operands.items()}
        values = self._given(node, held)
        errors = _ONE_STEP * np.abs(values)
        for each, operand in operands.items():
            lowered = self._given(node, held | {each: operand.values - operand.errors})
            raised = self._given(node, held | {each: operand.values + operand.errors})
            # The lesser of the two moves counts, since one may cross a jump, as in x %% 1.
            move = np.fmin(np.abs(lowered - values), np.abs(raised - values))
            errors = errors + np.nan_to_num(move, posinf=0)
        match node:  # These steps also use a mean of the rows, which has an error of its own.
            case ast.Call(ast.Name("within")):
                errors = errors + self.derived[mean_name(node)]
            case ast.Call(ast.Name("center" | "scale")):
                errors = errors + np.nanmean(errors)
            case ast.Call(ast.Name("mean"), [inner, *_]):
                errors = errors + np.mean(operands[inner].errors)
        return Bounded(values, np.nan_to_num(errors, posinf=0))

    def _check_arguments(self, node: ast.expr, but: Sequence[ast.expr] = ()) -> None:
        """Refuse an argument that is only rounding, which a step, a bin or a spline would make look like data."""
        for each in children(node):
            if each in but or is_call_to(node, "is.na"):
                continue
            if not isinstance(each, ast.Name) or self.frame[header_of(each)].dtype.kind == "f":
                self.check(each)

    def _is_vector(self, node: ast.expr) -> bool:
        try:
            return not is_category(self, node) and self.number(node).ndim == 1
        except InputError:  # Text, a list of options or a basis.
            return False

    def _given(self, node: ast.expr, operands: dict[ast.expr, np.ndarray]) -> np.ndarray:
        """The expression's values if its operands had these."""
        self._held = operands
        values = self.number(node)
        self._held = {}
        return values

    def value(self, node: ast.expr) -> Any:
        return self._held[node] if node in self._held else super().value(node)


def _continuous_operands(node: ast.expr) -> Sequence[ast.expr]:
    """The operands whose errors pass into the expression's value."""
    match node:
        case ast.BinOp(left, operator, right) if isinstance(operator, _CONTINUOUS_OPERATORS):
            return left, right
        case ast.UnaryOp(ast.USub() | ast.UAdd(), inner):
            return (inner,)
        case ast.Call(ast.Name("I" | "within" | "center" | "scale" | "mean"), [inner, *_]):
            return (inner,)
        case ast.Call(ast.Name("ifelse")):
            return branches(node).outcomes
        case ast.Call(ast.Name(function), arguments) if function.removeprefix("np.") in _CONTINUOUS_FUNCTIONS:
            return arguments
    return ()


def _errors_of_mean(bounds: _Bounds, mean: Derived) -> np.ndarray:
    """The errors of the subjects' means. A sum's rounding grows as the root of its number of terms."""
    values, errors = bounds.of(mean.value)
    codes = subject_codes(bounds.frame, mean.identifiers)
    row_counts = np.bincount(codes)[codes]
    summed = errors + _ONE_STEP * np.sqrt(row_counts) * np.abs(values)
    return subject_means(summed, codes, np.ones(len(codes)))


def _errors_of_past(past: Past, places: np.ndarray) -> dict[str, np.ndarray]:
    """The errors of each lag and first value in the fitted rows, by its name."""
    bounds = _Bounds(past.evaluator, {})
    for column in past.columns:
        if past.frame[column.name].dtype.kind == "f":
            errors = np.broadcast_to(bounds.of(column.value).errors, len(past.frame))
            bounds.derived[column.name] = past.carry(column, errors)
        elif not isinstance(column.value, ast.Name):
            bounds.check(column.value)
    return {name: errors[places] for name, errors in bounds.derived.items()}


def _check_products(matrix: Matrix, bounds: _Bounds, errors_of: dict[Variable, np.ndarray]) -> None:
    """Refuse a column of an interaction that is only rounding, as the slope in one group may be."""
    products = {name: parts for name, parts in zip(matrix.names, matrix.parts, strict=True) if len(parts) > 1}
    numeric: set[Variable] = set()
    for parts in products.values():
        numeric |= {part.variable for part in parts if part.category is None}
    covariates = {variable: bounds.covariate(variable) for variable in numeric}
    for name, parts in products.items():
        if any(part.variable in numeric for part in parts):
            operands = [Bounded(part.of(covariates), errors_of[part.variable]) for part in parts]
            _refuse_if_lost(name, reduce(_product, operands))


def _product(first: Bounded, second: Bounded) -> Bounded:
    errors = first.errors * np.abs(second.values) + second.errors * np.abs(first.values)
    return Bounded(first.values * second.values, errors)


def _refuse_if_lost(name: str, bounded: Bounded) -> None:
    """Refuse values if one constant lies within the errors of them all.

    An exact constant passes: it may stand in for the intercept, and the check of rank knows whether it does.
    """
    is_finite = np.isfinite(bounded.values)
    values, errors = np.broadcast_arrays(bounded.values, bounded.errors)
    values = values[is_finite]
    errors = errors[is_finite]
    if not values.any():
        return
    low = np.max(values - _MARGIN * errors)
    high = np.min(values + _MARGIN * errors)
    is_zero = low <= 0 <= high
    is_constant = low <= high and np.ptp(values) > 0
    if is_zero or is_constant:
        constant = 0 if is_zero else np.median(values)
        raise InputError(
            f"{name!r} is constant: it is {constant:g} in every row but for rounding, so it "
            "can have no effect. Remove the term that holds it."
        )
