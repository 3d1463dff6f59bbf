"""The skew of the SDs' posteriors, which a normal misses.

Where the rows tell little of an SD, its posterior is flat down to zero and falls steeply above. A normal would draw
SDs that the rows rule out. So the draws along each SD's axis are moved to where the log posterior has really fallen by
as much as the normal's has at them.
"""

from typing import NamedTuple

import numpy as np

from jaxqr.models.joint.fitting.laplace.surface import Point, Surface

PROBES = np.array([-3.0, -1.5, 0.0, 1.5, 3.0])
"""Where the log posterior is probed along an axis, in the normal's SDs from the mode."""
FURTHEST = 1e3
"""A depth that stands for one that has overflowed."""


class Skew(NamedTuple):
    """The skew along the SDs' axes, which come first among the normals."""

    depths: np.ndarray
    """At each probe, the standard normal whose log density has fallen as far as the log posterior: (axes, probes)."""

    @classmethod
    def along(cls, axes: np.ndarray, surface: Surface, mode: Point) -> "Skew":
        """Measure the skew. Each row of `axes` is the move of one SD along an axis."""
        falls = np.zeros((len(axes), len(PROBES)))
        is_off = PROBES != 0
        thetas = mode.theta + PROBES[is_off, None] * axes[:, None]
        found = surface.at_each(thetas.reshape(-1, len(mode.theta)), lambda there: mode.value - there.value)
        falls[:, is_off] = np.reshape(found, thetas.shape[:2])
        depths = np.sqrt(2 * np.nan_to_num(falls, nan=FURTHEST**2, posinf=FURTHEST**2).clip(0))
        # The depths must not shrink away from the mode, since `applied` interpolates between them.
        middle = len(PROBES) // 2
        below = np.maximum.accumulate(depths[:, middle::-1], axis=1)
        above = np.maximum.accumulate(depths[:, middle + 1 :], axis=1)
        return cls(np.hstack([-below[:, ::-1], above]))

    def applied(self, normals: np.ndarray) -> np.ndarray:
        """Move each draw to where the log posterior has its depth, by interpolation between the probes.

        Beyond the last probe, the log posterior is taken to go on as steeply, and no less steeply than the normal.
        """
        skewed = normals.copy()
        for axis, depths in enumerate(self.depths):
            drawn = normals[:, axis]
            beyond = drawn - drawn.clip(depths[0], depths[-1])
            steepness = np.maximum(np.where(drawn < 0, depths[0] / PROBES[0], depths[-1] / PROBES[-1]), 1)
            skewed[:, axis] = np.interp(drawn, depths, PROBES) + beyond / steepness
        return skewed
