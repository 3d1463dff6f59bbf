"""From the linear predictor eta to a quantile on the scale that is asked for."""

import ast
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxqr.design import Design, Rows
from jaxqr.design.response.transformation import Transformation
from jaxqr.errors import InputError
from jaxqr.support.checks import LARGEST_LINEAR, choice
from jaxqr.support.mentions import mention

COUNT_SCALES = ("count", "jittered", "linear")
MEASUREMENT_SCALES = ("modelled", "response", "linear")
UNDONE_POINTS = 1000

InEta = Callable[[np.ndarray, pd.Index], tuple[np.ndarray, ...]]
"""A function from eta and its rows' labels to the unbounded quantile and its derivative in eta."""


def scales_of(design: Design) -> tuple[str, ...]:
    return MEASUREMENT_SCALES if design.is_measured else COUNT_SCALES


def own_scale(design: Design) -> str:
    """The scale of the formula's left side."""
    return scales_of(design)[0]


def on_scale(design: Design, rows: Rows, linear: np.ndarray, quantiles: tuple[float, ...], scale: str) -> np.ndarray:
    """Take eta, (quantiles, rows), to a scale. On any but the linear, the quantiles are sorted and within limits."""
    if choice("scale", scale, scales_of(design)) == "linear":
        return linear
    is_lost = np.isnan(linear).any(axis=0)
    linear = np.where(is_lost, np.nan, linear)  # Sorted, the rest of such a row would land on the wrong levels.
    ordered = np.empty_like(linear)
    order = np.argsort(quantiles)
    if design.is_measured:
        ordered[order] = np.sort(linear, axis=0)
        limits = design.limits_of(rows)
        return untransformed(design, ordered if limits is None else ordered.clip(*limits), scale)
    check_countable(linear, rows.index, f", or ask for {mention('scale', 'linear')}")
    ordered[order] = np.sort(np.array(quantiles)[:, None] + np.exp(linear), axis=0)
    if scale == "jittered":
        if rows.bounds is None:
            return ordered
        lower, upper = rows.bounds
        return ordered.clip(lower, upper + 1)
    counts = within_bounds(np.ceil(ordered - 1), rows)
    return counts if is_lost.any() else counts.astype(np.int64)


def within_bounds(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Clip values, (..., rows), to the rows' bounds."""
    return values if rows.bounds is None else values.clip(*rows.bounds)


def transformation_to(design: Design, scale: str) -> Transformation | None:
    """What lies between the formula's left side and that scale, if anything does."""
    if scale != "response" or isinstance(design.parsed.response.tree, ast.Name):
        return None
    return Transformation(design.parsed.response, design.frame, design.recipe, mention("scale", "response"))


def untransformed(design: Design, values: np.ndarray, scale: str) -> np.ndarray:
    """Take values of the formula's left side to a scale."""
    transformation = transformation_to(design, scale)
    if transformation is None:
        return values
    found = transformation.invert(values)
    if design.grid is not None:
        found = design.grid.exactly(found, values)
    return np.where(np.isnan(values), np.nan, found)


def labels_on(design: Design, quantiles: tuple[float, ...], scale: str) -> tuple[float, ...]:
    """The quantile levels on a scale. Where the left side falls as its column rises, the level p becomes 1 - p."""
    transformation = transformation_to(design, scale)
    if transformation and transformation.falls:
        return tuple(round(1 - each, 12) for each in quantiles)
    return quantiles


def with_slopes_in_eta(design: Design, scale: str, span: Callable[[], np.ndarray]) -> InEta:
    """The function that gives a quantile on this scale, with its slope in eta.

    A count's quantile is the jittered one less its level. `span` gives some values that no eta will lie outside.
    """
    if not design.is_measured:
        return _exponential_with_slope
    transformation = transformation_to(design, scale)
    if transformation is None:
        return lambda linear, _: (linear, np.ones_like(linear))
    # Undoing a transformation takes a search, so it is done at few points, with a spline between them.
    from scipy.interpolate import CubicSpline

    margin = 1e-3 * design.scaling.unit
    ends = span()
    points = np.linspace(ends.min() - margin, ends.max() + margin, UNDONE_POINTS)
    undone = transformation.invert(points)
    if not np.isfinite(undone).all():
        raise InputError(
            f"Some predicted quantiles of {design.response} lie where it cannot be undone, so they have no average on "
            f"that scale. Use {mention('scale', 'modelled')}."
        )
    spline = CubicSpline(points, undone)
    return lambda linear, _: (spline(linear), spline(linear, 1))


def _exponential_with_slope(linear: np.ndarray, index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    values = np.exp(check_countable(linear, index))
    return values, values


def check_countable(linear: np.ndarray, index: pd.Index, instead: str = "") -> np.ndarray:
    """Refuse an eta, (..., rows), whose exponential is too large for a count. Otherwise hand it back."""
    too_large = (linear > LARGEST_LINEAR).any(axis=tuple(range(linear.ndim - 1)))
    if too_large.any():
        raise InputError(
            f"Row {index[too_large.argmax()]} predicts a count above 10^18. Check its covariates and offset{instead}."
        )
    return linear
