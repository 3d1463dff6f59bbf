"""The values that a rounded column can hold, and their images where the formula transforms it, as in log(y).

Rounding belongs to the column. A recorded value stands for a cell that reaches halfway to the next one on each side,
and the model sees that cell's image. The last value that the transformation can take, such as 1 under log or 0 under
sqrt, stands for everything beyond it too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

SLACK = 0.01
"""A value that is nearer to a point of the grid than this share of a step lies on that point."""
DIGITS = 9
"""How many digits a point of the grid keeps after the step's first digit, so that 0.1 + 0.2 is 0.3."""


class Monotone(Protocol):
    """What a grid needs of the `Transformation` on the left of the formula."""

    falls: bool

    def __call__(self, values: np.ndarray) -> np.ndarray: ...

    def invert(self, values: np.ndarray) -> np.ndarray: ...


class Unchanged:
    """The transformation that changes nothing, for a grid of the left side itself."""

    falls = False

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values

    def invert(self, values: np.ndarray) -> np.ndarray:
        return values


class OpenEnd(NamedTuple):
    """The first or the last value of a grid, which also stands for everything beyond it."""

    value: float
    """The value in the column's own units."""
    beyond: str
    """What else the value stands for: "less" or "more"."""
    cell: tuple[float, float]
    """The ends of its cell, on the scale of the left side. One of them is infinite."""
    rows: np.ndarray
    """Which rows have the value."""


@dataclass(frozen=True, eq=False)
class RoundingGrid:
    """The values that a rounded column can hold.

    Its points are the anchors, and others about a step apart between and beyond them. Whole *places* number the points.
    """

    transformation: Monotone
    anchors: np.ndarray
    """The fitted values that several rows share, with the least and the greatest of all, in rising order."""
    step: float
    """The usual gap between two points, in the column's own units."""

    @cached_property
    def limits(self) -> np.ndarray:
        """The least and the greatest left side that can be recorded. They may be infinite."""
        images = np.where(np.isfinite(self._ends), self.transformation(self._ends), self._sign * self._ends)
        return np.sort(images)

    def cells(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bottom and the top of the cell of each left side `y`. A cell at one of the limits ends there."""
        places = self._places_of(y)
        bottoms, tops = np.sort([self._image(places - 0.5), self._image(places + 0.5)], axis=0)
        return bottoms, tops

    def open_ends(self, y: np.ndarray) -> Iterator[OpenEnd]:
        """The open ends of the grid that some of the left sides `y` reach."""
        least, greatest = self.limits
        bottoms, tops = self.cells(self.limits)
        # Where the transformation falls, the column's last value has the least image.
        lowest_value, highest_value = self._ends[:: self._sign]
        below, above = ("more", "less") if self.transformation.falls else ("less", "more")
        lowest = OpenEnd(lowest_value, below, cell=(-np.inf, tops[0]), rows=y <= least)
        highest = OpenEnd(highest_value, above, cell=(bottoms[1], np.inf), rows=y >= greatest)
        return (end for end in (lowest, highest) if end.rows.any())

    def tops(self, values: np.ndarray) -> np.ndarray:
        """What the unrounded left side must be under, to be recorded as at most each value."""
        # Where the transformation falls, the places run against the left side.
        rising = np.floor(self._sign * self._places_of(values)) + 0.5
        # No value has the image of a negative 1 / y, so that has no cell.
        tops = np.where(np.isfinite(rising), self._image(self._sign * rising), values)
        least, greatest = self.limits
        return np.select([values < least, values >= greatest], [-np.inf, np.inf], tops)

    def recorded(self, latent: np.ndarray) -> np.ndarray:
        """The left side that each unrounded one would be recorded as."""
        # Most values lie in an anchor's cell, and are spared the search that undoes the transformation.
        images = np.sort(self.transformation(self.anchors))
        bottoms, tops = self.cells(images)
        cell = np.searchsorted(tops[:-1], latent)
        found = images[cell]
        is_elsewhere = (latent < bottoms[cell]) | (latent > tops[cell]) | np.isnan(latent)
        others = latent[is_elsewhere]
        places = np.round(self._places_of(others))
        # No value has the image of a negative 1 / y, so there is nothing to round it to.
        found[is_elsewhere] = np.where(np.isfinite(places), self._image(places), others)
        return found

    def exactly(self, values: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The column's `values` that have the images `y`. One that is a point of the grid is so to the last digit."""
        nearest = self._value(np.round(self._place(values)))
        return np.where(self.transformation(nearest) == y, nearest, values)

    @property
    def _sign(self) -> int:
        return -1 if self.transformation.falls else 1

    @cached_property
    def _anchor_places(self) -> np.ndarray:
        steps_between = np.maximum(np.round(np.diff(self.anchors) / self.step), 1)
        return np.append(0, np.cumsum(steps_between))

    @cached_property
    def _ends(self) -> np.ndarray:
        """The first and the last point in the transformation's domain."""
        domain = np.sort(self.transformation.invert(np.array([-np.inf, np.inf])))
        # An end that is a point of the grid counts only if it has an image: zero does under sqrt, but not under log.
        has_image = np.isfinite(self.transformation(self._tidy(domain)))
        slack_below, slack_above = np.where(has_image, SLACK, -SLACK)
        lowest, highest = self._place(domain)
        places = np.array([np.ceil(lowest - slack_below), np.floor(highest + slack_above)])
        first, last = self._value(places).clip(*domain)
        ends = np.array([min(first, self.anchors[0]), max(last, self.anchors[-1])])
        # Beyond a floor in the formula, as in log(pmax(y, 1)), a point adds nothing to the last anchor.
        outermost = self.anchors[[0, -1]]
        return np.where(self.transformation(ends) == self.transformation(outermost), outermost, ends)

    def _places_of(self, y: np.ndarray) -> np.ndarray:
        """The places of these left sides."""
        return self._place(self.transformation.invert(y).clip(*self._ends))

    def _image(self, places: np.ndarray) -> np.ndarray:
        """The left sides at these places."""
        return self.transformation(self._value(places).clip(*self._ends))

    def _place(self, values: np.ndarray) -> np.ndarray:
        """The places of these values of the column. They are whole at the grid's points."""
        beyond = values - values.clip(self.anchors[0], self.anchors[-1])
        return np.interp(values, self.anchors, self._anchor_places) + beyond / self.step

    def _value(self, places: np.ndarray) -> np.ndarray:
        """The column's values at these places."""
        beyond = places - places.clip(0, self._anchor_places[-1])
        values = np.interp(places, self._anchor_places, self.anchors) + beyond * self.step
        return np.where(np.isin(places, self._anchor_places), values, self._tidy(values))

    def _tidy(self, values: np.ndarray) -> np.ndarray:
        return np.round(values, DIGITS - math.floor(math.log10(self.step)))
