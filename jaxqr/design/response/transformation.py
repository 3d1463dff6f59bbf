"""A monotone function of one column on the left of a formula, such as log(y), and its inverse."""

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


class Transformation:
    """It is inverted by bisection, so any function of the formula's language serves. `purpose` is for its errors."""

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
        self.steps = np.diff(self(self.known))
        if (self.steps > 0).any() and (self.steps < 0).any():
            raise InputError(f"{purpose} needs a left side that only rises or only falls, unlike {response.name}.")
        self.falls = bool((self.steps < 0).any())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """NaN outside its domain, and for a value too large for a table to hold."""
        values = np.where(np.abs(values) <= limits.MAGNITUDE, values, np.nan)
        frame = pd.DataFrame({self.response.columns[0]: values.ravel()})
        with np.errstate(all="ignore"):
            return Evaluator(frame, self.recipe, fitting=False).number(self.response.tree).reshape(values.shape)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """The function, but infinite beyond the ends of its domain, on the side to which it was going."""
        sign = -1 if self.falls else 1
        low, high = np.sort(self._bisect(np.array([-np.inf, np.inf])))
        return np.where(values < low, -sign * np.inf, np.where(values > high, sign * np.inf, self(values)))

    def invert(self, values: np.ndarray) -> np.ndarray:
        """A value that the function never takes, such as a negative square root, gives the end of its domain."""
        if not self.steps.all():
            raise InputError(f"{self.purpose} needs a left side that can be undone, and {self.response.name} is flat.")
        distinct, positions = np.unique(values, return_inverse=True)  # Rounded draws have few.
        found = self._bisect(distinct)[positions].reshape(np.shape(values))
        return np.where(np.abs(found) < limits.MAGNITUDE, found, np.copysign(np.inf, found))

    def _bisect(self, values: np.ndarray) -> np.ndarray:
        sign = -1 if self.falls else 1
        points = self._monotone_run()
        targets = sign * values
        images = sign * self(points)
        # The first and the last point lie outside the run, and close the outermost brackets.
        place = np.searchsorted(images[1:-1], targets)
        low = _ordinal(points[place])
        high = _ordinal(points[place + 1])
        is_below = place == 0
        is_above = place == len(points) - 2
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            image = sign * self(_ordinal(middle).view(float))
            is_short = np.where(is_below, ~((targets <= image) & (image <= images[1])), image < targets)
            is_short &= ~is_above | (image >= images[-2])
            low = np.where(is_short, middle, low)
            high = np.where(is_short, high, middle)
        found = _ordinal(np.where(is_above, low, high)).view(float)
        return np.where(~is_above & (images[place + 1] == targets), points[place + 1], found)

    def _monotone_run(self) -> np.ndarray:
        """Points in order over which it is monotone, from the fitted values outward, and one more at each end."""
        sign = -1 if self.falls else 1
        known = self.known
        with np.errstate(over="ignore"):
            steps = _LADDER * np.ptp(known)
        # Most domains end at zero, so that is a point too.
        points = np.unique([*known, 0, *(known[0] - steps), *(known[-1] + steps)]).clip(
            -limits.MAGNITUDE, limits.MAGNITUDE
        )
        images = sign * self(points)
        is_within = (points[:-1] >= known[0]) & (points[1:] <= known[-1])
        breaks = np.flatnonzero(~np.r_[False, is_within | (images[1:] > images[:-1]), False])
        first = np.searchsorted(breaks, np.searchsorted(points, known[0]), side="right")
        return points[np.arange(breaks[first - 1] - 1, breaks[first] + 1).clip(0, len(points) - 1)]


def _ordinal(values: np.ndarray) -> np.ndarray:
    """Floats as integers in the same order, so that 64 halvings part any two. It is its own inverse."""
    bits = np.ascontiguousarray(values).view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)
