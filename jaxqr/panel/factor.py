"""A grouping factor, and the passage between its levels and the tiled rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxqr.linalg.xla import compute_once, static, sum_segments, sum_slices
from jaxqr.panel.axes import AnyEffects, ByRow, Effects, Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factor:
    """A grouping factor with its random-effect covariates S.

    The rows are tiled by the factor with most levels, the subjects. That factor has no `row_codes`, and may have
    `bundle_codes`. Every other factor has `row_codes`.
    """

    columns: Float[Array, "effects depth tiles"]
    bundle_codes: Int[Array, "sections bundles"] | None
    """Each bundle's run of levels, counted from the start of its section. None if each level has exactly one tile."""
    row_codes: Int[Array, "depth tiles"] | None
    """Each row's level."""
    parents: tuple[Int[Array, " levels"], ...]
    """For each wider factor of the same hierarchy, the level that holds each level of this one."""
    occupied: Scalar
    """How many levels the data have. The others come after them, as padding, and their effects stay at zero."""
    levels: int = static()
    """The number of levels, with the padding."""
    blocks: tuple[int, ...] = static()
    """Sizes of the runs of effects that correlate: the blocks of the block-diagonal covariance."""
    intercept_only: bool = static()

    @property
    def size(self) -> int:
        """The number of effects of one level."""
        return sum(self.blocks)

    @property
    def is_occupied(self) -> Bool[Array, " levels"]:
        return jnp.arange(self.levels, dtype=jnp.int32) < self.occupied.astype(jnp.int32)

    def total(
        self, values: ByRow, others: Float[Array, "others depth tiles"] | None = None
    ) -> Float[Array, "effects ... levels"]:
        """Sum over each level's rows: S'values or, given other columns, S' diag(values) others."""

        def layer(depth: int) -> Float[Array, "effects ... tiles"]:
            weighted = values[depth][None] if self.intercept_only else values[depth] * self.columns[:, depth]
            return weighted if others is None else weighted[:, None] * others[:, depth]

        first, *rest = map(layer, range(len(values)))
        leading = first.shape[:-1]
        if self.row_codes is not None:
            return sum_segments(jnp.concatenate([first, *rest], axis=-1), self.row_codes.ravel(), self.levels)
        by_tile = sum(rest, first)
        if self.bundle_codes is None:
            return by_tile
        # Every size is spelled out: a leading axis may be empty, and then a reshape cannot work out a -1.
        sections, bundles = self.bundle_codes.shape
        by_bundle = by_tile.reshape(*leading, sections, bundles, self._width)
        # No subject spans two sections, so devices that hold whole sections exchange nothing here.
        by_section = jax.vmap(partial(sum_segments, axis=-2), (-3, 0, None), -3)
        totals = by_section(by_bundle, self.bundle_codes, self._runs(sections))
        return totals.reshape(*leading, self.levels)

    def by_row(self, values: Shaped[Array, " columns levels"]) -> Shaped[Array, " columns #depth tiles"]:
        """Each row's level's values. A subject's are given once a tile, and left to broadcast."""
        if self.row_codes is not None:
            return jnp.take(values, self.row_codes, axis=1, mode="clip")
        if self.bundle_codes is not None:
            sections = len(self.bundle_codes)
            by_run = values.reshape(len(values), sections, self._runs(sections), self._width)
            values = jnp.take_along_axis(by_run, self.bundle_codes[None, :, :, None], axis=2, mode="clip")
        return values.reshape(len(values), 1, self.columns.shape[-1])

    def predict(self, effects: Effects) -> Float[Array, "#depth tiles"]:
        """Each row's q'alpha."""
        by_row = self.by_row(effects)
        if self.intercept_only and self.row_codes is None:
            return by_row[0]
        return sum_slices(self.columns * by_row)

    def _runs(self, sections: int) -> int:
        """How many runs of levels a section holds. A run has a level for each tile of a bundle."""
        return self.levels // (sections * self._width)

    @property
    def _width(self) -> int:
        """The tiles in a bundle."""
        return 1 if self.bundle_codes is None else self.columns.shape[-1] // self.bundle_codes.size


def are_nested_intercepts(factors: Sequence[Factor]) -> bool:
    """Whether a hierarchy has several factors, each with an intercept alone."""
    return len(factors) > 1 and all(each.intercept_only for each in factors)


def predict_nested(factors: Sequence[Factor], effects: Sequence[AnyEffects]) -> Float[Array, "#depth tiles"] | int:
    """Each row's q'alpha, summed over one hierarchy. Nested intercepts add up level by level, which is quicker."""
    if are_nested_intercepts(factors):
        narrowest = factors[0]
        total = effects[0]
        for wider, parents in zip(effects[1:], narrowest.parents, strict=True):
            total = total + jnp.take(wider, parents, axis=1, mode="clip")
        return narrowest.predict(compute_once(total))
    return sum(factor.predict(each) for factor, each in zip(factors, effects, strict=True))


def spans(blocks: tuple[int, ...]) -> Iterator[slice]:
    """Where each block of correlated effects lies."""
    for end, size in zip(np.cumsum(blocks), blocks, strict=True):
        yield slice(int(end) - size, int(end))
