"""Whether a subject's successive residuals are more alike than its others, as when one period carries over to the next.

Residuals that each leave one row out correlate even under the right model, since they share the other rows. So the
test compares successive pairs with all of a subject's pairs. Random slopes make that correlation depend on the pair,
and a Gaussian mixed model says how.
"""

import ast
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.diagnostics.residuals import column_for_rows
from jaxqr.analysis.inference.clusters import are_rows_units, membership, subjects
from jaxqr.design import Design, Units
from jaxqr.design.columns import kind_of, label, refuse
from jaxqr.design.panel_terms.periods import time_order
from jaxqr.errors import InputError
from jaxqr.formula.names import quoted

FEWEST_SUBJECTS = 5
SIGNIFICANCE = 0.05


def serial_correlation(design: Design, residuals: np.ndarray, loadings: np.ndarray, time: Any) -> pd.DataFrame:
    """`correlation, se, p_value, pairs, advice`.

    `loadings`, (rows, effects), are the subjects' random columns for standard normal effects, over each row's SD.
    """
    if are_rows_units(design):
        raise InputError("The test is within subjects, and the model has none. Add (1 | id), or name them as cluster.")
    units, column = subjects(design), column_for_rows(design, "time", time)
    before, after = _successive(units, column)
    sizes = np.bincount(units.codes)
    if np.sum(sizes > 2) < FEWEST_SUBJECTS:
        raise InputError(f"The test needs {FEWEST_SUBJECTS} or more subjects that have three or more rows each.")

    def products(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By subject: the sum over its successive pairs, and what as many of any of its pairs would give."""
        adjacent = np.bincount(units.codes[before], np.sum(values[before] * values[after], axis=1), len(sizes))
        summed = membership(units, np.ones(len(values)))
        return adjacent, (np.sum((summed @ values) ** 2, axis=1) - summed @ np.sum(values**2, axis=1)) / sizes

    (adjacent, any_pair), (expected, of_any) = products(residuals[:, None]), products(_shared(units, loadings))
    # Ties are broken at random, which weakens every correlation alike.
    strength = -any_pair.sum() / of_any.sum() if of_any.sum() > 1 else 0
    excess = (adjacent - any_pair + strength * (expected - of_any))[sizes > 2]
    pairs = int(np.sum(sizes[sizes > 2] - 1))
    scale = pairs * (np.mean(residuals**2) - any_pair.sum() / len(before))
    correlation, error = excess.sum() / scale, excess.std(ddof=1) * np.sqrt(len(excess)) / scale
    p_value = 2 * special.stdtr(len(excess) - 1, -abs(correlation) / error)
    advice = _advice(design, units, column) if p_value < SIGNIFICANCE else ""
    return pd.DataFrame(
        [{"correlation": correlation, "se": error, "p_value": p_value, "pairs": pairs, "advice": advice}]
    )


def _successive(units: Units, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each pair."""
    refuse(column, column.isna().to_numpy(), "is no time. Every fitted row needs one.")
    times = time_order(column)
    order = np.lexsort((times, units.codes))
    before, after = (each[np.diff(units.codes[order]) == 0] for each in (order[:-1], order[1:]))
    if len(tied := before[times[before] == times[after]]):
        raise InputError(
            f"{units.name} {label(units.levels[units.codes[tied[0]]])} has two rows where {column.name} is "
            f"{label(column.iloc[tied[0]])}, so they have no order. Name a finer time."
        )
    return before, after


def _shared(units: Units, loadings: np.ndarray) -> np.ndarray:
    """Rows a such that two residuals of one subject have the correlation -a'a, were all Gaussian."""
    size = loadings.shape[1]
    products = membership(units, np.ones(len(loadings))) @ (loadings[:, :, None] * loadings[:, None]).reshape(
        len(loadings), size**2
    )
    roots = np.linalg.cholesky(products.reshape(len(products), size, size) + np.eye(size))
    whitened = np.einsum("nij,nj->ni", np.linalg.inv(roots)[units.codes], loadings)
    return whitened / np.sqrt(1 - np.sum(whitened**2, axis=1, keepdims=True))


def _advice(design: Design, units: Units, column: pd.Series) -> str:
    parsed, time, times = design.parsed, quoted(str(column.name)), time_order(column)
    steps_by_one = not (times % 1).any() and np.diff(np.unique(times)).min() == 1
    if kind_of(column) == "category" or (kind_of(column) != "date" and not steps_by_one):
        time = f"as.integer(factor({time}))"
    identifiers = parsed.identifiers_of(units.name) or (units.name,)
    arguments = f"{ast.unparse(parsed.response.tree)}, {':'.join(map(quoted, identifiers))}, {time}"
    steps = [each.steps or 0 for each in parsed.past_responses]
    terms = [f"lag({arguments}{f', {max(steps) + 1}' if any(steps) else ''})"]
    terms += [f"first({arguments})"] * bool(design.groupings and 0 not in steps)
    return f"Add {' + '.join(each if design.is_measured else f'log1p({each})' for each in terms)} to the formula."
