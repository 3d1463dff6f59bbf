"""Splitting a formula into its response, fixed terms, offsets and random effects."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from jaxqr.errors import InputError
from jaxqr.formula.expressions import Variable, header_of, parse_variable
from jaxqr.formula.terms import Expander, Term, summands
from jaxqr.formula.tokens import Tokens, is_bracketed, is_call, split, tokenize
from jaxqr.formula.vocabulary import FACTORS

_BARS = ("|", "||")


@dataclass(frozen=True)
class Bar:
    """`(terms | identifiers)`: the effects of one grouping factor."""

    terms: tuple[Term, ...]
    identifiers: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    response: Variable
    fixed: tuple[Term, ...]
    offsets: tuple[Variable, ...]
    bars: tuple[Bar, ...]

    @property
    def covariates(self) -> tuple[str, ...]:
        terms = [*self.fixed, *(term for bar in self.bars for term in bar.terms)]
        return _unique(variable.columns for term in terms for variable in term)

    @property
    def predictors(self) -> tuple[str, ...]:
        """The columns that a new row must have."""
        return _unique([self.covariates, *(offset.columns for offset in self.offsets)])

    @property
    def identifiers(self) -> tuple[str, ...]:
        return _unique(bar.identifiers for bar in self.bars)

    @property
    def columns(self) -> tuple[str, ...]:
        return _unique([self.response.columns, self.predictors, self.identifiers])


def formula_columns(formula: str, available_names: Iterable[object]) -> dict[str, tuple[str, ...]]:
    """The headers that a formula reads.

    Returns all of them as `columns`, and by role as `response`, `predictors` (covariates and offsets) and
    `identifiers` (grouping factors). A column may have several roles.
    """
    parsed = parse_formula(formula, available_names)
    return {
        "columns": parsed.columns,
        "response": parsed.response.columns,
        "predictors": parsed.predictors,
        "identifiers": parsed.identifiers,
    }


def parse_formula(formula: str, headers: Iterable[object]) -> Formula:
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text such as 'y ~ x + (1 | g)', not {type(formula).__name__}.")
    return _parse(formula, tuple(map(str, headers)))


@lru_cache(maxsize=32)
def _parse(formula: str, headers: tuple[str, ...]) -> Formula:
    sides = [side for _, side in split(tokenize(formula), ("~",))]
    if len(sides) != 2 or not all(sides):
        raise InputError("A formula needs the counts, one ~ and the terms, as in 'y ~ x + (1 | g)'.")
    left, right = sides
    if len(split(right, _BARS)) > 1:
        raise InputError("A random effect needs brackets around it, as in y ~ x + (1 | g).")
    response = parse_variable(left, headers)
    if not response.columns:
        raise InputError("The left of the formula must name the column of counts.")

    expander = Expander(headers)
    fixed, offsets, bars = [], [], []
    for sign, piece in summands(right):
        if sign != "-" and is_call(piece) and piece[0].text == "offset":
            offsets.append(parse_variable(piece[2:-1], headers))
        elif sign != "-" and is_bracketed(piece) and len(split(piece[1:-1], _BARS)) > 1:
            bars += _bars(piece[1:-1], expander)
        else:
            fixed.append((sign, piece))
    parsed = Formula(response, expander.expand(fixed, intercept=True), tuple(offsets), tuple(bars))
    if not parsed.fixed:
        raise InputError("The formula has no fixed effect. Keep the intercept or add a covariate.")
    if (response,) in parsed.fixed:
        raise InputError(f"The response {response.name!r} is on both sides of the formula. Remove it from the right.")
    return parsed


def _bars(tokens: Tokens, expander: Expander) -> list[Bar]:
    (_, effects), (symbol, factors), *others = split(tokens, _BARS)
    terms = expander.expand(summands(effects), intercept=True)
    groups = expander.expand(summands(factors), intercept=False)
    if others or not terms or not groups or not all(groups):
        raise InputError("A random effect needs terms, one bar and a grouping column, as in (1 + x | g).")
    return [Bar(terms, tuple(map(_identifier, group)), correlated=symbol == "|") for group in groups]


def _identifier(variable: Variable) -> str:
    match variable.tree:
        case ast.Name() as leaf:
            return header_of(leaf)
        case ast.Call(ast.Name(function), [ast.Name() as leaf], []) if function in FACTORS:
            return header_of(leaf)
    raise InputError(f"A grouping factor must be a column, not {variable.name}. Compute it in the table first.")


def _unique(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))
