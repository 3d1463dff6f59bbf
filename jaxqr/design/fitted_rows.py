"""Choosing the rows of a table that a model is fitted to, and the columns that it reads of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.missing import Dropped, complete_rows, optional_columns
from jaxqr.design.new_rows import select
from jaxqr.design.panel_terms.past import Past
from jaxqr.design.recipe import Recipe
from jaxqr.design.response.bounds import bound_columns
from jaxqr.design.response.reading import read_response, refuse_marked_limits
from jaxqr.design.weights import weighted_rows
from jaxqr.formula import Formula


class FittedRows(NamedTuple):
    """The part of a table that a model is fitted to."""

    frame: pd.DataFrame
    """The columns that the model reads, with the lags, in the rows that it keeps."""
    positions: np.ndarray
    """The positions of the kept rows in the table."""
    dropped: Dropped
    history: pd.DataFrame | None
    """The columns that `lag` and `first` read, in every row of the table."""
    past: Past | None


def columns_read(parsed: Formula, recipe: Recipe) -> set[str]:
    """The table's own columns that the formula or an option reads."""
    return {*parsed.columns, *recipe.options.required_columns, *bound_columns(recipe.options.bounds)}


def choose_rows(table: pd.DataFrame, parsed: Formula, recipe: Recipe, saved_history: pd.DataFrame | None) -> FittedRows:
    """Leave out the rows of weight zero, and then those that lack a value.

    A saved fit's table has its lags already, and comes with the `saved_history` that they were taken from.
    """
    options = recipe.options
    read = columns_read(parsed, recipe)
    offered = select(table, {header: header for header in map(str, table.columns) if header in read})
    refuse_marked_limits(offered, parsed.response)
    if options.bounds and parsed.past_responses:
        # Every response must lie within its bounds, since a row that is dropped may still be the next one's lag.
        observed = offered.dropna(subset=parsed.response.columns)
        read_response(parsed.response, Evaluator(observed, recipe.copy()))

    history = saved_history
    past = None
    if parsed.past:
        if history is None:
            history = offered[list(parsed.underlying(each.name for each in parsed.past))]
        past = Past(history, parsed, recipe)
        recipe.learned.origin = past.recipe.learned.origin
        with_lags = past.frame if saved_history is None else table
        for each in parsed.past:
            offered[each.name] = with_lags[each.name].array

    positions = np.arange(len(table))
    if options.weights is not None:
        positions = np.flatnonzero(weighted_rows(offered, options.weights))
    if len(positions) < len(table):
        offered = offered.iloc[positions]

    needed_names = {*parsed.needed, *options.required_columns}
    needed = offered[[name for name in offered if name in needed_names]]
    optional = optional_columns(parsed, options.required_columns)
    is_kept = complete_rows(needed, parsed, optional, recipe)
    return FittedRows(
        frame=offered if is_kept.all() else offered[is_kept],
        positions=positions[is_kept],
        dropped=Dropped(needed[~is_kept], positions[~is_kept], len(needed)),
        history=history,
        past=past,
    )
