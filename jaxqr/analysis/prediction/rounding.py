"""Between a measurement and what is recorded of it.

Each fitted value stands for a cell as wide as the resolution, unless the design has a grid with cells of its own.
"""

import numpy as np

from jaxqr.design import Design
from jaxqr.design.scaling import FINEST


def as_recorded(design: Design, values: np.ndarray) -> np.ndarray:
    """The fitted value whose cell holds each, if there is one. On a grid, every value has a cell."""
    if design.grid is not None:
        return design.grid.recorded(values)
    recorded = np.unique(design.y)
    nearest = recorded[np.searchsorted((recorded[:-1] + recorded[1:]) / 2, values)]
    return np.where(np.abs(values - nearest) <= design.scaling.step / 2, nearest, values)


def cell_tops(design: Design, values: np.ndarray) -> np.ndarray:
    """What a measurement must be under, to be recorded as at most each value. For counts, the count itself."""
    if not design.is_measured:
        return np.floor(values)
    reached = values + FINEST * design.scaling.unit / 2  # A typed 0.3 must reach the cell of a 0.1 + 0.2.
    if design.grid is not None:
        return design.grid.tops(reached)
    recorded, half = np.unique(design.y), design.scaling.step / 2
    place = np.searchsorted(recorded, reached, side="right")
    under, over = np.r_[-np.inf, recorded][place], np.r_[recorded, np.inf][place]
    return np.minimum(np.maximum(values, under + half), np.maximum(over - half, under + half))
