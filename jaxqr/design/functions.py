"""What the operators and functions of `formula.vocabulary` compute."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr.design import bases
from jaxqr.formula.vocabulary import NUMPY

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
LOGIC: dict[type, Callable[..., Any]] = {ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def _unary(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a ufunc's other arguments: its second is an array to overwrite."""
    return lambda x: function(x)


ROW_BY_ROW: dict[str, Callable[..., Any]] = {
    **{prefix + name: _unary(getattr(np, name)) for name in NUMPY for prefix in ("", "np.")},
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "ceiling": _unary(np.ceil),
    "round": lambda x, digits=0: np.round(x * 10.0**digits) / 10.0**digits,
    "pmin": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
    "as.numeric": lambda x: x,
}

# These learn from the fitted rows. Each takes the values, a sample to learn from, and a dict to remember in.
LEARNED: dict[str, Callable[..., Any]] = {
    "mean": bases.statistic(np.mean),
    "median": bases.statistic(np.median),
    "sd": bases.statistic(bases.deviation),
    "min": bases.statistic(np.min),
    "max": bases.statistic(np.max),
    "center": bases.center,
    "scale": bases.scale,
    "poly": bases.polynomial,
    "bs": bases.b_spline,
    "ns": bases.natural_spline,
    "cr": bases.regression_spline,
}
