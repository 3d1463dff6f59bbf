"""Transforms that learn from the fitted rows and treat new rows alike: scaling, polynomials and splines."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqr.formula import limits


class Input(NamedTuple):
    values: np.ndarray
    state: dict[str, Any]
    """Plain JSON. Empty when the rows are being fitted, and filled then."""
    sample: np.ndarray
    """What to learn from: the values, sorted so that the order of the rows cannot matter."""


def statistic(function: Callable[..., Any]) -> Callable[[Input], float]:
    def learned(x: Input) -> float:
        if not x.state:
            x.state["value"] = float(function(x.sample))
        return x.state["value"]

    return learned


def deviation(sample: np.ndarray) -> float:
    return float(sample.std(ddof=1)) if sample[0] < sample[-1] else 0.0


def center(x: Input) -> np.ndarray:
    return scale(x, scale=False)


def scale(x: Input, center: bool = True, scale: bool = True) -> np.ndarray:
    if not isinstance(center, bool) or not isinstance(scale, bool):
        raise ValueError("center and scale must be TRUE or FALSE")
    if not x.state:
        mean = float(x.sample.mean()) if center else 0.0
        if scale:
            _require_distinct(x, 2)
        spread = np.sqrt(np.sum((x.sample - mean) ** 2) / (len(x.sample) - 1)) if scale else 1.0
        x.state.update(center=mean, scale=float(spread))
    return (x.values - x.state["center"]) / x.state["scale"]


def polynomial(x: Input, degree: int = 1, raw: bool = False) -> np.ndarray:
    """R's `poly`."""
    from formulaic.transforms import poly

    degree = _whole("degree", degree, 1, limits.DEGREE)
    if raw:
        return x.values[:, None] ** np.arange(1, degree + 1)
    if not x.state:
        _require_distinct(x, degree + 1)
        learned: dict[str, Any] = {}
        poly(x.sample, degree, _state=learned)
        x.state.update({name: [float(part[k]) for k in sorted(part)] for name, part in learned.items()})
    return np.asarray(poly(x.values, degree, _state=x.state))


def b_spline(x: Input, df: int | None = None, knots: Any = None, degree: int = 3, **bounds: Any) -> np.ndarray:
    """R's `bs`."""
    from scipy.interpolate import BSpline

    degree = _whole("degree", degree, 1, limits.DEGREE)
    padded = np.pad(_knots(x, df, knots, degree, bounds), degree, mode="edge")
    outside = (x.values < padded[0]) | (x.values > padded[-1])
    if outside.any():
        raise OutsideRange(int(outside.argmax()), padded[0], padded[-1])
    return BSpline(padded, np.eye(len(padded) - degree - 1)[:, 1:], degree)(x.values)


def natural_spline(x: Input, df: int | None = None, knots: Any = None, **bounds: Any) -> np.ndarray:
    """R's `ns`: the cubic B-splines but the first, rotated to have no curvature at the bounds."""
    from scipy.interpolate import BSpline

    padded = np.pad(_knots(x, df, knots, 1, bounds), 3, mode="edge")
    splines, ends = np.eye(len(padded) - 4)[:, 1:], padded[[0, -1]]
    rotation, _ = np.linalg.qr(BSpline(padded, splines, 3)(ends, 2).T, mode="complete")
    return _extend_linearly(BSpline(padded, splines @ rotation[:, 2:], 3), x.values, ends)


def regression_spline(x: Input, df: int | None = None, knots: Any = None, **bounds: Any) -> np.ndarray:
    """mgcv's cubic regression spline, centred so that it does not contain the intercept."""
    from scipy.interpolate import CubicSpline

    if df is None and knots is None:
        raise ValueError("give df or knots")
    points = _knots(x._replace(sample=np.unique(x.sample)), df, knots, 1, bounds)
    cardinal, ends = CubicSpline(points, np.eye(len(points)), bc_type="natural"), points[[0, -1]]
    if "means" not in x.state:
        x.state["means"] = _extend_linearly(cardinal, x.sample, ends).mean(axis=0).tolist()
    rotation, _ = np.linalg.qr(np.array(x.state["means"])[:, None], mode="complete")
    return _extend_linearly(cardinal, x.values, ends) @ rotation[:, 1:]


class OutsideRange(ValueError):
    def __init__(self, position: int, lower: float, upper: float) -> None:
        super().__init__(
            f"is outside the spline's range, {lower:g} to {upper:g}. Fit with a wider lower_bound and upper_bound, "
            "or use ns(), which extends as a straight line"
        )
        self.position = position


def _knots(x: Input, df: int | None, knots: Any, fewest: int, bounds: dict[str, Any]) -> np.ndarray:
    """The bounds with the inner knots between, for a spline that has `fewest` columns without inner knots."""
    if "knots" in x.state:
        return np.array(x.state["knots"])
    _require_distinct(x, 2)
    lower, upper = bounds.pop("Boundary.knots", (x.sample[0], x.sample[-1]))
    lower, upper = float(bounds.pop("lower_bound", lower)), float(bounds.pop("upper_bound", upper))
    if bounds:
        raise ValueError(f"it has no option {next(iter(bounds))!r}")
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    if knots is None:
        count = _whole("df", fewest if df is None else df, fewest, limits.BASIS) - fewest
        within = x.sample[(lower <= x.sample) & (x.sample <= upper)]
        if not len(within):
            raise ValueError("no value lies between its bounds")
        knots = np.quantile(within, np.linspace(0, 1, count + 2)[1:-1])
    points = np.r_[lower, np.sort(np.atleast_1d(np.asarray(knots, float))), upper]
    _whole("the number of columns", len(points) - 2 + fewest, 1, limits.BASIS)
    if not (np.isfinite(points).all() and (np.diff(points) > 0).all()):
        raise ValueError("its knots must differ and lie inside the range of the data. Lower df, or give knots")
    x.state["knots"] = points.tolist()
    return points


def _extend_linearly(spline: Callable[..., np.ndarray], values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    nearest = values.clip(*ends)
    columns, outside = spline(nearest), nearest != values
    columns[outside] += (values - nearest)[outside, None] * spline(nearest[outside], 1)
    return columns


def _whole(name: str, value: Any, lowest: int, highest: int) -> int:
    if value not in range(lowest, highest + 1):
        raise ValueError(f"{name} must be a whole number from {lowest} to the limit of {highest}")
    return int(value)


def _require_distinct(x: Input, fewest: int) -> None:
    distinct = 1 + np.count_nonzero(np.diff(x.sample))
    if distinct < fewest:
        raise ValueError(
            f"it needs {fewest} distinct values, but "
            + ("the column is constant" if distinct == 1 else f"there are {distinct}")
        )
