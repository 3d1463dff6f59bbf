"""Which coefficients of a quantile lean on the first stage: those of the smooths, and units' dummies.

A unit with ten rows has no 0.05 quantile to speak of. Were its dummy free, it would fit the unit's lowest row exactly,
which leaves too little of the scatter for the other coefficients and their errors to be right.
"""

from collections.abc import Sequence

import numpy as np

from jaxqr.analysis.inference.clusters import row_copies
from jaxqr.design import Design
from jaxqr.models.joint.fitting.shaping import WIDEST_SHAPING_TERM
from jaxqr.panel import is_nested_in

FEWEST_UNITS = 20
MOST_ROWS = 100
"""Where no clusters say so, a category is of units if it has so many levels, with at most so many rows each."""


def unit_terms(design: Design) -> tuple[str, ...]:
    """The terms that give each unit a dummy."""
    term_of = np.array(design.term_of[: design.plain])
    names, widths = np.unique(term_of, return_counts=True)
    found = []
    for name in names[widths > 1].tolist():
        columns = np.flatnonzero(term_of == name)
        is_interaction = any(design.margins[at] for at in columns)
        if not is_interaction and _are_of_units(design.fixed[:, columns], design):
            found.append(name)
    return tuple(found)


def leaning_columns(design: Design, units: Sequence[str]) -> np.ndarray:
    """Mark the columns of each smooth and term of `units`, (sets, terms), in the basis with the intercept first."""
    positions = np.arange(len(design.terms))
    order = np.argsort(positions != design.constant[0], kind="stable")
    of_smooths = [np.isin(order, each.columns) for each in design.smooths]
    # The first column has become the intercept, even if it was a dummy.
    of_units = [(np.array(design.term_of)[order] == name) & (positions > 0) for name in units]
    return np.array(of_smooths + of_units, bool).reshape(-1, len(order))


def _are_of_units(columns: np.ndarray, design: Design) -> bool:
    """Whether these columns are a category's, in any coding, and its levels are units."""
    # Rows of one level have the same random combination of the columns.
    digests = np.sum(columns * np.random.default_rng(0).random(columns.shape[1]), axis=1)
    levels, codes = np.unique(digests, return_inverse=True)
    if len(levels) > columns.shape[1] + 1:
        return False
    is_wide = columns.shape[1] > WIDEST_SHAPING_TERM
    if design.cluster and is_nested_in(codes, design.cluster.codes):
        return is_wide or len(levels) == len(design.cluster.levels)
    rows = float(np.median(np.bincount(codes, row_copies(design))))
    return len(levels) >= FEWEST_UNITS and rows <= MOST_ROWS
