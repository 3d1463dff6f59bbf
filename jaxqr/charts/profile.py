"""The rows along which a fan is predicted: one covariate varied, the other columns held."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import are_rows_units, subjects
from jaxqr.analysis.prediction.covariates import as_quantity, is_continuous, settable
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.columns import factorize, label
from jaxqr.design.columns.levels import match
from jaxqr.errors import InputError
from jaxqr.support.checks import choice

GRID_POINTS = 300
FEW_VALUES = 8
MOST_CATEGORIES = 20


class Grid(NamedTuple):
    """The values that a covariate takes along the axis."""

    values: Any
    places: np.ndarray
    """Where each value lies on the axis."""
    observed: np.ndarray
    """Where each fitted row lies on the axis. It is NaN for a level that is left out."""
    categorical: bool


def grid_of(design: Design, name: str) -> Grid:
    """A fine grid over a column's range, or its observed values where the model knows no others."""
    column = design.frame[name]
    quantity = as_quantity(design, name)
    if quantity is not None and is_continuous(design, name):
        if quantity.dtype.kind == "M":
            grid = pd.date_range(quantity.min(), quantity.max(), GRID_POINTS).to_numpy()
        else:
            grid = np.linspace(quantity.min(), quantity.max(), GRID_POINTS)
        return Grid(grid, grid, quantity.to_numpy(), categorical=False)
    if quantity is not None and quantity.nunique() > FEW_VALUES:
        places, first = np.unique(quantity.to_numpy(), return_index=True)
        return Grid(column.iloc[first].array, places, quantity.to_numpy(), categorical=False)
    codes, levels = factorize(column)
    commonest_first = np.argsort(-np.bincount(codes, design.weights), kind="stable")
    kept = np.sort(commonest_first[:MOST_CATEGORIES])
    place_of = np.full(len(levels), np.nan)
    place_of[kept] = range(len(kept))
    return Grid(levels[kept], place_of[kept], place_of[codes], categorical=True)


def rows_of_subject(design: Design, subject: Any) -> tuple[str, np.ndarray]:
    """A subject's name in a legend, and a mask of its rows. With no subject, the mask takes every row."""
    if subject is None:
        return "", np.ones(len(design.y), bool)
    if are_rows_units(design):
        raise InputError("The model has no subjects. Fit it with a random effect such as (1 | id), or with cluster.")
    factor = subjects(design)
    code = -1
    if pd.api.types.is_scalar(subject):
        (code,) = match(pd.Series([subject], name=factor.name), factor.levels)
    if code < 0:
        (example,) = factor.levels[:1].tolist()
        raise InputError(f"subject must be one fitted level of {factor.name}, such as {example!r}, not {subject!r}.")
    return f"{factor.name} {label(subject)}", factor.codes == code


def held_values(design: Design, covariate: str, at: Mapping[str, Any] | None, rows: np.ndarray) -> dict[str, Any]:
    """Every other column that a prediction reads, at its value in `at` or else at one that is typical of the `rows`."""
    names = [name for name in settable(design) if name != covariate]
    at = {} if at is None else at
    if not isinstance(at, Mapping) or any(map(pd.api.types.is_list_like, at.values())):
        raise InputError(f'at must give each column one value, as in {{"age": 30}}, not {at!r}.')
    if at and not names:
        raise InputError(f"at has nothing to set: the model reads no column but {covariate!r}.")
    for name in at:
        choice("A column in at", name, names)
    held = {name: at[name] if name in at else _typical(design, name, design.weights * rows) for name in names}
    try:
        unseen_rows(design, covariate, design.frame[covariate].array[:1], held)
    except InputError:  # The commonest values of nested categories may never occur together.
        discrete = [name for name in names if name not in at and not is_continuous(design, name)]
        if discrete:
            commonest_together = design.frame.loc[rows, discrete].value_counts(dropna=False).idxmax()
            held.update(zip(discrete, commonest_together, strict=True))
    return held


def unseen_rows(design: Design, covariate: str, values: Any, held: dict[str, Any]) -> Rows:
    """Rows of a subject that the fit never saw, even where a grouping column is also a covariate."""
    rows = build_rows(design, pd.DataFrame({covariate: values, **held}))
    groupings = tuple(replace(each, codes=np.full(len(values), -1)) for each in rows.groupings)
    return replace(rows, groupings=groupings)


def _typical(design: Design, name: str, weights: np.ndarray) -> Any:
    """The weighted median of a continuous column or the commonest value of another. Either was observed."""
    column = design.frame[name]
    quantity = as_quantity(design, name)
    if quantity is not None and is_continuous(design, name):
        order = np.argsort(quantity.to_numpy())
        cumulative = (weights * quantity.notna().to_numpy())[order].cumsum()
        middle = np.searchsorted(cumulative, cumulative[-1] / 2)
        return column.iloc[order[middle]]
    codes, levels = factorize(column)
    return levels[np.bincount(codes, weights).argmax()]
