"""The data as the sampler sees them.

Rows lie in an array of shape (depth, tiles). Every tile holds rows of one subject, padded with rows of weight zero,
so a sum over a subject's rows is mostly a sum of `depth` slices and rarely a scatter.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.linalg.xla import static
from jaxqr.panel.columns import Columns
from jaxqr.panel.factor import Factor

Split = tuple[Array, Array | None]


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
