"""Evaluating `s()`: a spline for all rows, or one for each level of a category."""

import ast
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqr.design.columns.categories import Category
from jaxqr.design.evaluation.arguments import apply, constant
from jaxqr.design.evaluation.fitted_table import FittedTable
from jaxqr.design.evaluation.kinds import is_category
from jaxqr.design.functions.smooths import learn_spline
from jaxqr.design.spline import Spline
from jaxqr.errors import InputError
from jaxqr.formula.smooths import option_of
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
    """Whether it applies to each row."""
    x: np.ndarray

    def columns(self, chosen: slice) -> np.ndarray:
        own = self.spline(self.x[self.rows])[:, chosen]
        found = np.zeros((len(self.x), own.shape[1]))
        found[self.rows], found[np.isnan(self.x)] = own, np.nan
        return found


def pieces_of(evaluator: Evaluating, call: ast.Call) -> list[Piece]:
    name, x = ast.unparse(call), np.broadcast_to(evaluator.finite(call.args[0], gaps=True), len(evaluator.frame))
    masks = {name: ~np.isnan(x)}
    if (by := option_of(call, "by")) is not None:
        if not is_category(evaluator, by):
            text = ast.unparse(by)
            spelled = text.replace("seq(", "interaction(", 1) if is_call_to(by, "seq") else f"factor({text})"
            raise InputError(f"{name}: by must be a category. If it is one, write by = {spelled}.")
        category = evaluator.category(by)
        x, first = np.where(category.codes < 0, np.nan, x), int(category.contrasts == "poly")
        levels = list(enumerate(category.labels))[first:]
        masks = {f"{name}[{label}]": masks[name] & (category.codes == code) for code, label in levels}
    splines = evaluator.state(call)
    for own in (each for each in masks if each not in splines):
        options = {str(each.arg): constant(each.value, evaluator.value) for each in call.keywords if each.arg != "by"}
        learn = partial(learn_spline, evaluator.sample(np.where(masks[own], x, np.nan)), evaluator.sample(x))
        splines[own] = list(apply(ast.Name(own), learn, [], options))
    return [Piece(own, Spline(*splines[own]), rows, x) for own, rows in masks.items()]


def straight_columns(evaluator: Evaluating, call: ast.Call) -> np.ndarray:
    """What the term has without a penalty: a line for each curve that is not cyclic."""
    return np.hstack([each.columns(slice(each.spline.straight)) for each in pieces_of(evaluator, call)])
