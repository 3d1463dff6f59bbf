"""The data as the sampler sees them.

Rows lie in an array of shape (depth, tiles). Every tile holds rows of one subject, padded with rows of weight zero,
so a sum over a subject's rows is mostly a sum of `depth` slices and rarely a scatter.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.sampler.columns import Columns

Tree = TypeVar("Tree")
Split = tuple[Array, Array | None]


def static(**options: Any) -> Any:
    """A dataclass field that is part of the compiled program, not one of its inputs."""
    return field(metadata={"static": True}, **options)


def compute_once(values: Tree) -> Tree:
    """Stop XLA from repeating the arithmetic behind `values` in every fusion that reads them.

    Not for a loop with a tiny body: JAX 0.10 compiles such a loop as one kernel, and fails on the barrier.
    """
    return jax.lax.optimization_barrier(values)


def sum_slices(values: Array, axis: int = 0) -> Array:
    """Sum a short axis. XLA fuses added slices with their neighbours, which it does not do for a reduction."""
    first, *rest = jnp.unstack(values, axis=axis)
    return sum(rest, first)


def sum_segments(values: Array, codes: Array, segments: int) -> Array:
    """Add up the last axis of `values` by `codes`."""
    return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), codes, segments, mode="clip"), 0, -1)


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Panel:
    """Counts and covariates, tiled. Build one with `make_panel`."""

    counts: Array
    offset: Array
    weights: Array
    within: Columns
    """The fixed columns that are held row by row."""
    between: Columns | None
    """Those held once a subject. They act through the first factor's random intercept, at a fraction of the cost."""
    penalised: Array
    """Which fixed columns the prior may shrink."""
    factors: tuple[Factor, ...]
    rows: Array
    """Which of the caller's rows lies at each place."""
    nests: tuple[tuple[int, ...], ...] = static()
    """The factors in chains, each from the narrowest to the widest; every factor lies within the next."""
    order: tuple[int, ...] = static()
    """The caller's position of each `within` column, then of each `between` column."""
    strata: Array | None = None
    """Start and width, (2, depth, tiles), of the part of (0, 1) that each row's latent uniform is drawn from.

    A few copies of a row, each with a stratum of its own, stand in for many copies that draw freely.
    """

    @property
    def dtype(self) -> Any:
        return self.offset.dtype

    @property
    def terms(self) -> int:
        return len(self.order)

    def with_counts(self, counts: Array) -> Self:
        """The same design with other counts, given in the caller's row order. Works under `jit` and `vmap`."""
        return replace(self, counts=jnp.asarray(counts, self.dtype)[self.rows])

    def split(self, coefficients: Array) -> Split:
        """The coefficients of the `within` columns, and what the `between` columns add to each subject's intercept."""
        if self.between is None:
            return coefficients, None
        ordered, count = coefficients[np.array(self.order)], len(self.within.values)
        return ordered[:count], self.between.combine(ordered[count:])

    def predict(self, coefficients: Array, effects: tuple[Array, ...]) -> Array:
        """eta = offset + x'beta + s'alpha."""
        within, intercepts = self.split(coefficients)
        if intercepts is not None:
            effects = (jnp.concatenate([effects[0][:1] + intercepts, effects[0][1:]]),)
        linear = self.offset + self.within.combine(within)
        return sum((factor.predict(each) for factor, each in zip(self.factors, effects, strict=True)), linear)
