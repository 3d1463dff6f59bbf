"""Choose each row's place in the tiles. `jaxqr.panel.tiled` shows the arrangement."""

from collections.abc import Callable
from itertools import product
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxqr.panel.axes import AnyArray

DEEPEST_TILE = 12
BUNDLE = 64
"""The tiles in a wide bundle."""
SCATTER_COSTS = {1: 1.5, BUNDLE: 0.3}
"""Adding one tile into its subject takes as long as this many rows, for each width of a bundle."""
FEW_PLACES = 1024
"""With no more places than this, padding costs less than compiling a scatter."""
SMALL_SIZES = (32, 64, 112, 160, 224, 304)

Sizes = Int[np.ndarray, " levels"]


def padded_size(count: int) -> int:
    """The next of a fixed series of sizes, so that tables of nearly the same size share one compiled program.

    The gaps grow as the square root: wide enough that dropping a few subjects seldom crosses one, and an ever smaller
    share of the work.
    """
    for size in SMALL_SIZES:
        if size >= count:
            return size
    return 16 * ceil(sqrt(count) / 4) ** 2


class Tiling(NamedTuple):
    """Where the rows lie in the tiles."""

    rows: Int[AnyArray, "depth tiles"]
    """The row at each place. The padding repeats row zero, so that its arithmetic stays finite."""
    filled: Bool[np.ndarray, "depth tiles"]
    """Which places are no padding."""
    bundle_codes: Int[AnyArray, "sections bundles"] | None
    """See `Factor.bundle_codes`."""
    levels: int
    """The number of subjects, with the empty ones that pad them."""


class _Shape(NamedTuple):
    """One way to tile the rows."""

    depth: int
    width: int
    """The tiles in a bundle, and so the subjects in a run."""
    bundles: Int[np.ndarray, "sections runs"]
    """How many bundles each run of subjects needs."""
    tiles: int
    """The tiles in a section."""

    @property
    def scatters(self) -> bool:
        return bool(self.bundles.max() > 1)

    def cost(self, least_scatter: int) -> float:
        """The time of a sum by subject, in rows. Deep tiles need more padding, and shallow ones a scatter."""
        if self.scatters:
            return max(self.tiles * (self.depth + SCATTER_COSTS[self.width]), least_scatter)
        return self.tiles * self.depth


def tile(subjects: Int[np.ndarray, " rows"], sections: int, padded: bool) -> Tiling:
    """Lay the subjects out in order, and pad every section to the width of the widest."""
    sizes = np.bincount(subjects)
    rounded = padded_size if padded else int
    widths = (1, BUNDLE) if padded else (1,)
    depths = range(1, DEEPEST_TILE + 1)
    shapes = [_shape(sizes, sections, depth, width, rounded) for width, depth in product(widths, depths)]
    least_scatter = FEW_PLACES if padded else 0
    shape = min(shapes, key=lambda each: each.cost(least_scatter))
    depth, width, bundles, tiles = shape
    runs = bundles.shape[1]
    levels = sections * runs * width
    section_starts = tiles // width * np.arange(sections)[:, None]
    first_bundle = (section_starts + bundles.cumsum(axis=1) - bundles).ravel()  # Of each run.

    # A subject's rows fill its tiles from top to bottom, one tile after another.
    order = np.argsort(subjects, kind="stable")
    owner = subjects[order]
    rank = np.arange(len(order)) - (sizes.cumsum() - sizes)[owner]  # Among its subject's rows.
    run = owner // width
    bundle = first_bundle[run] + rank // depth
    place = (rank % depth, bundle * width + owner % width)
    rows = np.zeros((depth, sections * tiles), np.int32)
    filled = np.zeros((depth, sections * tiles), bool)
    rows[place] = order
    filled[place] = True
    if not shape.scatters:
        return Tiling(rows, filled, None, levels)
    # A bundle with no rows adds zero to whichever subjects it is given.
    codes = np.full(sections * tiles // width, runs - 1, np.int32)
    codes[bundle] = run % runs
    return Tiling(rows, filled, codes.reshape(sections, -1), levels)


def _shape(sizes: Sizes, sections: int, depth: int, width: int, rounded: Callable[[int], int]) -> _Shape:
    subjects_in_section = rounded(ceil(len(sizes) / sections))
    runs = ceil(subjects_in_section / width)
    padded_sizes = np.pad(sizes, (0, sections * runs * width - len(sizes)))
    longest = padded_sizes.reshape(sections, runs, width).max(axis=2)
    bundles = np.ceil(longest / depth).astype(int)
    if bundles.max() == 1:
        return _Shape(depth, width, np.ones_like(bundles), tiles=runs * width)
    tiles_needed = int(bundles.sum(axis=1).max()) * width
    return _Shape(depth, width, bundles, tiles=width * ceil(rounded(tiles_needed) / width))
