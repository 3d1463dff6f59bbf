"""Evaluating `s()`: a spline for all rows, or one for each level of a category."""

import ast
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from jaxqr.design.columns.categories import Category
from jaxqr.design.evaluation.arguments import apply, constant
from jaxqr.design.evaluation.fitted_table import FittedTable
from jaxqr.design.evaluation.kinds import is_category
from jaxqr.design.functions.smooths import knot_rule, learn_spline, place_knots
from jaxqr.design.recipe import remember
from jaxqr.design.spline import Spline
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.smooths import is_cyclic, option_of
from jaxqr.formula.trees import is_call_to


class Evaluating(FittedTable, ABC):
    """What a smooth needs of the `Evaluator`, which calls it in turn."""

    @abstractmethod
    def finite(self, node: ast.expr, matrix: bool = False, gaps: bool = False) -> np.ndarray: ...

    @abstractmethod
    def category(self, node: ast.expr) -> Category: ...

    @abstractmethod
    def value(self, node: ast.expr) -> Any: ...


class Piece(NamedTuple):
    """One curve of a smooth term."""

    name: str
    spline: Spline
    rows: np.ndarray
    """Whether the curve applies to each row."""
    x: np.ndarray

    def columns(self, chosen: slice) -> np.ndarray:
        """The chosen columns of the spline. They are zero in the other curves' rows, and NaN where x is missing."""
        own = self.spline(self.x[self.rows])[:, chosen]
        found = np.zeros((len(self.x), own.shape[1]))
        found[self.rows] = own
        found[np.isnan(self.x)] = np.nan
        return found


class _Curves(NamedTuple):
    """The curves of a smooth term, before they have any knots."""

    names: list[str]
    codes: np.ndarray
    """Each row's position in `names`, or -1 if it has no curve."""
    x: np.ndarray


def pieces_of(evaluator: Evaluating, call: ast.Call) -> list[Piece]:
    """The curves of a smooth term. A fit learns their splines, and new rows find them in the recipe."""
    names, codes, x = _curves_of(evaluator, call)

    def learn() -> dict[str, Spline]:
        whole = evaluator.sample(x)
        found = {}
        for code, knots in enumerate(_knots_of(evaluator, call)):
            name = names[code]
            own = evaluator.sample(np.where(codes == code, x, np.nan))
            found[name] = apply(ast.Name(name), learn_spline, [knots, is_cyclic(call), own, whole], {})
        return found

    splines = remember(evaluator.learned.splines, ast.unparse(call), learn)
    return [Piece(name, splines[name], codes == code, x) for code, name in enumerate(names)]


def count_wiggly_columns(evaluator: Evaluating, call: ast.Call) -> int:
    """How many penalised columns the term has. None of them is built to find that."""
    return sum(len(knots) - 2 for knots in _knots_of(evaluator, call))


def straight_columns(evaluator: Evaluating, call: ast.Call) -> np.ndarray:
    """What the term has without a penalty: a line for each curve that is not cyclic."""
    return np.hstack([each.columns(slice(each.spline.straight)) for each in pieces_of(evaluator, call)])


def _curves_of(evaluator: Evaluating, call: ast.Call) -> _Curves:
    name = ast.unparse(call)
    x = np.broadcast_to(evaluator.finite(call.args[0], gaps=True), len(evaluator.frame))
    by = option_of(call, "by")
    if by is None:
        return _Curves([name], np.where(np.isnan(x), -1, 0), x)
    if not is_category(evaluator, by):
        text = ast.unparse(by)
        spelled = text.replace("seq(", "interaction(", 1) if is_call_to(by, "seq") else f"factor({text})"
        raise InputError(f"{name}: by must be a category. If it is one, write by = {spelled}.")
    category = evaluator.category(by)
    x = np.where(category.codes < 0, np.nan, x)
    first = 1 if category.contrasts == "poly" else 0  # An ordered category's first level has no curve.
    names = [f"{name}[{label}]" for label in category.labels[first:]]
    return _Curves(names, np.where(np.isnan(x), -1, category.codes - first), x)


def _knots_of(evaluator: Evaluating, call: ast.Call) -> list[list[float]]:
    """The knots of each curve. They say how wide the term is, so a term that is too wide is refused here."""

    def place() -> list[list[float]]:
        names, codes, x = _curves_of(evaluator, call)
        options = {str(each.arg): constant(each.value, evaluator.value) for each in call.keywords if each.arg != "by"}
        rule = apply(call, knot_rule, [evaluator.sample(x)], options)
        order = np.lexsort((x, codes))
        starts = np.searchsorted(codes[order], np.arange(len(names)))
        _, *samples = np.split(x[order], starts)  # The first part holds the rows that have no curve.
        found = []
        columns = 0
        for name, sample in zip(names, samples, strict=True):
            knots = apply(ast.Name(name), place_knots, [sample, rule, evaluator.language.even_knots], {})
            found.append(knots)
            columns += len(knots) - (2 if is_cyclic(call) else 1)
            limits.check_size(ast.unparse(call), columns, len(x))
        return found

    return remember(evaluator.learned.knots, ast.unparse(call), place)
