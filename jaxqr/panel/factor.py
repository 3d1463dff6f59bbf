"""A grouping factor, and the sums by level that the sampler takes with it."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.linalg.xla import static, sum_segments, sum_slices


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factor:
    """A grouping factor with its random-effect covariates."""

    columns: Array
    """(effects, depth, tiles)."""
    tile_codes: Array | None
    """Each tile's level, counted within its section: (sections, tiles / sections). None if tile and level agree."""
    row_codes: Array | None
    """Each row's level, (depth, tiles), for a factor that cuts across the tiles."""
    parents: tuple[Array, ...]
    """For each wider factor of the same nest, the level that holds each level of this one."""
    levels: int = static()
    blocks: tuple[int, ...] = static()
    """Sizes of the runs of effects that correlate."""
    intercept_only: bool = static()

    @property
    def size(self) -> int:
        """The number of effects of one level."""
        return sum(self.blocks)

    def total(self, values: Array, others: Array | None = None) -> Array:
        """Each level's S'values, (effects, levels), or its S' diag(values) others, (effects, len(others), levels)."""

        def layer(depth: int) -> Array:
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

    def predict(self, effects: Array) -> Array:
        """Each row's s'alpha, from effects of shape (effects, levels)."""
        if self.row_codes is not None:
            return sum_slices(self.columns * jnp.take(effects, self.row_codes, axis=1, mode="clip"))
        if self.tile_codes is not None:
            by_section = effects.reshape(self.size, len(self.tile_codes), -1)
            effects = jnp.take_along_axis(by_section, self.tile_codes[None], axis=2, mode="clip")
        effects = effects.reshape(self.size, 1, -1)
        return effects[0] if self.intercept_only else sum_slices(self.columns * effects)


def spans(blocks: tuple[int, ...]) -> Iterator[slice]:
    """Where each block of correlated effects lies."""
    for end, size in zip(np.cumsum(blocks), blocks, strict=True):
        yield slice(int(end) - size, int(end))
