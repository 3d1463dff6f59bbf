"""Where a logical is one column of 0 and 1, and where it has a column for each value."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqr.design.coding.marginality import full_in_r, pieces
from jaxqr.design.coding.matrix import Matrix, build_matrix, evaluate_terms
from jaxqr.design.coding.parts import Values
from jaxqr.design.columns.categories import Category
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.evaluation.kinds import is_logical
from jaxqr.design.evaluation.smooths import count_wiggly_columns
from jaxqr.design.rank import lies_within
from jaxqr.formula import limits
from jaxqr.formula.expressions import Variable
from jaxqr.formula.smooths import call_of
from jaxqr.formula.terms import Term
from jaxqr.formula.trees import is_call_to


def build_matrices(sums: Sequence[Sequence[Term]], evaluator: Evaluator, place: str, taken: int = 0) -> list[Matrix]:
    """A matrix for each sum of terms in one `place`: the fixed effects, or the bars of one grouping factor.

    A logical has a column for each value where R gives it both, unless one column spans as much. So `0 + b` has two,
    and the hinge in `t + I(t - 5):I(t > 5)`, whose second R would report as NA, has one.

    Other terms have `taken` so many columns of the limit. The smooths' wiggly ones, which are built later, count too.
    """
    smooths = [call_of(term[0]) for terms in sums for term in terms if term and is_call_to(term[0].tree, "s")]
    for call in smooths:
        taken += count_wiggly_columns(evaluator, call)
        limits.check_size("The formula", taken, len(evaluator.frame))
    values = [evaluate_terms(terms, evaluator, taken) for terms in sums]
    doubled = [_doubled_in_r(terms, own, evaluator) for terms, own in zip(sums, values, strict=True)]

    def build(chosen: list[list[int]], state: dict[str, Any]) -> list[Matrix]:
        matrices: list[Matrix] = []
        for number, terms in enumerate(sums):
            logicals = [each if [number, at] in chosen else set() for at, each in enumerate(doubled[number])]
            cells = state.setdefault(str(number), {})
            before = taken + sum(len(each.names) for each in matrices)
            matrices.append(build_matrix(terms, values[number], logicals, evaluator.frame.index, cells, before))
        return matrices

    def choose() -> list[list[int]]:
        chosen = [[number, at] for number, each in enumerate(doubled) for at, found in enumerate(each) if found]
        if not chosen:
            return []
        in_r = np.hstack([matrix.values for matrix in build(chosen, {})])

        def suffice(fewer: list[list[int]]) -> bool:
            return lies_within(in_r, np.hstack([matrix.values for matrix in build(fewer, {})]))

        candidates = chosen
        if suffice([]):
            chosen = []
        for candidate in list(chosen):
            if (fewer := [each for each in chosen if each != candidate]) and suffice(fewer):
                chosen = fewer
        for number, at in candidates if len(sums) > 1 else ():
            if [number, at] not in chosen:
                name = min(variable.name for variable in doubled[number][at])
                evaluator.doubts.append(
                    f"Among the {place}, {name} has one effect, where lme4 would give it one for each value and "
                    f"repeat another effect. Write as.numeric({name}) to say that you mean one."
                )
        return chosen

    return build(evaluator.remember("doubled", place, choose), evaluator.remember("nested", place, dict))


def _doubled_in_r(terms: Sequence[Term], values: Values, evaluator: Evaluator) -> list[set[Variable]]:
    """For each term, the logicals to which R gives two columns."""
    if evaluator.language.logicals_are_numbers:
        return [set() for _ in terms]
    categories = {variable for variable, value in values.items() if isinstance(value, Category)}
    logicals = {variable for variable in values.keys() - categories if is_logical(evaluator, variable.tree)}
    full = full_in_r(terms, categories | logicals)
    in_r = {frozenset(piece) for term, own in zip(terms, full, strict=True) for piece in pieces(term, own)}
    for term, own in zip(terms, full, strict=True):
        if not in_r.issuperset(map(frozenset, pieces(term, categories | own))):
            evaluator.doubts.append(
                f"{':'.join(each.name for each in term)} has a column for every level, where R would leave the first "
                "out although no other term stands for it. Add the simpler terms inside it, and the two agree."
            )
            break
    return [own & logicals for own in full]
