"""From the linear predictor eta to a quantile on the scale that is asked for."""

import ast
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxqr.design import Design, Rows
from jaxqr.design.response.transformation import Transformation
from jaxqr.errors import InputError
from jaxqr.support.checks import LARGEST_LINEAR, choice

COUNT_SCALES = ("count", "jittered", "linear")
MEASUREMENT_SCALES = ("modelled", "response", "linear")
UNDONE_POINTS = 1000

InEta = Callable[[np.ndarray, pd.Index], tuple[np.ndarray, ...]]
"""From eta and its rows' labels to the unbounded quantile and its derivative in eta."""


def scales_of(design: Design) -> tuple[str, ...]:
    return MEASUREMENT_SCALES if design.is_measured else COUNT_SCALES


def own_scale(design: Design) -> str:
    """That of the formula's left side."""
    return scales_of(design)[0]


def on_scale(design: Design, rows: Rows, linear: np.ndarray, quantiles: tuple[float, ...], scale: str) -> np.ndarray:
    """`linear` is (quantiles, rows). On every other scale, the quantiles are sorted and lie within the limits."""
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
    check_countable(linear, rows.index, ', or ask for scale="linear"')
    ordered[order] = np.sort(np.array(quantiles)[:, None] + np.exp(linear), axis=0)
    if scale == "jittered":
        return ordered if rows.bounds is None else ordered.clip(rows.bounds[0], rows.bounds[1] + 1)
    counts = within_bounds(np.ceil(ordered - 1), rows)
    return counts if is_lost.any() else counts.astype(np.int64)


def within_bounds(values: np.ndarray, rows: Rows) -> np.ndarray:
    """`values` is (..., rows)."""
    return values if rows.bounds is None else values.clip(*rows.bounds)


def transformation_to(design: Design, scale: str) -> Transformation | None:
    """What lies between the formula's left side and that scale, if anything does."""
    if scale != "response" or isinstance(design.parsed.response.tree, ast.Name):
        return None
    return Transformation(design.parsed.response, design.frame, design.recipe, 'scale="response"')


def untransformed(design: Design, values: np.ndarray, scale: str) -> np.ndarray:
    if not (transformation := transformation_to(design, scale)):
        return values
    found = transformation.invert(values)
    found = found if design.grid is None else design.grid.exactly(found, values)
    return np.where(np.isnan(values), np.nan, found)


def labels_on(design: Design, quantiles: tuple[float, ...], scale: str) -> tuple[float, ...]:
    """Where the left side falls as its column rises, the p quantile of the one is the 1 - p quantile of the other."""
    transformation = transformation_to(design, scale)
    return tuple(round(1 - each, 12) for each in quantiles) if transformation and transformation.falls else quantiles


def with_slopes_in_eta(design: Design, scale: str, span: Callable[[], np.ndarray]) -> InEta:
    """A count's is the jittered quantile less its level. `span` gives some values that no eta will lie outside."""
    if not design.is_measured:
        return lambda linear, index: (np.exp(check_countable(linear, index)),) * 2
    if not (transformation := transformation_to(design, scale)):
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
            'that scale. Use scale="modelled".'
        )
    spline = CubicSpline(points, undone)
    return lambda linear, _: (spline(linear), spline(linear, 1))


def check_countable(linear: np.ndarray, index: pd.Index, instead: str = "") -> np.ndarray:
    """Refuse an eta, (..., rows), whose exponential is too large for a count. Otherwise hand it back."""
    too_large = (linear > LARGEST_LINEAR).any(axis=tuple(range(linear.ndim - 1)))
    if too_large.any():
        raise InputError(
            f"Row {index[too_large.argmax()]} predicts a count above 10^18. Check its covariates and offset{instead}."
        )
    return linear
