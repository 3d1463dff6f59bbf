"""A cubic spline by its values at the knots, which goes on straight beyond them or else repeats."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Spline(NamedTuple):
    """The columns of one curve's basis. The first is the straight line, unless the curve is cyclic."""

    knots: list[float]
    values: list[list[float]]
    """Each column's value at each knot, (knots, columns)."""
    is_cyclic: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        knots = np.array(self.knots)
        spline = interpolating(knots, np.array(self.values), self.is_cyclic)
        return spline(x) if self.is_cyclic else extend_linearly(spline, x, ends=knots[[0, -1]])

    @property
    def straight(self) -> int:
        """How many of its columns have no penalty."""
        return 0 if self.is_cyclic else 1


def interpolating(knots: np.ndarray, values: np.ndarray, is_cyclic: bool) -> Any:
    """SciPy's natural or periodic cubic spline through the values. A cycle ends on its first value."""
    from scipy.interpolate import CubicSpline

    values = np.vstack([values[:-1], values[:1]]) if is_cyclic else values
    return CubicSpline(knots, values, bc_type="periodic" if is_cyclic else "natural")


def extend_linearly(spline: Callable[..., np.ndarray], values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A spline's columns at these values, which beyond its two `ends` follow the tangents there."""
    nearest = values.clip(*ends)
    columns = spline(nearest)
    outside = nearest != values
    columns[outside] += (values - nearest)[outside, None] * spline(nearest[outside], 1)
    return columns
