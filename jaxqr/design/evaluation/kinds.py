"""Whether an expression is a category, a logical or a number, told without computing it."""

import ast
from typing import NamedTuple

from jaxqr.design.evaluation.arguments import apply
from jaxqr.design.evaluation.fitted_table import FittedTable
from jaxqr.design.functions.operators import LOGIC
from jaxqr.formula.trees import given_as, header_of, is_call_to
from jaxqr.formula.vocabulary import CATEGORICAL


def is_category(table: FittedTable, node: ast.expr) -> bool:
    match node:
        case ast.Name():
            return table.kind(header_of(node)) == "category"
        case ast.Call(ast.Name("I"), [inner], []):
            return is_words(table, inner)
        case ast.Call(ast.Name("ifelse")):
            return any(is_words(table, each) for each in branches(node).outcomes)
        case ast.Call(ast.Name("cut"), [_, *_]):
            gives_codes = "False" in map(ast.unparse, given_as(node, 2, "labels"))
            return not gives_codes
        case ast.Call(ast.Name("as.character"), [_], []):
            return True
        case ast.Call(ast.Name(function), [_, *_]):
            return function in (*CATEGORICAL, "interaction")
    return False


def is_words(table: FittedTable, node: ast.expr) -> bool:
    """Whether an expression is text or a category, other than a categorical column of numbers."""
    if isinstance(node, ast.Name):
        return table.holds_words(header_of(node))
    return isinstance(node.value, str) if isinstance(node, ast.Constant) else is_category(table, node)


def is_logical(table: FittedTable, node: ast.expr) -> bool:
    match node:
        case ast.Name():
            return table.holds_truths(header_of(node))
        case ast.Constant(bool()) | ast.Compare() | ast.UnaryOp(ast.Invert()):
            return True
        case ast.BinOp(_, operator):
            return type(operator) in LOGIC
        case ast.Call(ast.Name("I"), [inner]):
            return is_logical(table, inner)
        case ast.Call(ast.Name("ifelse")):
            return all(is_logical(table, each) for each in branches(node).outcomes)
    return is_call_to(node, "is.na", "as.logical")


class Branches(NamedTuple):
    """The arguments of `ifelse`, under R's names."""

    test: ast.expr
    yes: ast.expr
    no: ast.expr

    @property
    def outcomes(self) -> tuple[ast.expr, ast.expr]:
        return self.yes, self.no


def branches(call: ast.Call) -> Branches:
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    return apply(call, Branches, call.args, named)
