"""Whether the left side, or the column behind a transformed one, is rounded, and to what step."""

import ast
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Design
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.grid import DIGITS, SLACK, RoundingGrid, Unchanged
from jaxqr.design.response.transformation import Transformation
from jaxqr.design.scaling import FINEST, weighted_median
from jaxqr.errors import InputError

LEAST_SHARE = 0.9
"""Where most rows tie with none, this share of the gaps between values must be whole steps to show any rounding."""
MOST_STRAYS = 0.01
"""If more than this share of the rows lie off the grid that the ties make, they show a finer grid."""
ONE_STEP = 0.1
"""A gap that differs from the step by a smaller share is one step."""
MOST_PARTS = 20
"""Sparse values may have no two neighbours. Their least gap is taken to be at most so many steps."""


class _Values(NamedTuple):
    """The response's distinct values, in the column's order."""

    column: np.ndarray
    """The values in the column's own units."""
    images: np.ndarray
    """The values on the scale of the left side."""
    rows: np.ndarray
    """How many observations have each value."""
    exact: np.ndarray
    """How many observations have each value and are at no bound."""

    def take(self, chosen: np.ndarray) -> "_Values":
        return _Values(self.column[chosen], self.images[chosen], self.rows[chosen], self.exact[chosen])


def find_grid(design: Design, copies: np.ndarray) -> RoundingGrid | None:
    """The grid of the rounded column behind a transformed left side.

    There is none if the column is not rounded, or if the left side is evenly spaced itself, as log2 of a titre is.
    `copies` says how many observations a row stands for.
    """
    values = _distinct_values(design, copies)
    if values is None:
        return None
    regular = _without_strays(values)
    step = _step(regular)
    if step is None or _is_even_as_modelled(regular):
        return None
    is_anchor = values.rows > 1
    is_anchor[[0, -1]] = True
    try:
        return make_grid(design, values.column[is_anchor], step)
    except InputError:  # The left side both rises and falls, so its cell is no single cell of the column.
        return None


def make_grid(design: Design, anchors: np.ndarray, step: float) -> RoundingGrid:
    response = design.parsed.response
    frame = pd.DataFrame({response.columns[0]: anchors})
    return RoundingGrid(Transformation(response, frame, design.recipe, "Rounding"), anchors, step)


def find_even_grid(design: Design) -> RoundingGrid | None:
    """The grid of the left side itself, if its values all lie whole steps apart, or else None.

    A few strays and the values at a bound have no say. All the other values are its anchors. It says what can be
    recorded, and has no part in the likelihood.
    """
    finest = FINEST * design.scaling.unit
    y = np.sort(design.y if design.censoring is None else design.y[design.censoring == 0])
    is_new = np.diff(y, prepend=-np.inf) > finest
    if is_new.sum() < 2:
        return None
    rows = np.bincount(np.cumsum(is_new) - 1)
    values = _Values(column=y[is_new], images=y[is_new], rows=rows, exact=rows)
    anchors = _without_strays(values).column
    step = _common_step(np.diff(anchors), finest)
    return None if step is None else RoundingGrid(Unchanged(), anchors, step)


def _common_step(gaps: np.ndarray, finest: float) -> float | None:
    """The greatest step that divides all the gaps, or None if no step above `finest` does."""
    least = gaps[gaps < gaps.min() * (1 + SLACK)].mean()
    steps = least / np.arange(1, MOST_PARTS + 1)
    for step in steps[steps > finest]:
        if _is_whole(gaps / step).all():
            return _tidy(gaps.sum() / np.round(gaps / step).sum())
    return None


def _distinct_values(design: Design, copies: np.ndarray) -> _Values | None:
    """The response's distinct values, or None unless the left side is a function of one column of numbers."""
    response = design.parsed.response
    if isinstance(response.tree, ast.Name) or len(response.columns) > 1:
        return None
    if design.frame[response.columns[0]].dtype.kind not in "iuf":
        return None
    column = Evaluator.as_fitted(design.frame, design.recipe).numbers(*response.columns)
    if not np.isfinite(column).all():
        return None
    order = np.argsort(column, kind="stable")
    column = column[order]
    images = design.y[order]
    is_new = np.abs(np.diff(images, prepend=np.inf)) > FINEST * design.scaling.unit
    codes = np.cumsum(is_new) - 1
    is_exact = np.ones(len(order), bool) if design.censoring is None else design.censoring[order] == 0
    distinct = column[is_new]
    # Where the left side is flat at an end, as log(pmax(y, 1)) is, the innermost value stands for the others.
    distinct[0] = column[codes == 0][-1]
    rows = np.bincount(codes, copies[order])
    exact = np.bincount(codes, copies[order] * is_exact)
    return _Values(distinct, images[is_new], rows, exact)


def _without_strays(values: _Values) -> _Values:
    """The values less a few strays off the grid of the ties, such as an imputed mean, which would shorten gaps."""
    is_tied = values.rows > 1
    ties = values.column[is_tied]
    if len(ties) < 2:
        return values
    step = weighted_median(_nearest_gaps(ties), values.rows[is_tied])
    midpoints = (ties[:-1] + ties[1:]) / 2
    nearest = ties[np.searchsorted(midpoints, values.column)]
    is_regular = _is_whole((values.column - nearest) / step)
    if values.rows[~is_regular].sum() > MOST_STRAYS * values.rows.sum():
        return values
    return values.take(is_regular)


def _step(values: _Values) -> float | None:
    """The column's step, from the gaps beside its ties, or None if they show no rounding.

    A heap at an end may be a limit, so the ends have no say.
    """
    sizes = values.exact[1:-1]
    is_tied = sizes > 1
    if not is_tied.any():
        return None
    gaps = np.diff(values.column)
    beside_ties = _nearest_gaps(values.column)[1:-1][is_tied]
    if sizes[is_tied].sum() > sizes.sum() / 2:
        step = weighted_median(beside_ties, sizes[is_tied])
    else:  # Even a few ties matter, since a logarithm makes the lowest cells wide. But they may be mere repeats.
        step = beside_ties.min()
        if np.mean(_is_whole(gaps / step) & (gaps > step / 2)) < LEAST_SHARE:
            return None
    # The mean undoes a second rounding, as of seconds to thousandths of a minute, or of tenths to single precision.
    is_one_step = np.abs(gaps / step - 1) < ONE_STEP
    return _tidy(gaps[is_one_step].mean())


def _is_even_as_modelled(values: _Values) -> bool:
    """Whether the left side only changes the column's units, or is spaced far more evenly than the column."""
    slopes = np.diff(values.images) / np.diff(values.column)
    if np.allclose(slopes, slopes[0], rtol=1e-4, atol=0):
        return True
    sizes = np.r_[1, values.exact[1:-1], 1]
    return _unevenness(values.images, sizes) <= _unevenness(values.column, sizes) / 2 + 1e-9


def _unevenness(values: np.ndarray, sizes: np.ndarray) -> float:
    """How far the observations' gaps typically lie from the median gap, as the logarithm of their ratio."""
    gaps = _nearest_gaps(values)
    log_ratios = np.log(gaps / weighted_median(gaps, sizes))
    return float(np.average(np.abs(log_ratios), weights=sizes))


def _is_whole(steps: np.ndarray) -> np.ndarray:
    return np.abs(steps - np.round(steps)) < SLACK


def _tidy(step: float) -> float:
    return float(f"{step:.{DIGITS}g}")


def _nearest_gaps(values: np.ndarray) -> np.ndarray:
    """The gap from each of some ordered values to the nearer of its neighbours."""
    gaps = np.abs(np.diff(values))
    return np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf))
