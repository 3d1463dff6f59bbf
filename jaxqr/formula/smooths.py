"""Where a formula may have `s()`, and which of mgcv's options it takes."""

import ast
from collections.abc import Iterable

from jaxqr.errors import InputError
from jaxqr.formula.expressions import Variable
from jaxqr.formula.terms import Term
from jaxqr.formula.trees import calls_in, columns_in, is_call_to

OPTIONS = ("k", "by", "bs", "knots")
BASES = ("cr", "cc")
_INSTEAD = {
    "fx": " For a curve with no penalty, write ns(x, df).",
    "df": " The data choose the degrees of freedom, and k is their limit.",
    "re": " For a random effect, write (1 | g).",
    "fs": " For a curve of each level, write s(x, by = g).",
}


def smooths_of(fixed: Iterable[Term], others: Iterable[Variable]) -> tuple[Variable, ...]:
    """The smooths among the fixed terms. A smooth anywhere else, as among the `others`, is refused."""
    smooths = []
    for variable in others:
        _refuse_smooth_in(variable.tree)
    for term in fixed:
        if len(term) == 1 and is_call_to(term[0].tree, "s"):
            smooths.append(term[0])
            continue
        for variable in term:
            _refuse_smooth_in(variable.tree)
    for smooth in smooths:
        for argument in ast.iter_child_nodes(smooth.tree):
            _refuse_smooth_in(argument)
    for smooth in smooths:
        _check_options(smooth)
    return tuple(smooths)


def option_of(call: ast.Call, name: str) -> ast.expr | None:
    return next((each.value for each in call.keywords if each.arg == name), None)


def is_cyclic(call: ast.Call) -> bool:
    basis = option_of(call, "bs")
    return isinstance(basis, ast.Constant) and basis.value == "cc"


def call_of(smooth: Variable) -> ast.Call:
    assert isinstance(smooth.tree, ast.Call)
    return smooth.tree


def _refuse_smooth_in(tree: ast.AST) -> None:
    for function, call in calls_in(tree):
        if function == "s":
            raise InputError(
                f"{ast.unparse(call)} must be added as a term of its own, as in y ~ s(x) + g + (1 | id). For a curve "
                "in each group, write g + s(x, by = g). For a subject's own curve, write (ns(x, 3) | id)."
            )


def _check_options(smooth: Variable) -> None:
    call = call_of(smooth)
    name = smooth.name
    if len(call.args) != 1 or not columns_in(call.args[0]):
        raise InputError(f"{name}: a smooth is of one variable, and its options have names, as in s(x, k = 30).")
    given = [str(each.arg) for each in call.keywords]
    for option in given:
        if option not in OPTIONS:
            raise InputError(
                f"{name}: the option {option} is not supported. A smooth takes k, by, bs and knots."
                + _INSTEAD.get(option, "")
            )
        if given.count(option) > 1:
            raise InputError(f"{name} gives {option} twice.")
    basis = option_of(call, "bs") or ast.Constant("cr")
    kind = basis.value if isinstance(basis, ast.Constant) else None
    if kind not in BASES:
        raise InputError(
            f'{name}: bs = {ast.unparse(basis)} is not supported. Leave it out for a cubic spline, or write bs = "cc" '
            f"for a cyclic one.{_INSTEAD.get(str(kind), '')}"
        )
    if "knots" in given and kind != "cc":
        raise InputError(f'{name}: knots gives the two ends of a cycle, and so needs bs = "cc".')
