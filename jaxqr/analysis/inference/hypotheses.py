"""What the test of a term is a test of, so that no reference level or origin decides it.

These are the hypotheses of type II. Regress the fitted linear predictor, over the fitted rows, on the term and on all
terms that do not contain it. The term's part of that regression is what is tested.
"""

from collections.abc import Iterator
from copy import deepcopy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxqr.design import Design
from jaxqr.design.coding.logicals import build_matrices
from jaxqr.design.coding.matrix import evaluate_terms
from jaxqr.design.coding.structure import margins
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.rank import lies_within, triangle_of
from jaxqr.formula.terms import Term

_NEGLIGIBLE = 1e-6
"""Of a vector of unit length."""


class Hypothesis(NamedTuple):
    """That `weights @ coefficients[columns]` is zero. Another coding of the model only rotates the weights' rows."""

    columns: np.ndarray
    weights: np.ndarray

    def contrasts(self, terms: int) -> np.ndarray:
        """The weights, with a column for every coefficient."""
        return self.weights @ np.eye(terms)[self.columns]


class Hypotheses:
    """One for each term but the intercept. Of a smooth, they hold only its straight lines."""

    def __init__(self, design: Design) -> None:
        design = design.straightened
        self.design = design
        self.evaluator = Evaluator(design.frame, deepcopy(design.recipe), fitting=False)
        (self.matrix,) = build_matrices([design.parsed.fixed], self.evaluator, "fixed effects")
        """With the columns that empty cells cost the fit."""
        self.kept = np.isin(self.matrix.names, design.terms)
        self.terms = {":".join(each.name for each in term): term for term in design.parsed.fixed if term}
        self.owners = np.array([design.parsed.fixed.index(term) for term in self.matrix.terms])
        self.containing = self._containing()

    def width(self, name: str) -> int:
        return len(self._columns([self.terms[name]]))

    def is_smooth(self, name: str) -> bool:
        return self.terms[name][0] in self.design.parsed.smooths

    def describe(self, name: str) -> str:
        term = self.terms[name]
        own = dict.fromkeys(column for each in term for column in each.columns)
        read = dict.fromkeys(column for other in self.containing[term] for each in other for column in each.columns)
        what = "curve" if self.is_smooth(name) else "differences" if self._is_given((), term) else "coefficients"
        partners = [column for column in read if column not in own] or read
        return f"{what}, averaged over {' and '.join(partners)}" if partners else what

    def of(self, name: str) -> Hypothesis:
        term = self.terms[name]
        if not self.width(name):
            return Hypothesis(np.zeros(0, int), np.zeros((0, 0)))
        triangle, inverse, lengths, spanned = self._geometry
        own = self._columns([term])
        columns = self._columns([term, *self.containing[term]])
        # The inverse's rows for some columns span all that the other columns leave unexplained.
        left = np.linalg.qr(inverse[columns].T)[0]
        others = [vector for owner, vector in spanned if self._is_given(owner, term)]
        given = _basis(left.T @ np.reshape(others, (len(others), len(triangle))).T)
        tested = np.linalg.qr(left.T @ triangle[:, own])[0]
        directions = left @ _basis(tested - given @ (given.T @ tested))
        return Hypothesis(columns, directions.T @ triangle[:, columns] * lengths[columns])

    def _is_given(self, owner: Term, term: Term) -> bool:
        """Whether the test of `term` must allow for an implied column of `owner`."""
        if not owner:
            return bool(self.design.constant) and {*self.design.constant} <= {*self._columns([term])}
        if owner in self.containing:
            return owner not in (term, *self.containing[term])
        return {*owner}.isdisjoint(term)

    def _columns(self, terms: list[Term]) -> np.ndarray:
        return np.flatnonzero(np.isin(self.owners[self.kept], [self.design.parsed.fixed.index(each) for each in terms]))

    def _containing(self) -> dict[Term, list[Term]]:
        """For each term those that contain it: x:g and I(x^2) for x, and x:g for a spline of x."""
        fixed = self.design.parsed.fixed
        found: dict[Term, list[Term]] = {term: [] for term in fixed}
        for owner, inside in dict.fromkeys(zip(self.matrix.terms, margins(self.matrix), strict=True)):
            for position in np.unique(self.owners[list(inside)]):
                found[fixed[position]].append(owner)
        for other in (each for each in fixed if len(each) > 1):
            for term in (each for each in fixed if len(each) == 1 and each[0] not in other):
                alike = [self.evaluator.covariate(each) for each in other if each.columns == term[0].columns]
                for values in (each for each in alike if isinstance(each, np.ndarray)):
                    own = self.matrix.values[:, self.owners == fixed.index(term)]
                    if lies_within(values.reshape(len(own), -1), np.column_stack([np.ones(len(own)), own])):
                        found[term].append(other)
        return {term: [each for each in dict.fromkeys(others) if each != term] for term, others in found.items()}

    def _implied(self) -> Iterator[tuple[Term, np.ndarray]]:
        """Columns that the model may span without holding them, each with the term that it would belong to.

        They are the constant in `0 + g`, x in `g/x`, and the columns that were dropped.
        """
        yield (), np.ones(len(self.matrix.values))
        slopes = dict.fromkeys(
            tuple(part for part in parts if part.category is None)
            for parts in self.matrix.parts
            if any(part.category for part in parts)
        )
        held = {frozenset(term) for term in self.design.parsed.fixed}
        for parts in slopes:
            if parts and frozenset(term := tuple(part.variable for part in parts)) not in held:
                values = evaluate_terms([term], self.evaluator)
                yield term, np.prod([part.of(values) for part in parts], axis=0)
        for position in np.flatnonzero(~self.kept):
            yield self.matrix.terms[position], self.matrix.values[:, position]

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[tuple[Term, np.ndarray]]]:
        """R of the weighted columns at unit length, its inverse, their lengths, and the implied columns beside R."""
        design = self.design
        count = len(self.design.terms)
        owners, implied = zip(*self._implied(), strict=True)
        if design.constant:  # Far from its origin, a column would pass for the constant.
            implied = (implied[0], *(each - each.mean() for each in implied[1:]))
        columns = np.column_stack([design.fixed, *implied]) * np.sqrt(design.weights)[:, None]
        lengths = np.linalg.norm(columns, axis=0)
        whole = triangle_of(columns, np.where(lengths > 0, lengths, 1))
        triangle = whole[:count, :count]
        outside = np.linalg.norm(whole[count:, count:], axis=0)
        found = zip(owners, whole[:count, count:].T, outside, strict=True)
        spanned = [(owner, vector) for owner, vector, rest in found if rest < _NEGLIGIBLE]
        return triangle, np.linalg.inv(triangle), lengths, spanned


def _basis(vectors: np.ndarray) -> np.ndarray:
    """Orthonormal, for what is left of vectors that had unit length."""
    directions, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return directions[:, sizes > _NEGLIGIBLE]
