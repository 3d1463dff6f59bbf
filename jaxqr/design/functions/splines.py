"""Splines, whose knots are learned from the fitted rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr.design.functions.inputs import Input, OutsideRange, require_distinct, whole_number
from jaxqr.design.rank import independent_columns
from jaxqr.design.spline import extend_linearly
from jaxqr.formula import limits

Basis = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function from knots and values to a spline's columns, which span the constant."""


def b_spline(
    x: Input, df: int | None = None, knots: Any = None, degree: int = 3, intercept: bool = False, **bounds: Any
) -> np.ndarray:
    """R's `bs`: the B-splines of this degree. The first goes with the intercept."""
    from scipy.interpolate import BSpline

    def splines(points: np.ndarray, values: np.ndarray, first: int = 0) -> np.ndarray:
        padded = np.pad(points, degree, mode="edge")
        chosen = np.eye(len(points) + degree - 1)[:, first:]
        return BSpline(padded, chosen, degree)(values)

    degree = whole_number("degree", degree, 1, limits.DEGREE)
    fewest = degree + 1 if intercept else degree
    points = _knots(x, df, knots, fewest, bounds, splines)
    outside = (x.values < points[0]) | (x.values > points[-1])
    if outside.any():
        raise OutsideRange(
            outside,
            f"is outside the spline's range, {points[0]:g} to {points[-1]:g}. Fit with a wider lower_bound and "
            "upper_bound, or use ns(), which extends as a straight line",
        )
    return splines(points, x.values, first=0 if intercept else 1)


def natural_spline(
    x: Input, df: int | None = None, knots: Any = None, intercept: bool = False, **bounds: Any
) -> np.ndarray:
    """R's `ns`: the cubic B-splines, rotated to have no curvature at the bounds. The first goes with the intercept."""
    from scipy.interpolate import BSpline

    def splines(points: np.ndarray, values: np.ndarray, first: int = 0) -> np.ndarray:
        padded = np.pad(points, 3, mode="edge")
        chosen = np.eye(len(points) + 2)[:, first:]
        ends = points[[0, -1]]
        curvatures = BSpline(padded, chosen, 3)(ends, 2)
        rotation, _ = np.linalg.qr(curvatures.T, mode="complete")
        return extend_linearly(BSpline(padded, chosen @ rotation[:, 2:], 3), values, ends)

    fewest = 2 if intercept else 1
    points = _knots(x, df, knots, fewest, bounds, splines)
    return splines(points, x.values, first=0 if intercept else 1)


def regression_spline(x: Input, df: int | None = None, knots: Any = None, **bounds: Any) -> np.ndarray:
    """mgcv's cubic regression spline, centred so that it does not contain the intercept."""
    from scipy.interpolate import CubicSpline

    if df is None and knots is None:
        raise ValueError("give df or knots")
    points = _knots(x._replace(sample=np.unique(x.sample)), df, knots, 1, bounds)
    cardinal = CubicSpline(points, np.eye(len(points)), bc_type="natural")
    ends = points[[0, -1]]
    if "means" not in x.state:
        x.state["means"] = extend_linearly(cardinal, x.sample, ends).mean(axis=0).tolist()
    rotation, _ = np.linalg.qr(np.array(x.state["means"])[:, None], mode="complete")
    return extend_linearly(cardinal, x.values, ends) @ rotation[:, 1:]


def _knots(
    x: Input, df: int | None, knots: Any, fewest: int, bounds: dict[str, Any], basis: Basis | None = None
) -> np.ndarray:
    """The bounds with the inner knots between, for a spline that has `fewest` columns without inner knots."""
    if "knots" in x.state:
        return np.array(x.state["knots"])
    require_distinct(x, 2)
    lower, upper = bounds.pop("Boundary_knots", (x.sample[0], x.sample[-1]))
    lower = float(bounds.pop("lower_bound", lower))
    upper = float(bounds.pop("upper_bound", upper))
    if bounds:
        raise ValueError(f"it has no option {next(iter(bounds))!r}")
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    if knots is None:
        count = whole_number("df", fewest if df is None else df, fewest, limits.BASIS) - fewest
        within = x.sample[(lower <= x.sample) & (x.sample <= upper)]
        if not len(within):
            raise ValueError("no value lies between its bounds")
        knots = np.quantile(within, np.linspace(0, 1, count + 2)[1:-1])
    points = np.r_[lower, np.sort(np.atleast_1d(np.asarray(knots, float))), upper]
    whole_number("the number of columns", len(points) - 2 + fewest, 1, limits.BASIS)
    if not (np.isfinite(points).all() and lower < upper and (np.diff(points) >= 0).all()):
        raise ValueError("its knots must lie inside the range of the data. Give other knots, or wider bounds")
    kept = points if np.diff(points).all() else _untie(points, np.unique(x.sample), basis)
    x.state.update(knots=kept.tolist(), lost=len(points) - len(kept))
    return kept


def _untie(points: np.ndarray, values: np.ndarray, basis: Basis | None) -> np.ndarray:
    """Leave out the knots whose columns R would report as NA: any on a bound, and repeats that add nothing."""
    lower, upper = points[[0, -1]]
    inner = points[(lower < points) & (points < upper)]
    if basis is None:
        return np.r_[lower, np.unique(inner), upper]

    def rank(knots: np.ndarray) -> int:
        return int(independent_columns(basis(np.r_[lower, knots, upper], values)).sum())

    whole = rank(inner)
    for position in reversed(range(len(inner))):
        fewer = np.delete(inner, position)
        if rank(fewer) == whole:
            inner = fewer
    return np.r_[lower, inner, upper]
