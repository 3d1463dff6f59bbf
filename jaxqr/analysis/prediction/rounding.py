"""Between a measurement and what is recorded of it.

Each fitted value stands for a cell as wide as the resolution, unless the design has a grid with cells of its own.
Between and beyond those cells, a measurement is rounded only if the fitted values lie whole steps apart.
"""

import numpy as np

from jaxqr.design import Design
from jaxqr.design.grid import RoundingGrid
from jaxqr.design.response.step import find_even_grid
from jaxqr.design.scaling import FINEST


def as_recorded(design: Design, values: np.ndarray) -> np.ndarray:
    """Record each value: as the fitted value whose cell holds it, or else as the grid's nearest point, if any."""
    if design.grid is not None:
        return design.grid.recorded(values)
    even = find_even_grid(design)
    recorded = _with_cells(design, even)
    midpoints = (recorded[:-1] + recorded[1:]) / 2
    nearest = recorded[np.searchsorted(midpoints, values)]
    elsewhere = values if even is None else even.recorded(values)
    return np.where(np.abs(values - nearest) <= design.scaling.step / 2, nearest, elsewhere)


def cell_tops(design: Design, values: np.ndarray) -> np.ndarray:
    """What a measurement must be under, to be recorded as at most each value. For counts, the count itself."""
    if not design.is_measured:
        return np.floor(values)
    reached = values + FINEST * design.scaling.unit / 2  # A typed 0.3 must reach the cell of a 0.1 + 0.2.
    if design.grid is not None:
        return design.grid.tops(reached)
    even = find_even_grid(design)
    recorded = _with_cells(design, even)
    half = design.scaling.step / 2
    place = np.searchsorted(recorded, reached, side="right")
    under = np.r_[-np.inf, recorded][place]
    over = np.r_[recorded, np.inf][place]
    elsewhere = values if even is None else even.tops(reached)
    halfway = (under + over) / 2  # Where two cells overlap, they meet there.
    return elsewhere.clip(np.minimum(under + half, halfway), np.maximum(over - half, halfway))


def _with_cells(design: Design, even: RoundingGrid | None) -> np.ndarray:
    """The fitted values, in order. A stray off the grid, such as an imputed mean, is nothing that would be recorded."""
    if even is None:
        return np.unique(design.y)
    return even.anchors if design.censoring is None else np.union1d(even.anchors, design.y[design.censoring != 0])
