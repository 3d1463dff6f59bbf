"""An estimated distribution function that is straight between its knots.

A recorded response is spread evenly over its cell: a count y from y to y + 1, as the jitter spreads it, and a rounded
measurement from half a step below to half a step above. So ties do not make the quantiles jump. Between unrounded
measurements it is interpolated, as sample quantiles are.
"""

from typing import NamedTuple

import numpy as np

from jaxqr.design import Design
from jaxqr.design.scaling import FINEST

TIE = 1e-9
"""Chances that are nearer than this differ only by their arithmetic."""


class CellBounds(NamedTuple):
    """The ends of the cells that some responses are spread over."""

    bottoms: np.ndarray
    tops: np.ndarray

    @classmethod
    def of(cls, design: Design, chosen: np.ndarray) -> "CellBounds":
        """The cells of some fitted rows, on the scale of the left side. A response at a bound is heaped just there."""
        y = design.y[chosen].astype(float)
        if not design.is_measured:
            return cls(y, y + 1)
        scaling = design.scaling
        standardised, resolution, censoring = design.responses.take(chosen)
        assert resolution is not None
        middles = scaling.restore(standardised, design.offset[chosen])
        reach = scaling.unit * resolution / 2
        is_heaped = False if censoring is None else censoring != 0
        bottoms = np.where(is_heaped, y - scaling.unit * FINEST, middles - reach)
        tops = np.where(is_heaped, y, middles + reach)
        return cls(bottoms, np.maximum(tops, np.nextafter(bottoms, np.inf)))

    def shares_under(self, values: np.ndarray) -> np.ndarray:
        """The share of each cell that lies under each value, (values, cells)."""
        return np.clip((values[:, None] - self.bottoms) / (self.tops - self.bottoms), 0, 1)


class Distribution(NamedTuple):
    """A function that is straight between its knots. As an estimate, it may dip, and may leave 0 to 1."""

    knots: np.ndarray
    heights: np.ndarray

    @classmethod
    def of_cells(cls, cells: CellBounds, weights: np.ndarray) -> "Distribution":
        """Spread each weight evenly over its cell."""
        knots, places = np.unique(np.concatenate(cells), return_inverse=True)
        densities = weights / (cells.tops - cells.bottoms)
        slopes = np.cumsum(np.bincount(places, np.append(densities, -densities), len(knots)))
        # Between the cells, rounding error would leave a slope, and a wide gap would multiply it.
        is_covered = np.cumsum(np.bincount(places, np.repeat([1, -1], len(weights)), len(knots))) > 0
        rises = np.where(is_covered, slopes, 0)[:-1] * np.diff(knots)
        return cls(knots, np.append(0, np.cumsum(rises))[: len(knots)])

    @classmethod
    def through(cls, cells: CellBounds, weights: np.ndarray) -> "Distribution":
        """Interpolate cells that are mere points. The function passes through each step's middle, so it varies less."""
        if not len(weights):
            return cls.of_cells(cells, weights)
        order = np.argsort(cells.tops, kind="stable")
        bottoms = cells.bottoms[order]
        tops = cells.tops[order]
        halves = weights[order] / 2
        between = CellBounds(np.append(bottoms[0], bottoms), np.append(tops, tops[-1]))
        return cls.of_cells(between, np.append(halves, 0) + np.append(0, halves))

    def plus(self, other: "Distribution") -> "Distribution":
        if not len(other.knots):
            return self
        knots = np.union1d(self.knots, other.knots)
        heights = np.interp(knots, self.knots, self.heights) + np.interp(knots, other.knots, other.heights)
        return Distribution(knots, heights)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles of the rising function with the same values (Chernozhukov and others 2010).

        A level at which that function is flat gives the middle of the flat.
        """
        found = [(self._length_under(each - TIE) + self._length_under(each + TIE)) / 2 for each in np.ravel(levels)]
        return self.knots[0] + np.reshape(found, np.shape(levels))

    def _length_under(self, level: float) -> float:
        """The length of the range over which the function is under this level."""
        low = np.minimum(self.heights[:-1], self.heights[1:])
        rise = np.abs(np.diff(self.heights))
        shares_under = np.clip((level - low) / np.maximum(rise, 1e-300), 0, 1)
        return float(shares_under @ np.diff(self.knots))
