"""The smooths' wiggly columns. They follow all other fixed columns, and their penalty excuses them from full rank."""

import ast
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxqr.design.arrays import Design, Smooth
from jaxqr.design.coding.matrix import Matrix
from jaxqr.design.columns import row_name
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.evaluation.smooths import Piece, pieces_of
from jaxqr.errors import InputError
from jaxqr.formula import Formula
from jaxqr.formula.expressions import Variable
from jaxqr.formula.smooths import call_of, is_cyclic, option_of
from jaxqr.formula.trees import columns_in

_JUST_OUTSIDE = 1e-4
"""Of a smooth's range. A slope is found by stepping less far than this."""


def with_wiggly_columns(plain: np.ndarray, parsed: Formula, evaluator: Evaluator) -> np.ndarray:
    if not (pieces := _pieces(parsed, evaluator)):
        return plain
    for each in parsed.smooths:
        evaluator.finite(call_of(each).args[0])
    return np.hstack([plain, *(each.columns(slice(each.spline.straight, None)) for each in pieces)])


def with_smooths(design: Design, plain: Matrix, evaluator: Evaluator) -> Design:
    """A design of the `plain` columns, with the wiggly ones added."""
    terms = list(design.terms)
    term_of = list(design.term_of)
    smooths = []
    for variable in design.parsed.smooths:
        lines = iter(at for at, term in enumerate(plain.terms) if term == (variable,))
        by = option_of(call_of(variable), "by")
        shifts = () if by is None else _columns_of_category(plain, columns_in(by))
        for name, spline, *_ in pieces_of(evaluator, call_of(variable)):
            wiggly = range(len(terms), len(terms) + len(spline.knots) - 2)
            number = term_of.count(variable.name)
            straight = tuple(next(lines) for _ in range(spline.straight))
            smooths.append(Smooth(name, variable, spline, straight, wiggly, shifts))
            terms += [f"{variable.name}[{number + 1 + at}]" for at in range(len(wiggly))]
            term_of += [variable.name] * len(wiggly)
    return replace(
        design,
        fixed=with_wiggly_columns(design.fixed, design.parsed, evaluator),
        terms=tuple(terms),
        term_of=tuple(term_of),
        margins=(*design.margins, *[()] * (len(terms) - len(design.terms))),
        smooths=tuple(smooths),
    )


def check_smooths(parsed: Formula, evaluator: Evaluator, plain: Matrix) -> None:
    """Refuse two lines in one variable, and doubt a `by` whose levels lack something."""
    if all(term and term[0] in parsed.smooths for term in plain.terms):
        raise InputError("A smooth has a mean of zero, so it cannot be the only fixed effect. Keep the intercept.")
    for variable in parsed.smooths:
        call = call_of(variable)
        pieces = pieces_of(evaluator, call_of(variable))
        x = ast.unparse(call.args[0])
        by = option_of(call, "by")
        others = [each.name for each in _lines_in(parsed, x) if each != variable]
        covers_all = np.any([each.rows for each in pieces], axis=0).all()
        if others and covers_all and pieces[0].spline.straight:
            apart = (
                "" if by is None else f", or write by = ordered({ast.unparse(by)}) for differences from the first level"
            )
            raise InputError(f"{variable.name} and {others[0]} both hold a straight line in {x}. Remove one{apart}.")
        if by is None:
            continue
        if not covers_all and not any(
            ast.unparse(call_of(each).args[0]) == x for each in {*parsed.smooths} - {variable}
        ):
            evaluator.doubts.append(
                f"{variable.name} has an ordered category, so its first level has no curve, as in mgcv. Add s({x})."
            )
        if not _columns_of_category(plain, columns_in(by)) and not {*columns_in(by)} <= {*parsed.identifiers}:
            evaluator.doubts.append(
                f"The curves of {variable.name} all have a mean of zero, so the levels can differ only in shape. To "
                f"let them differ in height too, add {ast.unparse(by)} to the formula."
            )


def beyond_the_data(parsed: Formula, evaluator: Evaluator) -> Iterator[str]:
    """Warnings on new rows that a curve reaches only by going on straight."""
    for name, spline, rows, x in _pieces(parsed, evaluator):
        low = spline.knots[0]
        high = spline.knots[-1]
        is_outside = rows & (np.abs(x - x.clip(low, high)) > _JUST_OUTSIDE * (high - low))
        if is_outside.any() and not spline.is_cyclic:
            yield (
                f"{is_outside.sum():,} of {len(x):,} rows lie beyond the range that {name} was fitted on, {low:g} to "
                f"{high:g}. There the curve goes on as a straight line, which the data cannot check. The first is "
                f"{row_name(evaluator.frame.index, int(is_outside.argmax()))}."
            )


def fitted_pieces(design: Design) -> list[Piece]:
    """The curves in the fitted rows, one for each of the design's `smooths`."""
    return _pieces(design.parsed, Evaluator.as_fitted(design.frame, design.recipe))


def _pieces(parsed: Formula, evaluator: Evaluator) -> list[Piece]:
    return [piece for each in parsed.smooths for piece in pieces_of(evaluator, call_of(each))]


def _lines_in(parsed: Formula, x: str) -> Iterator[Variable]:
    """The terms that hold one slope in x for all rows."""
    yield from (term[0] for term in parsed.fixed if len(term) == 1 and ast.unparse(term[0].tree) == x)
    for each in parsed.smooths:
        call = call_of(each)
        if ast.unparse(call.args[0]) == x and option_of(call, "by") is None and not is_cyclic(call):
            yield each


def _columns_of_category(plain: Matrix, names: tuple[str, ...]) -> tuple[int, ...]:
    """The columns of the terms that read nothing but these."""
    read = ({name for each in term for name in each.columns} for term in plain.terms)
    return tuple(at for at, own in enumerate(read) if own and own <= {*names})
