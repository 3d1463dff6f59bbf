"""A grouping factor, and the passage between its levels and the tiled rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxqr.linalg.xla import static, sum_segments, sum_slices
from jaxqr.panel.axes import ByRow, Effects


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factor:
    """A grouping factor with its random-effect covariates S.

    The rows are tiled by the factor with most levels, the subjects. It has at most `tile_codes`, and every other
    factor has `row_codes`.
    """

    columns: Float[Array, "effects depth tiles"]
    tile_codes: Int[Array, "sections tiles_in_section"] | None
    """Each tile's level, counted from the start of its section. None if each level has exactly one tile."""
    row_codes: Int[Array, "depth tiles"] | None
    """Each row's level."""
    parents: tuple[Int[Array, " levels"], ...]
    """For each wider factor of the same hierarchy, the level that holds each level of this one."""
    levels: int = static()
    """With any empty levels that were added to make the sections equal."""
    blocks: tuple[int, ...] = static()
    """Sizes of the runs of effects that correlate: the blocks of the block-diagonal covariance."""
    intercept_only: bool = static()

    @property
    def size(self) -> int:
        """The number of effects of one level."""
        return sum(self.blocks)

    def total(
        self, values: ByRow, others: Float[Array, "others depth tiles"] | None = None
    ) -> Float[Array, "effects *others levels"]:
        """Sum over each level's rows: S'values or, given other columns, S' diag(values) others."""

        def layer(depth: int) -> Float[Array, "effects *others tiles"]:
            weighted = values[depth][None] if self.intercept_only else values[depth] * self.columns[:, depth]
            return weighted if others is None else weighted[:, None] * others[:, depth]

        first, *rest = map(layer, range(len(values)))
        leading = first.shape[:-1]
        if self.row_codes is not None:
            return sum_segments(jnp.concatenate([first, *rest], axis=-1), self.row_codes.ravel(), self.levels)
        by_tile = sum(rest, first)
        if self.tile_codes is None:
            return by_tile
        # No subject spans two sections, so devices that hold whole sections exchange nothing here.
        sections = len(self.tile_codes)
        by_section = jax.vmap(sum_segments, (-2, 0, None), -2)
        # Every size is spelled out: a leading axis may be empty, and then a reshape cannot work out a -1.
        totals = by_section(by_tile.reshape(*leading, *self.tile_codes.shape), self.tile_codes, self.levels // sections)
        return totals.reshape(*leading, self.levels)

    def by_row(self, values: Shaped[Array, " columns levels"]) -> Shaped[Array, " columns #depth tiles"]:
        """Each row's level's values. A subject's are given once a tile, and left to broadcast."""
        if self.row_codes is not None:
            return jnp.take(values, self.row_codes, axis=1, mode="clip")
        if self.tile_codes is not None:
            by_section = values.reshape(len(values), len(self.tile_codes), -1)
            values = jnp.take_along_axis(by_section, self.tile_codes[None], axis=2, mode="clip")
        return values.reshape(len(values), 1, -1)

    def predict(self, effects: Effects) -> Float[Array, "#depth tiles"]:
        """Each row's s'alpha."""
        by_row = self.by_row(effects)
        return by_row[0] if self.intercept_only and self.row_codes is None else sum_slices(self.columns * by_row)


def spans(blocks: tuple[int, ...]) -> Iterator[slice]:
    """Where each block of correlated effects lies."""
    for end, size in zip(np.cumsum(blocks), blocks, strict=True):
        yield slice(int(end) - size, int(end))
