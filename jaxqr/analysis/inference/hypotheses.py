"""What the test of a term is a test of, so that no reference level or origin decides it.

These are the hypotheses of type II. Regress the fitted linear predictor, over the fitted rows, on the term and on all
terms that do not contain it. The term's part of that regression is what is tested.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from jaxqr.design import Design
from jaxqr.design.coding.logicals import build_matrices
from jaxqr.design.coding.matrix import evaluate_terms
from jaxqr.design.coding.structure import margins
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.rank import is_spanned_by, triangle_of
from jaxqr.formula.terms import Term

_NEGLIGIBLE = 1e-6
"""What is left of a vector of unit length counts as nothing if it is shorter than this."""


class Hypothesis(NamedTuple):
    """The hypothesis that `weights @ coefficients[columns]` is zero. Another coding only rotates the weights' rows."""

    columns: np.ndarray
    weights: np.ndarray

    def contrasts(self, terms: int) -> np.ndarray:
        """The weights, with a column for every coefficient."""
        return self.weights @ np.eye(terms)[self.columns]


class _Implied(NamedTuple):
    """A column that the model may span without holding it."""

    owner: Term
    """The term that the column would belong to."""
    values: np.ndarray


class _Geometry(NamedTuple):
    """The weighted fixed columns, scaled to unit length, in the coordinates of their QR decomposition."""

    triangle: np.ndarray
    """R, whose columns have the same lengths and angles as the scaled columns."""
    inverse: np.ndarray
    lengths: np.ndarray
    """The columns' lengths before they were scaled."""
    spanned: list[_Implied]
    """The implied columns that the model does span, in the same coordinates."""


class Hypotheses:
    """The hypothesis of each term but the intercept. That of a smooth holds only its straight lines."""

    def __init__(self, design: Design) -> None:
        design = design.straightened
        self.design = design
        self.evaluator = Evaluator.as_fitted(design.frame, design.recipe)
        (self.matrix,) = build_matrices([design.parsed.fixed], self.evaluator, "fixed effects")
        """The fixed columns, including those that empty cells cost the fit."""
        self.kept = np.isin(self.matrix.names, design.terms)
        self.terms = {_name_of(term): term for term in design.parsed.fixed if term}
        self.owners = np.array([design.parsed.fixed.index(term) for term in self.matrix.terms])
        """For each of the matrix's columns, the position of its term in the formula."""
        self.containing = self._containing()

    def width(self, name: str) -> int:
        return len(self._columns([self.terms[name]]))

    def is_smooth(self, name: str) -> bool:
        return self.terms[name][0] in self.design.parsed.smooths

    def describe(self, name: str) -> str:
        """Say what is tested, as in "coefficients, averaged over visit"."""
        term = self.terms[name]
        if self.is_smooth(name):
            what = "curve"
        elif self._is_given((), term):
            what = "differences"
        else:
            what = "coefficients"
        own = _table_columns([term])
        read = _table_columns(self.containing[term])
        partners = [column for column in read if column not in own] or read
        return f"{what}, averaged over {' and '.join(partners)}" if partners else what

    def of(self, name: str) -> Hypothesis:
        """The hypothesis that a term explains nothing beyond the terms that do not contain it."""
        term = self.terms[name]
        if not self.width(name):
            return Hypothesis(np.zeros(0, int), np.zeros((0, 0)))
        triangle, inverse, lengths, spanned = self._geometry
        own = self._columns([term])
        columns = self._columns([term, *self.containing[term]])
        # The inverse's rows for some columns span all that the other columns leave unexplained.
        unexplained = np.linalg.qr(inverse[columns].T).Q
        implied = [each.values for each in spanned if self._is_given(each.owner, term)]
        implied_columns = np.reshape(implied, (len(implied), len(triangle))).T
        given = _basis(unexplained.T @ implied_columns)
        tested = np.linalg.qr(unexplained.T @ triangle[:, own]).Q
        directions = unexplained @ _basis(tested - given @ (given.T @ tested))
        return Hypothesis(columns, directions.T @ triangle[:, columns] * lengths[columns])

    def _is_given(self, owner: Term, term: Term) -> bool:
        """Whether the test of `term` must allow for an implied column of `owner`."""
        if not owner:  # The constant is given if the term's own columns make it up, as in `0 + g`.
            return bool(self.design.constant) and {*self.design.constant} <= {*self._columns([term])}
        if owner in self.containing:
            return owner not in (term, *self.containing[term])
        return {*owner}.isdisjoint(term)

    def _columns(self, terms: list[Term]) -> np.ndarray:
        """The positions of these terms' columns in the fit."""
        positions = [self.design.parsed.fixed.index(each) for each in terms]
        return np.flatnonzero(np.isin(self.owners[self.kept], positions))

    def _containing(self) -> dict[Term, list[Term]]:
        """The terms that contain each term: x:g and I(x^2) contain x, and x:g contains a spline of x."""
        fixed = self.design.parsed.fixed
        found: dict[Term, list[Term]] = {term: [] for term in fixed}
        for owner, inside in dict.fromkeys(zip(self.matrix.terms, margins(self.matrix), strict=True)):
            for position in np.unique(self.owners[list(inside)]):
                found[fixed[position]].append(owner)
        interactions = [each for each in fixed if len(each) > 1]
        main_effects = [each for each in fixed if len(each) == 1]
        for interaction, main_effect in product(interactions, main_effects):
            if self._spans_part_of(main_effect, interaction):
                found[main_effect].append(interaction)
        for term, others in found.items():
            found[term] = [each for each in dict.fromkeys(others) if each != term]
        return found

    def _spans_part_of(self, main_effect: Term, interaction: Term) -> bool:
        """Whether a main effect spans another variable that is in the interaction, as a spline of x spans x."""
        (variable,) = main_effect
        if variable in interaction:
            return False
        for other in interaction:
            if other.columns != variable.columns:
                continue
            values = self.evaluator.covariate(other)
            if isinstance(values, np.ndarray):
                own = self.matrix.values[:, self.owners == self.design.parsed.fixed.index(main_effect)]
                with_constant = np.column_stack([np.ones(len(own)), own])
                if is_spanned_by(values.reshape(len(own), -1), with_constant):
                    return True
        return False

    def _implied(self) -> Iterator[_Implied]:
        """Yield the constant, which `0 + g` spans; slopes, as `g/x` spans x; and the columns that were dropped."""
        yield _Implied((), np.ones(len(self.matrix.values)))
        slopes = []
        for parts in self.matrix.parts:
            numeric = tuple(part for part in parts if part.category is None)
            if numeric and any(part.category for part in parts):
                slopes.append(numeric)
        held = {frozenset(term) for term in self.design.parsed.fixed}
        for numeric in dict.fromkeys(slopes):
            term = tuple(part.variable for part in numeric)
            if frozenset(term) not in held:
                values = evaluate_terms([term], self.evaluator)
                yield _Implied(term, np.prod([part.of(values) for part in numeric], axis=0))
        for position in np.flatnonzero(~self.kept):
            yield _Implied(self.matrix.terms[position], self.matrix.values[:, position])

    @cached_property
    def _geometry(self) -> _Geometry:
        design = self.design
        count = len(design.terms)
        owners, implied = zip(*self._implied(), strict=True)
        constant, *others = implied
        if design.constant:  # Far from its origin, a column would pass for the constant.
            others = [each - each.mean() for each in others]
        columns = np.column_stack([design.fixed, constant, *others]) * np.sqrt(design.weights)[:, None]
        lengths = np.linalg.norm(columns, axis=0)
        whole = triangle_of(columns, np.where(lengths > 0, lengths, 1))
        triangle = whole[:count, :count]
        inside = whole[:count, count:].T
        outside = np.linalg.norm(whole[count:, count:], axis=0)
        spanned = [_Implied(owners[at], inside[at]) for at in np.flatnonzero(outside < _NEGLIGIBLE)]
        return _Geometry(triangle, np.linalg.inv(triangle), lengths, spanned)


def _name_of(term: Term) -> str:
    return ":".join(variable.name for variable in term)


def _table_columns(terms: list[Term]) -> list[str]:
    """The columns of the table that these terms read, each once."""
    columns: list[str] = []
    for variable in chain.from_iterable(terms):
        columns += variable.columns
    return list(dict.fromkeys(columns))


def _basis(vectors: np.ndarray) -> np.ndarray:
    """An orthonormal basis for what is left of vectors that had unit length."""
    directions, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return directions[:, sizes > _NEGLIGIBLE]
