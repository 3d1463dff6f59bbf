"""A model's covariates, and the terms `between(x, id)` that it could add, for Mundlak's test."""

import ast
from collections.abc import Iterator
from itertools import chain

import numpy as np

from jaxqr.design import Design, Grouping, Units
from jaxqr.design.columns.categories import Category
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.evaluation.kinds import is_category
from jaxqr.formula.expressions import Variable
from jaxqr.formula.names import quoted

MOST_LEVELS = 12
"""A category with more levels is not tested."""
_WRAPPERS = ("I", "poly", "bs", "ns", "cr", "s", "dummy")
"""The functions that may stand between a term of several columns and the covariate in their first argument."""


def covariates_of(design: Design) -> Iterator[tuple[str, np.ndarray]]:
    """The fixed terms' variables as `between` takes them: a spline's argument, and a category's dummies."""
    parsed = design.parsed
    evaluator = Evaluator.as_fitted(design.frame, design.recipe)
    for variable in dict.fromkeys(chain.from_iterable(parsed.fixed)):
        if parsed.reads_response(variable.columns):  # A past count always correlates with the effects.
            continue
        tree = variable.tree
        values = evaluator.covariate(variable)
        if isinstance(values, np.ndarray) and values.ndim > 1:
            while isinstance(tree, ast.Call) and ast.unparse(tree.func) in _WRAPPERS:
                tree = tree.args[0]
            inner = Variable(ast.unparse(tree), tree, variable.columns)
            values = evaluator.covariate(inner) if is_category(evaluator, tree) else evaluator.vector(inner, gaps=True)
        if not isinstance(values, Category):
            if isinstance(tree, ast.BinOp):  # Bare, its operator would be read as one between terms.
                tree = ast.Call(ast.Name("I"), [tree], [])
            yield ast.unparse(tree), values
        elif len(values.levels) <= MOST_LEVELS:
            for code, label in enumerate(values.labels[1:], start=1):
                yield f'dummy({ast.unparse(tree)}, "{label}")', (values.codes == code).astype(float)


def means_by(design: Design, factor: Units, values: np.ndarray) -> np.ndarray:
    """Give each row the weighted mean of `values` in its level of the factor."""
    totals = np.maximum(np.bincount(factor.codes, design.weights), 1e-300)
    means = np.bincount(factor.codes, design.weights * values) / totals
    return means[factor.codes]


def varying_means(
    design: Design, factor: Grouping, covariates: dict[str, np.ndarray]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the means of each covariate that varies both within the factor's levels and between them."""
    for name, values in covariates.items():
        centred = values - (values.mean() if design.constant else 0)
        means = means_by(design, factor, centred)
        if min(means.std(), (centred - means).std()) > 1e-6 * centred.std():
            yield name, means


def spelled(design: Design, factor: Grouping) -> str:
    """The factor as a formula names it."""
    return ":".join(map(quoted, design.parsed.identifiers_of(factor.name)))
