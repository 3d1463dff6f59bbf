"""Evaluating a formula's variables on a table, by walking their trees."""

import ast
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Recipe
from jaxqr.design.bases import Input, OutsideRange
from jaxqr.design.categories import Category, categorize
from jaxqr.design.columns import as_dates, as_days, as_numbers, kind_of, row_name
from jaxqr.design.functions import ARITHMETIC, COMPARISONS, LEARNED, LOGIC, ROW_BY_ROW
from jaxqr.design.levels import factorize, match
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.expressions import Variable, header_of
from jaxqr.formula.vocabulary import FACTORS, REFERENCES

_LARGEST_SAMPLE = 1_000_000


class Evaluator:
    """Reads from the recipe what the fitted rows taught it, and adds what is not there yet."""

    def __init__(self, frame: pd.DataFrame, recipe: Recipe, weights: np.ndarray | None = None) -> None:
        self.frame, self.recipe, self.weights = frame, recipe, weights

    def covariate(self, variable: Variable) -> np.ndarray | Category:
        """A vector, a matrix with a column for each basis function, or a category."""
        match variable.tree:
            case ast.Name() as leaf if self._kind(header_of(leaf)) == "category":
                return categorize(self.frame[header_of(leaf)], self._state(leaf))
            case ast.Call(ast.Name(function), [_, *_]) as call if function in FACTORS:
                return self._factor(call)
        return self._finite(variable.tree, matrix=True)

    def vector(self, variable: Variable) -> np.ndarray:
        return self._finite(variable.tree)

    def _finite(self, node: ast.expr, matrix: bool = False) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.asarray(self._value(node) if matrix else self._number(node), dtype=float)
        values = np.full(len(self.frame), values) if values.ndim == 0 else values
        bad = np.argwhere(~(np.abs(values) <= limits.MAGNITUDE))
        if len(bad):
            raise InputError(
                f"{self._place(node, bad[0, 0])} is {values[tuple(bad[0])]:g}, but it must be finite and under "
                f"{limits.MAGNITUDE:g} in size. Change the term, or leave such rows out."
            )
        return values

    def _number(self, node: ast.expr) -> np.ndarray:
        values = np.asarray(self._value(node), dtype=float)
        if values.ndim > 1:
            raise InputError(f"{ast.unparse(node)} makes several columns, so it can only be a term of the formula.")
        return values

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value) if not isinstance(value, str):
                return value
            case ast.Name():
                return self._column(header_of(node))
            case ast.UnaryOp(ast.Invert(), operand):
                return _test(np.logical_not, self._number(operand))
            case ast.UnaryOp(sign, operand):
                return self._number(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right) if type(operator) in LOGIC:
                return _test(LOGIC[type(operator)], self._number(left), self._number(right))
            case ast.BinOp(left, operator, right):
                return ARITHMETIC[type(operator)](self._number(left), self._number(right))
            case ast.Compare(left, [ast.In()], [right]):
                return self._among(left, right)
            case ast.Compare(left, [operator], [right]):
                return self._compare(left, type(operator), right)
            case ast.Call(ast.Name("I"), [inner], []):
                return self._value(inner)
            case ast.Call(ast.Name(function), arguments, keywords) if function in ROW_BY_ROW:
                options = {str(keyword.arg): self._number(keyword.value) for keyword in keywords}
                return _call(node, ROW_BY_ROW[function], [self._number(each) for each in arguments], options)
            case ast.Call(ast.Name(function), [_, *_]) if function in LEARNED:
                return self._learned(node, LEARNED[function])
        raise InputError(f"{ast.unparse(node)} cannot be used in the formula where a number is needed.")

    def _column(self, header: str) -> np.ndarray:
        kind, column = self._kind(header), self.frame[header]
        if kind == "category":
            return as_numbers(column, "A category can be a term or be compared with ==, but not used in arithmetic.")
        return as_days(column, self._origin()) if kind == "date" else as_numbers(column)

    def _compare(self, left: ast.expr, operator: type, right: ast.expr) -> np.ndarray:
        compare = COMPARISONS[operator]
        match left, right:
            case (ast.Name() as leaf, ast.Constant(str(text))) | (ast.Constant(str(text)), ast.Name() as leaf):
                if operator in (ast.Eq, ast.NotEq):
                    return compare(self._among(leaf, ast.Constant(text)), 1)
                if self._kind(header_of(leaf)) == "date":
                    sides = self._column(header_of(leaf)), as_days(pd.Series([text], name=leaf.id), self._origin())
                    return compare(*(sides if leaf is left else sides[::-1]))
        return _test(compare, self._number(left), self._number(right))

    def _among(self, node: ast.expr, choices: ast.expr) -> np.ndarray:
        wanted = pd.Series(self._constant(choices), dtype=object, name=ast.unparse(node))
        if isinstance(node, ast.Name):
            return match(self.frame[header_of(node)], factorize(wanted)[1]) >= 0
        return _test(lambda values: np.isin(values, as_numbers(wanted)), self._number(node))

    def _learned(self, call: ast.Call, function: Callable[..., Any]) -> Any:
        values, state = self._finite(call.args[0]), self._state(call)
        arguments, options = self._options(call)
        try:
            return _call(call, function, [Input(values, state, self._sample(values)), *arguments], options)
        except OutsideRange as error:
            raise InputError(f"{self._place(call, error.position)} {error}.") from None

    def _sample(self, values: np.ndarray) -> np.ndarray:
        """Whole weights repeat their rows, so that a weight of 2 places knots as the row written twice does."""
        if self.weights is not None and self.weights.sum() <= _LARGEST_SAMPLE and not (self.weights % 1).any():
            values = np.repeat(values, self.weights.astype(int))
        return np.sort(values)

    def _factor(self, call: ast.Call) -> Category:
        match call.args[0]:
            case ast.Name() as leaf:
                column = self.frame[header_of(leaf)]
            case ast.Call(ast.Name(function), [ast.Name() as leaf], []) if function in FACTORS:
                column = self.frame[header_of(leaf)]
            case inner:
                values = self._finite(inner)
                truths = isinstance(inner, ast.Compare)
                column = pd.Series(values.astype(bool) if truths else values, self.frame.index, name=ast.unparse(inner))
        arguments, options = self._options(call)
        if ast.unparse(call.func) == "factor" and arguments:  # R's second argument is the levels.
            options["levels"] = arguments.pop(0)
        return _call(call, categorize, [column, self._state(call), *arguments], options)

    def _options(self, call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        options = {str(keyword.arg): self._constant(keyword.value) for keyword in call.keywords}
        return [self._constant(argument) for argument in call.args[1:]], options

    def _constant(self, node: ast.expr) -> Any:
        match node:
            case ast.List(items) | ast.Call(ast.Name("c"), items, []):
                return [self._constant(item) for item in items]
            case ast.Constant(value):
                return value
            case ast.Call(ast.Name(function), [level], []) if function in REFERENCES:
                return self._constant(level)
            case ast.Call(ast.Name(function), [], [ast.keyword("base" | "reference", level)]) if function in REFERENCES:
                return self._constant(level)
        with np.errstate(all="ignore"):
            number = self._number(node)
        if number.ndim:
            raise InputError(f"{ast.unparse(node)} is given as an option, so it must be one value and not a column.")
        return float(number)

    def _kind(self, header: str) -> str:
        kinds = self.recipe.setdefault("kinds", {})
        if header not in kinds:
            kinds[header] = kind_of(self.frame[header])
        return kinds[header]

    def _origin(self) -> str:
        """One origin serves all dates, so that their differences are right: the earliest in the first one read."""
        if "origin" not in self.recipe:
            first = next(header for header, kind in self.recipe["kinds"].items() if kind == "date")
            self.recipe["origin"] = as_dates(self.frame[first]).min().isoformat()
        return self.recipe["origin"]

    def _state(self, node: ast.expr) -> dict[str, Any]:
        return self.recipe.setdefault("learned", {}).setdefault(ast.unparse(node), {})

    def _place(self, node: ast.expr, position: int) -> str:
        """Such as "log(x) in row 3, where x is 0,"."""
        functions = {id(each.func) for each in ast.walk(node) if isinstance(each, ast.Call)}
        leaves = [each for each in ast.walk(node) if isinstance(each, ast.Name) and id(each) not in functions]
        cells = dict.fromkeys(f"{leaf.id} is {self.frame[header_of(leaf)].iloc[position]}" for leaf in leaves)
        place = f" in {row_name(self.frame.index, position)}, where {' and '.join(cells)}," if cells else ""
        return ast.unparse(node) + place


def _test(function: Callable[..., Any], *operands: Any) -> np.ndarray:
    """A truth as 0 or 1. It stays NaN where an operand is, so that `log(x) > 0` does not hide a negative x."""
    return np.where(sum(np.isnan(operand) for operand in operands), np.nan, function(*operands))


def _call(node: ast.expr, function: Callable[..., Any], arguments: list[Any], options: dict[str, Any]) -> Any:
    try:
        inspect.signature(function).bind(*arguments, **options)
        return function(*arguments, **options)
    except (InputError, OutsideRange):
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot evaluate {ast.unparse(node)}: {error}.") from None
