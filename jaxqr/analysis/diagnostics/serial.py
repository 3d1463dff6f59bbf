"""Whether a subject's successive residuals are more alike than its others, as when one period carries over to the next.

Residuals that each leave one row out correlate even under the right model, since they share the other rows. So the
test compares successive pairs with all of a subject's pairs. Random slopes make that correlation depend on the pair,
and a Gaussian mixed model says how.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.diagnostics.serial_advice import advice
from jaxqr.analysis.inference.clusters import are_rows_units, membership, subjects
from jaxqr.analysis.row_columns import column_for_rows
from jaxqr.design import Design, Units
from jaxqr.design.columns import label, refuse
from jaxqr.design.panel_terms.periods import time_order
from jaxqr.errors import InputError

FEWEST_SUBJECTS = 5
SHORTEST_STRETCH = 10
SIGNIFICANCE = 0.05


class _Products(NamedTuple):
    """The products of successive rows, with an entry for each pair."""

    excess: np.ndarray
    """The pair's product, less the usual one."""
    usual: np.ndarray
    """The mean product of any two rows of the pair's subject."""


def serial_correlation(design: Design, residuals: np.ndarray, loadings: np.ndarray, time: Any) -> pd.DataFrame:
    """Estimate and test the correlation of successive residuals, as a table of one row.

    `loadings`, (rows, effects), are the subjects' random columns for standard normal effects, over each row's SD.
    """
    if are_rows_units(design):
        raise InputError("The test is within subjects, and the model has none. Add (1 | id), or name them as cluster.")
    units = subjects(design)
    column = column_for_rows(design, "time", time)
    before, after = _successive(units, column)
    sizes = np.bincount(units.codes)
    if np.sum(sizes > 2) < FEWEST_SUBJECTS:
        raise InputError(f"The test needs {FEWEST_SUBJECTS} or more subjects that have three or more rows each.")

    observed = _products(units, residuals[:, None], before, after)
    shared = _products(units, _shared(units, loadings), before, after)
    # Ties are broken at random, which weakens every correlation alike.
    strength = -observed.usual.sum() / shared.usual.sum() if shared.usual.sum() > 1 else 0
    variance = np.mean(residuals**2) - observed.usual.mean()
    is_telling = sizes[units.codes[before]] > 2  # A subject's only pair is its usual one.
    by_pair = (observed.excess + strength * shared.excess)[is_telling] / variance
    correlation = by_pair.mean()

    stretches = _stretches(units.codes[before][is_telling])
    deviations = np.bincount(stretches, by_pair - correlation)
    error = deviations.std(ddof=1) * np.sqrt(len(deviations)) / len(by_pair)
    p_value = 2 * special.stdtr(len(deviations) - 1, -abs(correlation) / error)
    advised = advice(design, units, column, before, after) if p_value < SIGNIFICANCE else ""
    return pd.DataFrame(
        [{"correlation": correlation, "se": error, "p_value": p_value, "pairs": len(by_pair), "advice": advised}]
    )


def _products(units: Units, values: np.ndarray, before: np.ndarray, after: np.ndarray) -> _Products:
    """The products of `values`, (rows, columns), are summed over the columns."""
    sizes = np.bincount(units.codes)
    summed = membership(units, np.ones(len(values)))
    means = summed @ values / sizes[:, None]
    centred = values - means[units.codes]
    # Two rows that are centred on their subject's mean have a negative mean product.
    usual_centred = -(summed @ np.sum(centred**2, axis=1)) / np.maximum(sizes * (sizes - 1), 1)
    usual = np.sum(means**2, axis=1) + usual_centred
    subject = units.codes[before]
    excess = np.sum(centred[before] * centred[after], axis=1) - usual_centred[subject]
    # The products of the mean with the centred rows cancel over a subject, but for those of its first and last row.
    with_mean = np.sum(means[units.codes] * centred, axis=1)
    excess -= np.where(np.isin(before, after), 0, with_mean[before])
    excess -= np.where(np.isin(after, before), 0, with_mean[after])
    return _Products(excess, usual[subject])


def _stretches(subject: np.ndarray) -> np.ndarray:
    """Number the stretches of successive pairs that the standard error takes to be independent.

    A short subject is one stretch. A long one is cut up, or its own evidence would count as noise between subjects.
    As in the method of batch means, a stretch holds up to the square root of the number of pairs.
    """
    longest = max(SHORTEST_STRETCH, int(np.sqrt(len(subject))))
    place = pd.Series(subject).groupby(subject).cumcount().to_numpy()
    return np.cumsum(place % longest == 0) - 1


def _successive(units: Units, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each pair, in order of subject and time."""
    refuse(column, column.isna().to_numpy(), "is no time. Every fitted row needs one.")
    times = time_order(column)
    order = np.lexsort((times, units.codes))
    is_same_subject = np.diff(units.codes[order]) == 0
    before = order[:-1][is_same_subject]
    after = order[1:][is_same_subject]
    tied = before[times[before] == times[after]]
    if len(tied):
        row = tied[0]
        subject = units.levels[units.codes[row]]
        raise InputError(
            f"{units.name} {label(subject)} has two rows where {column.name} is {label(column.iloc[row])}, so they "
            "have no order. Name a finer time."
        )
    return before, after


def _shared(units: Units, loadings: np.ndarray) -> np.ndarray:
    """Rows a such that two residuals of one subject have the correlation -a'a, were all Gaussian."""
    rows, effects = loadings.shape
    outer_products = (loadings[:, :, None] * loadings[:, None]).reshape(rows, effects**2)
    by_subject = membership(units, np.ones(rows)) @ outer_products
    precisions = by_subject.reshape(len(by_subject), effects, effects) + np.eye(effects)
    roots = np.linalg.cholesky(precisions)
    whitened = np.einsum("nij,nj->ni", np.linalg.inv(roots)[units.codes], loadings)
    leverages = np.sum(whitened**2, axis=1, keepdims=True)
    return whitened / np.sqrt(1 - leverages)
