"""The arguments that are values and not columns, such as `knots = c(1, 2)`, and calling a function with them."""

import ast
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr.design.functions.categorical import read_contrasts
from jaxqr.design.functions.inputs import OutsideRange, whole_number
from jaxqr.design.functions.operators import ARITHMETIC
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.vocabulary import CONTRAST_CALLS, CONTRASTS

Compute = Callable[[ast.expr], Any]
"""A function that evaluates what may read the table, as `median(x)` does."""


def read_options(call: ast.Call, compute: Compute, skip: int = 1) -> tuple[list[Any], dict[str, Any]]:
    """A call's arguments after the first `skip`, by position and by name."""
    named = {python_name(keyword): constant(keyword.value, compute) for keyword in call.keywords}
    return [constant(argument, compute) for argument in call.args[skip:]], named


def python_name(keyword: ast.keyword) -> str:
    """The name of the Python parameter for one of R's, such as `na_rm` for `na.rm`."""
    name = str(keyword.arg)
    return "start" if name == "from" else name.replace(".", "_")


def constant(node: ast.expr, compute: Compute) -> Any:
    """The value of an option: one value, or a list of them."""
    match node:
        case ast.Constant(value):
            return value
        case ast.List(items) | ast.Call(ast.Name("c"), items, []):
            flat = []
            for item in items:
                part = constant(item, compute)
                flat += part if isinstance(part, list) else [part]
            return flat
        case ast.Call(ast.Name("seq")):
            return apply(node, _sequence, *read_options(node, compute, skip=0))
        case ast.Call(ast.Name(function)) if function in CONTRAST_CALLS:
            arguments, options = read_options(node, compute, skip=0)
            return apply(node, read_contrasts, [CONTRASTS[function], *arguments], options)
        case ast.UnaryOp(ast.USub(), operand):
            return apply(node, _arithmetic, [np.multiply, -1, constant(operand, compute)], {})
        case ast.BinOp(left, operator, right) if type(operator) in ARITHMETIC:
            sides = constant(left, compute), constant(right, compute)
            return apply(node, _arithmetic, [ARITHMETIC[type(operator)], *sides], {})
    computed = compute(node)
    if isinstance(computed, list):
        return computed
    if np.ndim(computed):
        raise InputError(f"{ast.unparse(node)} is given as an option, so it must be one value and not a column.")
    return float(computed)


def apply(node: ast.expr, function: Callable[..., Any], arguments: list[Any], options: dict[str, Any]) -> Any:
    """Call a function of the allow-list, and blame `node` for arguments that do not suit it."""
    try:
        inspect.signature(function).bind(*arguments, **options)
        with np.errstate(all="ignore"):
            return function(*arguments, **options)
    except (InputError, OutsideRange):
        raise
    except (TypeError, ValueError, IndexError, ArithmeticError) as error:
        raise InputError(f"Cannot evaluate {ast.unparse(node)}: {error}.") from None


def _arithmetic(operation: Callable[..., Any], left: Any, right: Any) -> Any:
    return operation(np.asarray(left, float), np.asarray(right, float)).tolist()


def _sequence(start: float, to: float, by: float | None = None, length_out: int | None = None) -> list[float]:
    """R's `seq`, and `start:to`."""
    start = float(start)
    to = float(to)
    if length_out is not None:
        if by is not None:
            raise ValueError("give by or length.out, not both")
        return np.linspace(start, to, whole_number("length.out", length_out, 1, limits.PRODUCTS)).tolist()
    step = float(np.copysign(1, to - start) if by is None else by)
    whole_steps = np.floor(np.divide(to - start, step) + 1e-10)  # Rounding must not cost the last value.
    count = whole_number("its length", whole_steps + 1, 1, limits.PRODUCTS)
    values = start + step * np.arange(count)
    return values.clip(min(start, to), max(start, to)).tolist()
