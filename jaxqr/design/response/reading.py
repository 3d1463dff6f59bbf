"""The response's values and bounds, from a table."""

import ast

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Recipe
from jaxqr.design.columns import as_numbers, refuse
from jaxqr.design.columns.values import as_counts
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.response.bounds import (
    check_some_inside,
    check_whole,
    check_within,
    on_bounds,
    read_bounds,
    transformed,
)
from jaxqr.design.response.transformation import Transformation
from jaxqr.errors import InputError
from jaxqr.formula.expressions import Variable
from jaxqr.table.cells.limits import advice_on_limit

RESPONSES = ("count", "continuous")


def is_measured(recipe: Recipe) -> bool:
    return recipe["response"] == "continuous"


def as_response(column: pd.Series, recipe: Recipe) -> np.ndarray:
    return as_numbers(column) if is_measured(recipe) else as_counts(column)


def refuse_marked_limits(frame: pd.DataFrame, response: Variable) -> None:
    """Cells such as <50, before anything fails to read them as numbers."""
    for name in response.columns:
        if (column := frame[name]).dtype.kind not in "iufb":
            for cell in column.dropna().unique():
                if isinstance(cell, str) and (advice := advice_on_limit(cell)):
                    refuse(column, (column == cell).to_numpy(bool, na_value=False), f"is not a number. To {advice}")


def read_response(
    response: Variable, evaluator: Evaluator, fitted: pd.DataFrame | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Its values and its bounds, both on the scale of the formula's left side. New rows come with the `fitted` ones."""
    frame = evaluator.frame
    recipe = evaluator.recipe
    fitted = evaluator.frame if fitted is None else fitted
    if isinstance(response.tree, ast.Name):
        column = frame[response.name]
    else:
        column = pd.Series(evaluator.vector(response), frame.index, name=response.name)
    y = as_response(column, recipe)
    if evaluator.fitting and not is_measured(recipe) and not y.any():
        raise InputError(f"The counts in {response.name!r} are all zero, so there is nothing to model.")
    if not recipe["bounds"]:
        return y, None
    own = _of_bounds(response, fitted, recipe)
    given = read_bounds(recipe["bounds"], frame)
    if not is_measured(recipe):
        check_whole(recipe["bounds"], given, frame)
    values = on_bounds(evaluator.numbers(*response.columns) if own else y, given)
    bounded = frame[response.columns[0]] if own else column
    check_within(bounded, values, given)
    if evaluator.fitting:
        check_some_inside(bounded.name, values, given)
    return own(values) if own else values, row_bounds(response, frame, fitted, recipe)


def row_bounds(response: Variable, rows: pd.DataFrame, fitted: pd.DataFrame, recipe: Recipe) -> np.ndarray | None:
    """Those of fitted or new rows. A new row's may lie between two counts, where its column is a covariate too."""
    if not recipe["bounds"]:
        return None
    bounds = read_bounds(recipe["bounds"], rows)
    own = _of_bounds(response, fitted, recipe)
    if not is_measured(recipe):
        return np.stack([np.ceil(bounds[0]), np.floor(bounds[1])])
    return transformed(bounds, own) if own else bounds


def _of_bounds(response: Variable, fitted: pd.DataFrame, recipe: Recipe) -> Transformation | None:
    """A measurement's bounds are given in its column's units. A count's are those of the count that is modelled."""
    is_transformed = is_measured(recipe) and not isinstance(response.tree, ast.Name)
    return Transformation(response, fitted, recipe, "A bound") if is_transformed else None
