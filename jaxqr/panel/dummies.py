"""The dummies of categories with many levels, whose products are sums by level and not matrix products.

A standardised dummy takes two values: its floor in most rows, and floor + height in those of its level. So

    X = R T,

where R holds plain indicators, with one more for the rows that are in no level of a category. The indicators of the
first category add up to one, which carries the floors. The algebra works on R, and T is applied last.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxqr.linalg.xla import static, sum_segments
from jaxqr.panel.axes import AnyArray, ByRow
from jaxqr.panel.tiling import padded_size

FEWEST_DUMMIES = 8
"""A smaller category is quicker as plain columns."""
PAIR_COST = 40
MOST_PAIRS = 2**24
"""Adding one pair of rows into a cell takes as long as so many steps of a matrix product."""


class Pairs(NamedTuple):
    """Every two rows of one subject. Integrating out its intercept links their indicators, and no others."""

    places: Int[Array, "2 pairs"]
    """In the flattened tiles."""
    cells: Int[Array, "categories*categories pairs"]
    """In the flattened matrix of indicators by indicators. Those of the padding lie past its end."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dummies:
    """One or more categories. The indicators run through each one's dummies, and then its rows in none."""

    codes: Int[Array, "categories depth tiles"]
    """Each row's indicator."""
    floors: Float[Array, " dummies"]
    heights: Float[Array, " dummies"]
    sizes: tuple[int, ...] = static()
    """The number of each category's dummies."""
    pairs: Pairs | None = None
    """Kept for a lone random intercept, if that is quicker than `by_level`."""

    @property
    def indicators(self) -> int:
        return sum(self.sizes) + len(self.sizes)

    @property
    def _own(self) -> Int[np.ndarray, " dummies"]:
        """Each dummy's indicator."""
        return np.arange(sum(self.sizes)) + np.repeat(np.arange(len(self.sizes)), self.sizes)

    def on_indicators(self, coefficients: Float[Array, " dummies"]) -> Float[Array, " indicators"]:
        """T coefficients."""
        is_first = np.arange(self.indicators) <= self.sizes[0]
        return (
            jnp.where(is_first, jnp.sum(self.floors * coefficients), 0).at[self._own].add(self.heights * coefficients)
        )

    def on_dummies(self, sums: Float[Array, "*leading indicators"]) -> Float[Array, "*leading dummies"]:
        """sums T, which turns sums with R into sums with X."""
        total = jnp.sum(sums[..., : self.sizes[0] + 1], axis=-1, keepdims=True)
        return self.heights * sums[..., self._own] + self.floors * total

    def combine(self, coefficients: Float[Array, " indicators"]) -> ByRow:
        """R coefficients."""
        first, *rest = (jnp.take(coefficients, codes, mode="clip") for codes in self.codes)
        return sum(rest, first)

    def project(self, values: Float[Array, "*leading depth tiles"]) -> Float[Array, "*leading indicators"]:
        """R'values."""
        first, *rest = (sum_rows(values, codes, self.indicators) for codes in self.codes)
        return sum(rest, first)

    def gram(self, precision: ByRow) -> Float[Array, "indicators indicators"]:
        """R'WR. Two indicators of one category share no row."""
        size = self.indicators
        gram = jnp.diag(self.project(precision))
        for left, right in combinations(self.codes, 2):
            shared = sum_rows(precision, left * size + right, size**2).reshape(size, size)
            gram += shared + shared.T
        return gram

    def within_subjects(self, values: ByRow, pairs: Pairs) -> Float[Array, "indicators indicators"]:
        """The sum over subjects of (R'values)(R'values)', less each row's product with itself."""
        size = self.indicators
        left, right = jnp.take(values.ravel(), pairs.places, mode="clip")
        products = jnp.broadcast_to(left * right, pairs.cells.shape).ravel()
        half = sum_segments(products, pairs.cells.ravel(), size**2 + 1)[:-1].reshape(size, size)
        return half + half.T

    def by_level(
        self, values: Float[Array, "effects depth tiles"], codes: Int[Array, "#depth tiles"], levels: int
    ) -> Float[Array, "effects indicators levels"]:
        """R'values within each level of a factor."""
        cells = self.codes * levels + codes
        repeated = jnp.broadcast_to(values[:, None], (len(values), *cells.shape)).reshape(len(values), -1)
        return sum_segments(repeated, cells.ravel(), self.indicators * levels).reshape(len(values), -1, levels)

    def columns(self) -> Float[Array, "dummies depth tiles"]:
        """X itself."""
        category = np.repeat(np.arange(len(self.sizes)), self.sizes)
        is_on = self.codes[category] == self._own[:, None, None].astype(np.int32)
        return self.floors[:, None, None] + jnp.where(is_on, self.heights[:, None, None], 0)


def sum_rows(
    values: Float[Array, "*leading depth tiles"], codes: Int[Array, "depth tiles"], segments: int
) -> Float[Array, "*leading segments"]:
    """For each code, the sum of the rows that have it."""
    return sum_segments(values.reshape(*values.shape[:-2], codes.size), codes.ravel(), segments)


class _Dummy(NamedTuple):
    position: int
    floor: float
    height: float
    rows: Int[np.ndarray, " _"]


def find_dummies(
    fixed: Float[np.ndarray, "rows terms"], places: Int[np.ndarray, "depth tiles"]
) -> tuple[list[int], Dummies | None]:
    """Which columns are the dummies of large categories: runs of two-valued columns that are high in different rows."""
    runs: list[list[_Dummy]] = [[]]
    taken = np.zeros(len(fixed), bool)
    for position, column in enumerate(np.ascontiguousarray(fixed.T)):
        floor = column.min()
        height = np.ptp(column)
        is_high = column > floor + height / 2
        # Equal up to rounding, since standardising can round two equal rows differently.
        if height == 0 or np.abs(column - floor - height * is_high).max() > 100 * np.finfo(column.dtype).eps * height:
            continue
        if (taken & is_high).any():
            runs.append([])
            taken[:] = False
        runs[-1].append(_Dummy(position, floor, height, np.flatnonzero(is_high)))
        taken |= is_high
    if not (categories := [run for run in runs if len(run) >= FEWEST_DUMMIES]):
        return [], None
    codes = np.empty((len(categories), len(fixed)), np.int32)
    first = 0
    for own, category in zip(codes, categories, strict=True):
        own[:] = first + len(category)
        for number, dummy in enumerate(category):
            own[dummy.rows] = first + number
        first += len(category) + 1
    positions, floors, heights, _ = zip(*(dummy for category in categories for dummy in category), strict=True)
    arrays: list[AnyArray] = [codes[:, places], np.array(floors), np.array(heights)]
    return list(positions), Dummies(arrays[0], arrays[1], arrays[2], tuple(map(len, categories)))


def with_pairs(dummies: Dummies, subjects: Int[np.ndarray, "depth tiles"], padded: bool) -> Dummies:
    """Add the pairs, if they pay. `subjects` is negative at the padding."""
    flat = subjects.ravel()
    size = dummies.indicators
    order = np.argsort(flat, kind="stable")[np.sum(flat < 0) :]
    sizes = np.bincount(flat[order])
    later = sizes.cumsum()[flat[order]] - np.arange(len(order)) - 1  # Rows of the same subject after each.
    count = int(later.sum())
    cells_each = len(dummies.sizes) ** 2
    if not 0 < count * cells_each <= min(len(sizes) * size**2 / PAIR_COST, MOST_PAIRS):
        return dummies
    first = np.repeat(np.arange(len(order)), later)
    places = order[np.stack([first, first + 1 + np.arange(count) - (later.cumsum() - later)[first]])]
    left, right = np.asarray(dummies.codes).reshape(len(dummies.sizes), -1)[:, places].swapaxes(0, 1)
    cells = (left[:, None] * size + right).reshape(cells_each, count)
    padding = ((0, 0), (0, padded * (padded_size(count) - count)))
    arrays: list[AnyArray] = [np.pad(places, padding).astype(np.int32), np.pad(cells, padding, constant_values=size**2)]
    return replace(dummies, pairs=Pairs(*arrays))
