"""Marginality: which categories of a term get a column for every level, and which get contrasts."""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

from jaxqr.formula.expressions import Variable
from jaxqr.formula.terms import Term

Coding = dict[Variable, bool]
"""The variables of one product. True marks a category with a column for every level."""


def codings(terms: Sequence[Term], categories: Sequence[Collection[Variable]]) -> Iterator[list[Coding]]:
    """The products that span each term and repeat no earlier product. `categories` lists each term's categories.

    A term spans its numeric variables times the contrasts of each subset of its categories. The subsets that are
    new are kept, and one that adds a single category to another absorbs it, since 1 + contrasts = all levels.
    """
    spanned: set[frozenset[Variable]] = set()
    for term, own in zip(terms, categories, strict=True):
        found: list[Coding] = []
        for piece in pieces(term, own):
            if frozenset(piece) not in spanned:
                spanned.add(frozenset(piece))
                _absorb(found, dict.fromkeys(piece, False))
        yield sorted(found, key=len)


def pieces(term: Term, optional: Collection[Variable]) -> Iterator[Term]:
    """The term with each subset of the `optional` variables, shortest first."""
    inside = [variable for variable in term if variable in optional]
    for size in range(len(inside) + 1):
        for subset in combinations(inside, size):
            yield tuple(variable for variable in term if variable in subset or variable not in inside)


def full_in_r(terms: Sequence[Term], categories: Collection[Variable]) -> list[set[Variable]]:
    """The categories to which R gives a column for every level, in each term.

    R uses contrasts if the rest of the term lies within an earlier term. With no intercept, the first category that
    would have contrasts has all its levels.
    """
    full: list[set[Variable]] = []
    earlier: list[set[Variable]] = [set()]
    lacks_intercept = () not in terms
    for term in terms:
        own: set[Variable] = set()
        for variable in term:
            if variable not in categories:
                continue
            rest = set(term) - {variable}
            if not any(rest <= each for each in earlier):
                own.add(variable)
            elif lacks_intercept:
                own.add(variable)
                lacks_intercept = False
        full.append(own)
        earlier.append(set(term))
    return full


def _absorb(found: list[Coding], coding: Coding) -> None:
    """Add a product to those `found`. If it is one of them times one category's contrasts, the two become one."""
    for simpler in sorted(found, key=len):
        if len(simpler) == len(coding) - 1 and simpler.items() <= coding.items():
            (extra,) = coding.keys() - simpler.keys()
            if not coding[extra]:
                found.remove(simpler)
                return _absorb(found, coding | {extra: True})
    found.append(coding)
