"""The response's values and bounds, from a table."""

import ast

import numpy as np
import pandas as pd

from jaxqr.design.columns import as_numbers, refuse
from jaxqr.design.columns.values import as_counts
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.recipe import DesignOptions, Recipe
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


def as_response(column: pd.Series, options: DesignOptions) -> np.ndarray:
    return as_numbers(column) if options.is_measured else as_counts(column)


def refuse_marked_limits(frame: pd.DataFrame, response: Variable) -> None:
    """Refuse cells such as <50 with advice on bounds, before anything fails to read them as numbers."""
    for name in response.columns:
        column = frame[name]
        if column.dtype.kind in "iufb":
            continue
        for cell in column.dropna().unique():
            advice = advice_on_limit(cell) if isinstance(cell, str) else None
            if advice:
                refuse(column, (column == cell).to_numpy(bool, na_value=False), f"is not a number. To {advice}")


def read_response(
    response: Variable, evaluator: Evaluator, fitted: pd.DataFrame | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The response's values and bounds, on the scale of the left side. New rows come with the `fitted` ones."""
    frame = evaluator.frame
    options = evaluator.options
    if fitted is None:
        fitted = frame
    if isinstance(response.tree, ast.Name):
        column = frame[response.name]
    else:
        column = pd.Series(evaluator.vector(response), frame.index, name=response.name)
    y = as_response(column, options)
    if evaluator.fitting and not options.is_measured and not y.any():
        raise InputError(f"The counts in {response.name!r} are all zero, so there is nothing to model.")
    if not options.bounds:
        return y, None

    transformation = _transformation_of_bounds(response, fitted, evaluator.recipe)
    given = read_bounds(options.bounds, frame)
    if not options.is_measured:
        check_whole(options.bounds, given, frame)
    values = y
    if transformation:  # The bounds are compared with the column as it was recorded.
        (name,) = response.columns
        column = frame[name]
        values = evaluator.numbers(name)
    values = on_bounds(values, given)
    check_within(column, values, given)
    if evaluator.fitting:
        check_some_inside(column.name, values, given)
    y = transformation(values) if transformation else values
    return y, row_bounds(response, frame, fitted, evaluator.recipe)


def row_bounds(response: Variable, rows: pd.DataFrame, fitted: pd.DataFrame, recipe: Recipe) -> np.ndarray | None:
    """The bounds of fitted or new rows on the scale of the left side, (2, rows). None if the model has none."""
    options = recipe.options
    if not options.bounds:
        return None
    bounds = read_bounds(options.bounds, rows)
    if not options.is_measured:
        # A new row's bound may lie between two counts, where its column is a covariate too.
        lower, upper = bounds
        return np.stack([np.ceil(lower), np.floor(upper)])
    transformation = _transformation_of_bounds(response, fitted, recipe)
    return transformed(bounds, transformation) if transformation else bounds


def _transformation_of_bounds(response: Variable, fitted: pd.DataFrame, recipe: Recipe) -> Transformation | None:
    """What takes the bounds to the scale of the left side, or None if they are given on it.

    A measurement's bounds are given in its column's units. A count's are those of the count that is modelled.
    """
    is_transformed = recipe.options.is_measured and not isinstance(response.tree, ast.Name)
    return Transformation(response, fitted, recipe, "A bound") if is_transformed else None
