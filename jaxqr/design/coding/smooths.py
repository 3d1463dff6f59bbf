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
"""The share of a smooth's range that a row may lie beyond it unremarked. A slope is found by a shorter step."""


def with_wiggly_columns(plain: np.ndarray, parsed: Formula, evaluator: Evaluator) -> np.ndarray:
    """The `plain` columns, followed by each curve's wiggly ones."""
    pieces = _pieces(parsed, evaluator)
    if not pieces:
        return plain
    for smooth in parsed.smooths:
        evaluator.finite(call_of(smooth).args[0])  # This refuses a row that has no x.
    wiggly = [piece.columns(slice(piece.spline.straight, None)) for piece in pieces]
    return np.hstack([plain, *wiggly])


def with_smooths(design: Design, plain: Matrix, evaluator: Evaluator) -> Design:
    """A design of the `plain` columns, with the wiggly ones added."""
    terms = list(design.terms)
    term_of = list(design.term_of)
    smooths = []
    for variable in design.parsed.smooths:
        lines = iter(at for at, term in enumerate(plain.terms) if term == (variable,))
        by = option_of(call_of(variable), "by")
        shifts = () if by is None else _columns_of_category(plain, columns_in(by))
        for piece in pieces_of(evaluator, call_of(variable)):
            straight = tuple(next(lines) for _ in range(piece.spline.straight))
            wiggly = range(len(terms), len(terms) + len(piece.spline.knots) - 2)
            smooths.append(Smooth(piece.name, variable, piece.spline, straight, wiggly, shifts))
            first_number = term_of.count(variable.name) + 1
            terms += [f"{variable.name}[{first_number + at}]" for at in range(len(wiggly))]
            term_of += [variable.name] * len(wiggly)
    no_margins = ((),) * (len(terms) - len(design.terms))
    return replace(
        design,
        fixed=with_wiggly_columns(design.fixed, design.parsed, evaluator),
        terms=tuple(terms),
        term_of=tuple(term_of),
        margins=design.margins + no_margins,
        smooths=tuple(smooths),
    )


def check_smooths(parsed: Formula, evaluator: Evaluator, plain: Matrix) -> None:
    """Refuse two lines in one variable, and doubt a `by` whose levels lack something."""
    if all(term and term[0] in parsed.smooths for term in plain.terms):
        raise InputError("A smooth has a mean of zero, so it cannot be the only fixed effect. Keep the intercept.")
    for variable in parsed.smooths:
        pieces = pieces_of(evaluator, call_of(variable))
        x = _variable_of(variable)
        by = option_of(call_of(variable), "by")
        other_lines = [each.name for each in _lines_in(parsed, x) if each != variable]
        covers_all = np.any([piece.rows for piece in pieces], axis=0).all()
        if other_lines and covers_all and pieces[0].spline.straight:
            advice = "Remove one"
            if by is not None:
                advice += f", or write by = ordered({ast.unparse(by)}) for differences from the first level"
            raise InputError(f"{variable.name} and {other_lines[0]} both hold a straight line in {x}. {advice}.")
        if by is None:
            continue
        has_other_curve = any(_variable_of(each) == x for each in parsed.smooths if each != variable)
        if not covers_all and not has_other_curve:
            evaluator.doubts.append(
                f"{variable.name} has an ordered category, so its first level has no curve, as in mgcv. Add s({x})."
            )
        has_random_heights = {*columns_in(by)} <= {*parsed.identifiers}
        if not _columns_of_category(plain, columns_in(by)) and not has_random_heights:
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


def _variable_of(smooth: Variable) -> str:
    """The text of the x in `s(x)`."""
    return ast.unparse(call_of(smooth).args[0])


def _lines_in(parsed: Formula, x: str) -> Iterator[Variable]:
    """The terms that hold one slope in x for all rows."""
    for term in parsed.fixed:
        if len(term) == 1 and ast.unparse(term[0].tree) == x:
            yield term[0]
    for smooth in parsed.smooths:
        call = call_of(smooth)
        if _variable_of(smooth) == x and option_of(call, "by") is None and not is_cyclic(call):
            yield smooth


def _columns_of_category(plain: Matrix, names: tuple[str, ...]) -> tuple[int, ...]:
    """The fixed columns of the terms that read nothing of the table but these `names`."""
    found = []
    for position, term in enumerate(plain.terms):
        read = {name for variable in term for name in variable.columns}
        if read and read <= {*names}:
            found.append(position)
    return tuple(found)
