"""A monotone function of one column on the left of a formula, such as log(y), and its inverse."""

import ast

import numpy as np
import pandas as pd

from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.recipe import Recipe
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.expressions import Variable

_LADDER = 2.0 ** np.arange(-10, 400)
"""Distances beyond the fitted values, in their range, at which to look for the end of the function's domain."""
_NOISE = 1e-13
"""Values that differ by a smaller share differ only by their arithmetic, and may have one image."""


class _Unchecked(Evaluator):
    """An evaluator for values that may lie outside the domain, which `scale(log(y))` would otherwise refuse."""

    def finite(self, node: ast.expr, matrix: bool = False, gaps: bool = False) -> np.ndarray:
        return np.broadcast_to(self.number(node), len(self.frame))


class Transformation:
    """The function that the left side of a formula applies to its one column.

    It is inverted by bisection, so any function of the formula's language serves. `purpose` starts its errors.
    """

    def __init__(self, response: Variable, frame: pd.DataFrame, recipe: Recipe, purpose: str) -> None:
        if len(response.columns) > 1:
            raise InputError(
                f"{purpose} needs one column on the left of the formula, and {response.name} has several. Compute it "
                "in the table first."
            )
        self.response = response
        self.recipe = recipe.copy()
        self.purpose = purpose
        column = Evaluator(frame, self.recipe, fitting=False).numbers(*response.columns)
        known = np.unique(column[~np.isnan(column)])
        self.known = known[np.diff(known, prepend=-np.inf) > _NOISE * np.abs(known)]
        """The column's distinct values in the `frame`, in rising order."""
        self.steps = np.diff(self(self.known))
        """The change in the image from each known value to the next."""
        if (self.steps > 0).any() and (self.steps < 0).any():
            raise InputError(f"{purpose} needs a left side that only rises or only falls, unlike {response.name}.")
        self.falls = bool((self.steps < 0).any())
        self._sign = -1 if self.falls else 1

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The images of these values. They are NaN outside the domain, and for a value too large for a table."""
        values = np.where(np.abs(values) <= limits.MAGNITUDE, values, np.nan)
        frame = pd.DataFrame({self.response.columns[0]: values.ravel()})
        with np.errstate(all="ignore"):
            return _Unchecked(frame, self.recipe, fitting=False).number(self.response.tree).reshape(values.shape)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """The function, but infinite beyond the ends of its domain, on the side to which it was going."""
        low, high = np.sort(self._bisect(np.array([-np.inf, np.inf])))
        return np.select([values < low, values > high], [-self._sign * np.inf, self._sign * np.inf], self(values))

    def invert(self, values: np.ndarray) -> np.ndarray:
        """The column's values that have these images.

        An image that the function never takes, such as a negative square root, gives the end of its domain.
        """
        if not self.steps.all():
            raise InputError(f"{self.purpose} needs a left side that can be undone, and {self.response.name} is flat.")
        distinct, positions = np.unique(values, return_inverse=True)  # Rounded draws have few distinct values.
        found = self._bisect(distinct)[positions].reshape(np.shape(values))
        return np.where(np.abs(found) < limits.MAGNITUDE, found, np.copysign(np.inf, found))

    def _bisect(self, values: np.ndarray) -> np.ndarray:
        """Invert the function to the last digit, by halving a bracket for each value."""
        # Times its sign, the function rises.
        targets = self._sign * values
        points = self._monotone_run()
        images = self._sign * self(points)
        # The first and the last point lie outside the run, and close the outermost brackets.
        run = images[1:-1]
        place = np.searchsorted(run, targets)
        is_below = place == 0
        is_above = place == len(run)

        low = _ordinal(points[place])
        high = _ordinal(points[place + 1])
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)  # This mean cannot overflow.
            image = self._sign * self(_ordinal(middle).view(float))
            # In an outermost bracket the middle may lie past the domain, or past a turn. The search then goes back.
            is_reached = (targets <= image) & (image <= images[1])
            is_short = np.where(is_below, ~is_reached, image < targets)
            is_short &= ~is_above | (image >= images[-2])
            low = np.where(is_short, middle, low)
            high = np.where(is_short, high, middle)
        found = _ordinal(np.where(is_above, low, high)).view(float)
        is_a_point = ~is_above & (images[place + 1] == targets)
        return np.where(is_a_point, points[place + 1], found)

    def _monotone_run(self) -> np.ndarray:
        """The points around the fitted values over which the function is monotone, and one more at each end."""
        lowest = self.known[0]
        highest = self.known[-1]
        with np.errstate(over="ignore"):
            distances = _LADDER * np.ptp(self.known)
        # Most domains end at zero, so that is a point too.
        points = np.unique([*self.known, 0, *(lowest - distances), *(highest + distances)])
        points = points.clip(-limits.MAGNITUDE, limits.MAGNITUDE)
        images = self._sign * self(points)
        is_within = (points[:-1] >= lowest) & (points[1:] <= highest)
        goes_on = is_within | (images[1:] > images[:-1])

        # Each run of points starts at a break. The run that holds the fitted values is the one to keep.
        breaks = np.flatnonzero(~np.r_[False, goes_on, False])
        following = np.searchsorted(breaks, np.searchsorted(points, lowest), side="right")
        start = breaks[following - 1]
        stop = breaks[following]
        return points[np.arange(start - 1, stop + 1).clip(0, len(points) - 1)]


def _ordinal(values: np.ndarray) -> np.ndarray:
    """Floats as integers in the same order, so that 64 halvings part any two. It is its own inverse."""
    bits = np.ascontiguousarray(values).view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)
