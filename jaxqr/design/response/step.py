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
"""Of the gaps between values. Where most rows tie with none, so many must be whole steps to show any rounding."""
MOST_STRAYS = 0.01
"""Of the rows. If more lie off the grid that the ties make, they show a finer one."""
ONE_STEP = 0.1
"""A gap that differs from the step by a smaller share is one step."""
MOST_PARTS = 20
"""Sparse values may have no two neighbours. Their least gap is taken to be at most so many steps."""


class _Values(NamedTuple):
    """The response's distinct values, in the column's order."""

    column: np.ndarray
    images: np.ndarray
    rows: np.ndarray
    """How many observations have each."""
    exact: np.ndarray
    """How many of those are at no bound."""


def find_grid(design: Design, copies: np.ndarray) -> RoundingGrid | None:
    """None if the column is not rounded, or if the left side is evenly spaced itself, as log2 of a titre is.

    `copies` says how many observations a row stands for.
    """
    if (values := _distinct_values(design, copies)) is None:
        return None
    regular = _without_strays(values)
    if (step := _step(regular)) is None or _is_even_as_modelled(regular):
        return None
    is_anchor = values.rows > 1
    is_anchor[[0, -1]] = True
    try:
        return make_grid(design, values.column[is_anchor], step)
    except InputError:  # It both rises and falls, so a left side's cell is no single cell of the column.
        return None


def make_grid(design: Design, anchors: np.ndarray, step: float) -> RoundingGrid:
    response = design.parsed.response
    frame = pd.DataFrame({response.columns[0]: anchors})
    return RoundingGrid(Transformation(response, frame, design.recipe, "Rounding"), anchors, step)


def find_even_grid(design: Design) -> RoundingGrid | None:
    """None unless the left side's values, but for a few strays and those at a bound, all lie whole steps apart.

    Its anchors are all of those values. It says what can be recorded, and has no part in the likelihood.
    """
    finest = FINEST * design.scaling.unit
    y = np.sort(design.y if design.censoring is None else design.y[design.censoring == 0])
    is_new = np.diff(y, prepend=-np.inf) > finest
    if is_new.sum() < 2:
        return None
    rows = np.bincount(np.cumsum(is_new) - 1)
    anchors = _without_strays(_Values(y[is_new], y[is_new], rows, rows)).column
    step = _common_step(np.diff(anchors), finest)
    return None if step is None else RoundingGrid(Unchanged(), anchors, step)


def _common_step(gaps: np.ndarray, finest: float) -> float | None:
    """The greatest that divides all the gaps."""
    least = gaps[gaps < gaps.min() * (1 + SLACK)].mean()
    steps = least / np.arange(1, MOST_PARTS + 1)
    for step in steps[steps > finest]:
        if _is_whole(gaps / step).all():
            return float(f"{gaps.sum() / np.round(gaps / step).sum():.{DIGITS}g}")
    return None


def _distinct_values(design: Design, copies: np.ndarray) -> _Values | None:
    """None unless the left side is a function of one column of numbers."""
    response = design.parsed.response
    if isinstance(response.tree, ast.Name) or len(response.columns) > 1:
        return None
    if design.frame[response.columns[0]].dtype.kind not in "iuf":
        return None
    column = Evaluator(design.frame, design.recipe, fitting=False).numbers(*response.columns)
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
    return _Values(distinct, images[is_new], rows, np.bincount(codes, copies[order] * is_exact))


def _without_strays(values: _Values) -> _Values:
    """A few values off the grid of the ties, such as an imputed mean, would shorten the gaps beside them."""
    ties = values.column[values.rows > 1]
    if len(ties) < 2:
        return values
    step = weighted_median(_nearest_gaps(ties), values.rows[values.rows > 1])
    nearest = ties[np.searchsorted((ties[:-1] + ties[1:]) / 2, values.column)]
    is_regular = _is_whole((values.column - nearest) / step)
    if values.rows[~is_regular].sum() > MOST_STRAYS * values.rows.sum():
        return values
    return _Values._make(each[is_regular] for each in values)


def _step(values: _Values) -> float | None:
    """Of the column, from the gaps beside its ties. A heap at an end may be a limit, so the ends have no say."""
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
    return float(f"{gaps[np.abs(gaps / step - 1) < ONE_STEP].mean():.{DIGITS}g}")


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
    return float(np.average(np.abs(np.log(gaps / weighted_median(gaps, sizes))), weights=sizes))


def _is_whole(steps: np.ndarray) -> np.ndarray:
    return np.abs(steps - np.round(steps)) < SLACK


def _nearest_gaps(values: np.ndarray) -> np.ndarray:
    """From each of some ordered values to the nearer of its neighbours."""
    gaps = np.abs(np.diff(values))
    return np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf))
