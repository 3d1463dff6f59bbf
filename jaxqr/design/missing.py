"""Leaving out the rows that lack a value, and saying why."""

import ast
import copy
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Recipe
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.panel_terms.gaps import FIRST, GAP, MISSING, on_shared_gaps
from jaxqr.design.panel_terms.means import add_means
from jaxqr.design.panel_terms.past import Past
from jaxqr.errors import InputError
from jaxqr.formula import Formula
from jaxqr.formula.trees import calls_in, columns_in, given_as
from jaxqr.formula.vocabulary import LEARNED

MANY_DROPPED = 0.1
"""The share of the rows from which imputing is worth its trouble."""


def optional_columns(parsed: Formula, reserved: Collection[str | None]) -> set[str]:
    """The columns in which a missing value need not cost the row."""
    bare = [variable.name for variable in parsed.variables if isinstance(variable.tree, ast.Name)]
    subjects = [name for each in parsed.means for name in each.identifiers]
    optional = set(parsed.optional) - {*bare, *parsed.identifiers, *subjects, *reserved}
    # The mean that `within` takes is missing just where its value is.
    return optional | {each.name for each in parsed.means if each.name not in bare and {*each.sources} & optional}


def complete_rows(frame: pd.DataFrame, parsed: Formula, optional: set[str], recipe: Recipe) -> np.ndarray:
    """Which rows have a value for every variable."""
    if not len(frame):
        raise InputError("The table has no rows.")
    kept = ~frame[[name for name in frame if name not in optional]].isna().any(axis=1).to_numpy()
    # Fewer rows can move a median and so leave another row without a value. A saved fit must lose none when it is read.
    while optional and kept.any():
        trial = Evaluator(frame[kept].copy(), copy.deepcopy(recipe))
        add_means(trial, parsed.means, np.ones(len(trial.frame)))
        missing = np.any([trial.missing(variable) for variable in parsed.variables], axis=0)
        if not missing.any():
            break
        kept[kept] = ~missing
    if not kept.any():
        advice = _on_lags(frame, parsed)
        raise InputError(f"There are no rows to fit: every row has a missing value ({_tally(frame)}).{advice}")
    return kept


def describe_dropped(
    lost: pd.DataFrame, total: int, causes: np.ndarray, places: np.ndarray, past: Past | None, parsed: Formula
) -> str:
    """The warning on the `lost` rows, given each one's cause and its position in the table."""
    text = f"Dropped {len(lost):,} {'row' if len(lost) == 1 else 'rows'} of {total:,}"
    missing = causes == MISSING
    if past is None or missing.all():
        text += f" with missing values: {_tally(lost)}."
    else:
        text += f" for want of a value in {' or '.join(map(repr, lost.columns[lost.isna().any()]))}: "
        text += describe_without_past(np.sum(causes == FIRST), np.sum(causes == GAP))
        text += f"; and {missing.sum():,} with missing values ({_tally(lost[missing])})." if missing.any() else "."
        text = " ".join([text, *dict.fromkeys(on_shared_gaps(past, places[causes == GAP]))])
    has_response = lost.filter(parsed.response.columns).notna().all(axis=1).to_numpy()
    if np.sum(missing & has_response) >= MANY_DROPPED * total:
        text += " To keep those that have a response, impute their gaps several times and combine the fits with pool."
    for function, call in (each for variable in parsed.variables for each in calls_in(variable.tree)):
        counts_bins = function == "cut" and any(isinstance(each, ast.Constant) for each in given_as(call, 1, "breaks"))
        if (function in LEARNED or counts_bins) and lost.filter(columns_in(call)).notna().all(axis=1).any():
            return f"{text} {ast.unparse(call)} is computed from the rows that are left, where R would use them all."
    for mean in parsed.means:
        if mean.name.startswith("ave(") and lost.filter(mean.columns).notna().all(axis=1).any():
            return f"{text} {mean.name} is computed from the rows that are left, where R would use them all."
    return text


def describe_without_past(first: int, gaps: int) -> str:
    counts = {"at a subject's start": first, "after a gap in time": gaps}
    return " and ".join(f"{count:,} {place}" for place, count in counts.items() if count)


def _on_lags(frame: pd.DataFrame, parsed: Formula) -> str:
    if any(each.steps and each.name in frame and frame[each.name].isna().all() for each in parsed.past):
        return " A lag looks for the time less k. If the periods are further apart, give k, or number them 1, 2, 3."
    return ""


def _tally(frame: pd.DataFrame) -> str:
    return ", ".join(f"{count:,} in {name!r}" for name, count in frame.isna().sum().items() if count)
