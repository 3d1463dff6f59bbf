"""Where a logical is one column of 0 and 1, and where it has a column for each value."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxqr.design.coding.marginality import full_in_r, pieces
from jaxqr.design.coding.matrix import Matrix, build_matrix, evaluate_terms
from jaxqr.design.coding.parts import Values
from jaxqr.design.columns.categories import Category
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.evaluation.kinds import is_logical
from jaxqr.design.evaluation.smooths import count_wiggly_columns
from jaxqr.design.rank import is_spanned_by
from jaxqr.design.recipe import Nesting, TermPosition, remember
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
    for terms in sums:
        for term in terms:
            if term and is_call_to(term[0].tree, "s"):
                taken += count_wiggly_columns(evaluator, call_of(term[0]))
                limits.check_size("The formula", taken, len(evaluator.frame))
    values = [evaluate_terms(terms, evaluator, taken) for terms in sums]
    in_r: dict[TermPosition, set[Variable]] = {}
    for number, terms in enumerate(sums):
        for position, logicals in enumerate(_doubled_in_r(terms, values[number], evaluator)):
            in_r[TermPosition(number, position)] = logicals

    def build(doubled: list[TermPosition], nestings: dict[TermPosition, Nesting]) -> list[Matrix]:
        matrices = []
        before = taken
        for number, terms in enumerate(sums):
            positions = [TermPosition(number, position) for position in range(len(terms))]
            logicals = [in_r[each] if each in doubled else set() for each in positions]
            own_nestings = [nestings.setdefault(each, Nesting()) for each in positions]
            matrix = build_matrix(terms, values[number], logicals, evaluator.frame.index, own_nestings, before)
            matrices.append(matrix)
            before += len(matrix.names)
        return matrices

    def columns_with(doubled: list[TermPosition]) -> np.ndarray:
        return np.hstack([matrix.values for matrix in build(doubled, {})])

    def choose() -> list[TermPosition]:
        candidates = [position for position, logicals in in_r.items() if logicals]
        chosen = _fewest_doubled(candidates, columns_with)
        for position in candidates:
            if len(sums) > 1 and position not in chosen:
                name = min(variable.name for variable in in_r[position])
                evaluator.doubts.append(
                    f"Among the {place}, {name} has one effect, where lme4 would give it one for each value and "
                    f"repeat another effect. Write as.numeric({name}) to say that you mean one."
                )
        return chosen

    learned = evaluator.learned
    return build(remember(learned.doubled, place, choose), learned.nestings.setdefault(place, {}))


def _fewest_doubled(
    candidates: list[TermPosition], columns_with: Callable[[list[TermPosition]], np.ndarray]
) -> list[TermPosition]:
    """The terms whose logicals need two columns, if the matrix is to span all that R's does."""
    if not candidates:
        return []
    in_r = columns_with(candidates)
    if is_spanned_by(in_r, columns_with([])):
        return []
    chosen = candidates
    for candidate in candidates:
        fewer = [each for each in chosen if each != candidate]
        if fewer and is_spanned_by(in_r, columns_with(fewer)):
            chosen = fewer
    return chosen


def _doubled_in_r(terms: Sequence[Term], values: Values, evaluator: Evaluator) -> list[set[Variable]]:
    """The logicals to which R gives two columns, in each term."""
    if evaluator.language.logicals_are_numbers:
        return [set() for _ in terms]
    categories = {variable for variable, value in values.items() if isinstance(value, Category)}
    logicals = {variable for variable in values.keys() - categories if is_logical(evaluator, variable.tree)}
    full = full_in_r(terms, categories | logicals)
    in_r: set[frozenset[Variable]] = set()
    for term, own in zip(terms, full, strict=True):
        in_r.update(map(frozenset, pieces(term, own)))
    for term, own in zip(terms, full, strict=True):
        if not in_r.issuperset(map(frozenset, pieces(term, categories | own))):
            evaluator.doubts.append(
                f"{':'.join(each.name for each in term)} has a column for every level, where R would leave the first "
                "out although no other term stands for it. Add the simpler terms inside it, and the two agree."
            )
            break
    return [own & logicals for own in full]
