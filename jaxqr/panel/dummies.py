"""The dummies of categories with many levels, whose products are sums by level and not matrix products.

A standardised dummy takes two values: its floor in most rows, and floor + height in those of its level. So

    X = R T,

where R holds plain indicators, with one more for the rows that are in no level of a category. The indicators of the
first category add up to one, which carries the floors. The algebra works on R, and T is applied last.
"""

from dataclasses import dataclass, replace
from itertools import chain, combinations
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
"""Adding one pair of rows into a matrix's entry takes as long as so many steps of a matrix product."""
MOST_PAIRS = 2**24
"""The most values that `Pairs.entries` may hold."""


class Pairs(NamedTuple):
    """Every two rows of one subject. Integrating out its intercept links their indicators, and no others."""

    places: Int[Array, "2 pairs"]
    """Where each pair's two rows lie in the flattened tiles."""
    entries: Int[Array, "category_pairs pairs"]
    """Where a pair adds to the flattened matrix of indicators by indicators. The padding's lie past its end."""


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
    """The pairs of rows, kept for a lone random intercept, if that is quicker than `by_level`."""

    @property
    def indicators(self) -> int:
        return sum(self.sizes) + len(self.sizes)

    @property
    def _own(self) -> Int[np.ndarray, " dummies"]:
        """Each dummy's indicator."""
        return np.arange(sum(self.sizes)) + np.repeat(np.arange(len(self.sizes)), self.sizes)

    def on_indicators(self, coefficients: Float[Array, " dummies"]) -> Float[Array, " indicators"]:
        """T times the dummies' coefficients."""
        is_first = np.arange(self.indicators) <= self.sizes[0]
        floors = jnp.where(is_first, jnp.sum(self.floors * coefficients), 0)
        return floors.at[self._own].add(self.heights * coefficients)

    def on_dummies(self, sums: Float[Array, "*leading indicators"]) -> Float[Array, "*leading dummies"]:
        """The sums times T, which turns sums with R into sums with X."""
        total = jnp.sum(sums[..., : self.sizes[0] + 1], axis=-1, keepdims=True)
        return self.heights * sums[..., self._own] + self.floors * total

    def combine(self, coefficients: Float[Array, " indicators"]) -> ByRow:
        """R times the indicators' coefficients."""
        first, *rest = (jnp.take(coefficients, codes, mode="clip") for codes in self.codes)
        return sum(rest, first)

    def project(self, values: Float[Array, "*leading depth tiles"]) -> Float[Array, "*leading indicators"]:
        """R' times the values."""
        first, *rest = (sum_rows(values, codes, self.indicators) for codes in self.codes)
        return sum(rest, first)

    def gram(self, precision: ByRow) -> Float[Array, "indicators indicators"]:
        """R'WR, with W = diag(precision). Two indicators of one category share no row."""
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
        products = jnp.broadcast_to(left * right, pairs.entries.shape).ravel()
        sums = sum_segments(products, pairs.entries.ravel(), size**2 + 1)
        half = sums[:-1].reshape(size, size)  # The last sum is the padding's.
        return half + half.T

    def by_level(
        self, values: Float[Array, "effects depth tiles"], codes: Int[Array, "#depth tiles"], levels: int
    ) -> Float[Array, "effects indicators levels"]:
        """R'values within each level of a factor."""
        effects = len(values)
        entries = self.codes * levels + codes  # In the flattened matrix of indicators by levels.
        repeated = jnp.broadcast_to(values[:, None], (effects, *entries.shape)).reshape(effects, -1)
        return sum_segments(repeated, entries.ravel(), self.indicators * levels).reshape(effects, -1, levels)

    def columns(self) -> Float[Array, "dummies depth tiles"]:
        """X, with every dummy written out row by row."""
        category = np.repeat(np.arange(len(self.sizes)), self.sizes)
        is_on = self.codes[category] == self._own[:, None, None].astype(np.int32)
        return self.floors[:, None, None] + jnp.where(is_on, self.heights[:, None, None], 0)


def sum_rows(
    values: Float[Array, "*leading depth tiles"], codes: Int[Array, "depth tiles"], segments: int
) -> Float[Array, "*leading segments"]:
    """The sum of the rows that have each code."""
    return sum_segments(values.reshape(*values.shape[:-2], codes.size), codes.ravel(), segments)


class _Dummy(NamedTuple):
    """A column with two values."""

    position: int
    floor: float
    height: float
    rows: Int[np.ndarray, " _"]
    """The rows in which the column is high."""


def find_dummies(
    fixed: Float[np.ndarray, "rows terms"], places: Int[np.ndarray, "depth tiles"]
) -> tuple[list[int], Dummies | None]:
    """The positions of the columns that are dummies of large categories, and those columns as codes."""
    categories = [run for run in _runs_of_dummies(fixed) if len(run) >= FEWEST_DUMMIES]
    if not categories:
        return [], None
    codes = np.empty((len(categories), len(fixed)), np.int32)
    first = 0  # The category's first indicator.
    for own_codes, category in zip(codes, categories, strict=True):
        own_codes[:] = first + len(category)  # The indicator of the rows in no level.
        for number, dummy in enumerate(category):
            own_codes[dummy.rows] = first + number
        first += len(category) + 1
    found = list(chain.from_iterable(categories))
    tiled_codes: AnyArray = codes[:, places]
    floors: AnyArray = np.array([dummy.floor for dummy in found])
    heights: AnyArray = np.array([dummy.height for dummy in found])
    sizes = tuple(len(category) for category in categories)
    return [dummy.position for dummy in found], Dummies(tiled_codes, floors, heights, sizes)


def _runs_of_dummies(fixed: Float[np.ndarray, "rows terms"]) -> list[list[_Dummy]]:
    """The two-valued columns, in runs whose columns are high in different rows, as one category's are."""
    runs: list[list[_Dummy]] = [[]]
    taken = np.zeros(len(fixed), bool)
    for position, column in enumerate(np.ascontiguousarray(fixed.T)):
        floor = column.min()
        height = np.ptp(column)
        is_high = column > floor + height / 2
        # Standardising can round two equal rows differently.
        tolerance = 100 * np.finfo(column.dtype).eps * height
        if height == 0 or np.abs(column - floor - height * is_high).max() > tolerance:
            continue
        if (taken & is_high).any():
            runs.append([])
            taken[:] = False
        runs[-1].append(_Dummy(position, floor, height, np.flatnonzero(is_high)))
        taken |= is_high
    return runs


def with_pairs(dummies: Dummies, subjects: Int[np.ndarray, "depth tiles"], padded: bool) -> Dummies:
    """Add the pairs, if they pay. `subjects` is negative at the padding."""
    flat = subjects.ravel()
    size = dummies.indicators
    categories = len(dummies.sizes)
    order = np.argsort(flat, kind="stable")[np.sum(flat < 0) :]  # The filled places, subject by subject.
    subject_sizes = np.bincount(flat[order])
    later = subject_sizes.cumsum()[flat[order]] - np.arange(len(order)) - 1  # Rows of the same subject after each.
    count = int(later.sum())
    most_entries = min(len(subject_sizes) * size**2 / PAIR_COST, MOST_PAIRS)
    if not 0 < count * categories**2 <= most_entries:
        return dummies

    # Each row is the first of a pair with every later row of its subject.
    first = np.repeat(np.arange(len(order)), later)
    rank = np.arange(count) - (later.cumsum() - later)[first]  # Among the pairs with the same first row.
    second = first + 1 + rank
    places = order[np.stack([first, second])]
    codes = np.asarray(dummies.codes).reshape(categories, -1)
    left, right = codes[:, places].swapaxes(0, 1)
    entries = (left[:, None] * size + right).reshape(categories**2, count)

    empty_pairs = padded_size(count) - count if padded else 0
    padding = ((0, 0), (0, empty_pairs))
    padded_places: AnyArray = np.pad(places, padding).astype(np.int32)
    padded_entries: AnyArray = np.pad(entries, padding, constant_values=size**2)
    return replace(dummies, pairs=Pairs(padded_places, padded_entries))
