"""Leaving out the rows that lack a value, and saying why."""

import ast
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.panel_terms.gaps import FIRST, GAP, MISSING, on_shared_gaps
from jaxqr.design.panel_terms.means import add_means
from jaxqr.design.panel_terms.past import Past
from jaxqr.design.recipe import Recipe
from jaxqr.errors import InputError
from jaxqr.formula import Formula
from jaxqr.formula.trees import calls_in, columns_in, given_as
from jaxqr.formula.vocabulary import LEARNED

MANY_DROPPED = 0.1
"""The share of the rows from which imputing is worth its trouble."""


class Dropped(NamedTuple):
    """The rows that were left out for want of a value."""

    frame: pd.DataFrame
    """The columns that a fitted row needs, in those rows."""
    positions: np.ndarray
    """The positions of those rows in the table."""
    out_of: int
    """How many rows there were before any was dropped."""


def optional_columns(parsed: Formula, required: Collection[str]) -> set[str]:
    """The columns in which a missing value need not cost the row. The options name the `required` ones."""
    bare = [variable.name for variable in parsed.variables if isinstance(variable.tree, ast.Name)]
    subjects = [name for mean in parsed.means for name in mean.identifiers]
    optional = set(parsed.optional) - {*bare, *parsed.identifiers, *subjects, *required}
    # The mean that `within` takes is missing just where its value is.
    means = {mean.name for mean in parsed.means if optional.intersection(mean.sources)}
    return optional | means.difference(bare)


def complete_rows(frame: pd.DataFrame, parsed: Formula, optional: set[str], recipe: Recipe) -> np.ndarray:
    """Which rows have a value for every variable."""
    if not len(frame):
        raise InputError("The table has no rows.")
    kept = ~frame[[name for name in frame if name not in optional]].isna().any(axis=1).to_numpy()
    # Fewer rows can move a median and so leave another row without a value. A saved fit must lose none when it is read.
    while optional and kept.any():
        trial = Evaluator(frame[kept].copy(), recipe.copy())
        add_means(trial, parsed.means, np.ones(len(trial.frame)))
        missing = np.any([trial.missing(variable) for variable in parsed.variables], axis=0)
        if not missing.any():
            break
        kept[kept] = ~missing
    if not kept.any():
        advice = _on_lags(frame, parsed)
        raise InputError(f"There are no rows to fit: every row has a missing value ({_tally(frame)}).{advice}")
    return kept


def describe_dropped(dropped: Dropped, causes: np.ndarray, past: Past | None, parsed: Formula) -> str:
    """The warning on the dropped rows, given each one's cause."""
    lost = dropped.frame
    text = f"Dropped {len(lost):,} {'row' if len(lost) == 1 else 'rows'} of {dropped.out_of:,}"
    is_missing = causes == MISSING
    if past is None or is_missing.all():
        text += f" with missing values: {_tally(lost)}."
    else:
        lacking = lost.columns[lost.isna().any()]
        text += f" for want of a value in {' or '.join(map(repr, lacking))}: "
        text += describe_without_past(np.sum(causes == FIRST), np.sum(causes == GAP))
        if is_missing.any():
            text += f"; and {is_missing.sum():,} with missing values ({_tally(lost[is_missing])})"
        text += "."
        for advice in dict.fromkeys(on_shared_gaps(past, dropped.positions[causes == GAP])):
            text += f" {advice}"
    has_response = _has_all(lost, parsed.response.columns)
    if np.sum(is_missing & has_response) >= MANY_DROPPED * dropped.out_of:
        text += " To keep those that have a response, impute their gaps several times and combine the fits with pool."
    if call := _learned_from_fewer_rows(lost, parsed):
        text += f" {call} is computed from the rows that are left, where R would use them all."
    return text


def describe_without_past(first: int, gaps: int) -> str:
    counts = {"at a subject's start": first, "after a gap in time": gaps}
    return " and ".join(f"{count:,} {place}" for place, count in counts.items() if count)


def _learned_from_fewer_rows(lost: pd.DataFrame, parsed: Formula) -> str | None:
    """The first call that learns from the rows, and to which R would also give some of the `lost` ones."""
    for variable in parsed.variables:
        for function, call in calls_in(variable.tree):
            breaks = given_as(call, 1, "breaks") if function == "cut" else []
            counts_bins = any(isinstance(each, ast.Constant) for each in breaks)
            if (function in LEARNED or counts_bins) and _has_all(lost, columns_in(call)).any():
                return ast.unparse(call)
    for mean in parsed.means:
        if mean.name.startswith("ave(") and _has_all(lost, mean.columns).any():
            return mean.name
    return None


def _has_all(frame: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
    """Which rows have a value in each of these columns."""
    return frame.filter(names).notna().all(axis=1).to_numpy()


def _on_lags(frame: pd.DataFrame, parsed: Formula) -> str:
    """Advice to end an error with, if some lag has no value in any row."""
    lags = [each.name for each in parsed.past if each.steps and each.name in frame]
    if any(frame[name].isna().all() for name in lags):
        return " A lag looks for the time less k. If the periods are further apart, give k, or number them 1, 2, 3."
    return ""


def _tally(frame: pd.DataFrame) -> str:
    """The number of missing values in each column that has any, in words."""
    return ", ".join(f"{count:,} in {name!r}" for name, count in frame.isna().sum().items() if count)
