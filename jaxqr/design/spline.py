"""A cubic spline by its values at the knots, which goes on straight beyond them or else repeats."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Spline(NamedTuple):
    """Plain JSON. Its first column is the straight line, unless it is cyclic."""

    knots: list[float]
    values: list[list[float]]
    """Of each column at the knots."""
    is_cyclic: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        spline = interpolating(np.array(self.knots), np.array(self.values), self.is_cyclic)
        return spline(x) if self.is_cyclic else extend_linearly(spline, x, np.array(self.knots)[[0, -1]])

    @property
    def straight(self) -> int:
        """How many of its columns have no penalty."""
        return int(not self.is_cyclic)


def interpolating(knots: np.ndarray, values: np.ndarray, is_cyclic: bool) -> Any:
    from scipy.interpolate import CubicSpline

    values = np.vstack([values[:-1], values[:1]]) if is_cyclic else values
    return CubicSpline(knots, values, bc_type="periodic" if is_cyclic else "natural")


def extend_linearly(spline: Callable[..., np.ndarray], values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    nearest = values.clip(*ends)
    columns = spline(nearest)
    outside = nearest != values
    columns[outside] += (values - nearest)[outside, None] * spline(nearest[outside], 1)
    return columns
