"""The data as the sampler sees them.

Rows lie in an array of shape (depth, tiles). A tile is one column of it: up to `depth` rows of one subject, padded with
rows of weight zero. Subjects a, b and c, with 3, 2 and 5 rows, at depth 3:

    a b c c
    a b c c
    a . c .

A sum over each subject's rows is then a sum of `depth` slices. Only where a subject has several tiles, like c, does a
scatter follow, and that is over tiles and not rows.

A scatter moves one bundle at a time: adjacent tiles that belong to a run of adjacent subjects. Above, a bundle is one
tile. Where thousands of subjects are in order of size it is many, and the scatter is vector arithmetic.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Real

from jaxqr.linalg.xla import standard_promotion, static
from jaxqr.panel.axes import AnyArray, AnyEffects, ByRow, ByTerm, Strata, TermMask
from jaxqr.panel.columns import Columns
from jaxqr.panel.dummies import Dummies
from jaxqr.panel.factor import Factor, predict_nested


class SplitCoefficients(NamedTuple):
    """beta, as the two kinds of column use it."""

    within: Float[Array, " within"]
    """The coefficients of the `within` columns, and then of any dummies' indicators."""
    intercepts: Float[Array, " levels"] | None
    """What the `between` columns, if there are any, add to each subject's intercept."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Panel:
    """Counts and covariates, tiled. Build one with `make_panel`."""

    counts: ByRow
    offset: ByRow
    weights: ByRow
    """Each row's weight, which is zero for the padding."""
    within: Columns
    """The fixed columns that are held row by row."""
    between: Columns | None
    """The fixed columns that are constant within subjects, held once a subject.

    Such a column moves all of a subject's rows alike, just as its random intercept does. So it can reuse the
    intercept's sums, and needs none of its own over the rows.
    """
    penalised: TermMask
    """Which fixed columns the prior may shrink."""
    factors: tuple[Factor, ...]
    rows: Int[Array, "depth tiles"]
    """Which of the caller's rows lies at each place."""
    nests: tuple[tuple[int, ...], ...] = static()
    """The positions in `factors`, by hierarchy. See `hierarchies`."""
    order: tuple[int, ...] = static()
    """The caller's position of each `within` column, then of each `between` column or dummy."""
    strata: Strata | None = None
    """Start and width of the part of (0, 1) that each row's latent uniform is drawn from.

    A few copies of a row, each with a stratum of its own, stand in for many copies that draw freely.
    """
    excess_zeros: Float[Array, ""] | None = None
    """The chance of an excess zero. It is unused, since the joint model learns it, but callers may still set it."""
    dummies: Dummies | None = None
    """The columns of large categories, held as codes. A panel that has them has no `between` columns."""
    spare: TermMask | None = None
    """Which fixed columns are zeros that pad the others, so that a model with one more term has the same shape."""
    resolution: Float[Array, ""] | ByRow | None = None
    """If `counts` holds measurements, the width of the cell around each: one for all rows, or one for each."""
    censoring: ByRow | None = None
    """-1 for a row at its lower bound, 1 at its upper, and 0 for the others."""
    wiggly: Bool[AnyArray, "smooths terms"] | None = None
    """For each smooth, the fixed columns whose prior is N(0, its SD^2). They are not `penalised`."""
    shaping_range: Float[AnyArray, "2 terms"] | None = None
    """The least and the greatest value at which each fixed column shapes the joint model's law. By default, any."""
    location_range: Float[AnyArray, "2"] | None = None
    """The range outside which a row's location in the joint model has a normal prior. By default it has no prior."""

    @property
    def dtype(self) -> np.dtype:
        return self.offset.dtype

    @property
    def terms(self) -> int:
        return len(self.order)

    @property
    def is_term(self) -> Bool[AnyArray, " terms"]:
        """Which fixed columns are no padding."""
        return np.ones(self.terms, bool) if self.spare is None else ~self.spare

    @property
    def hierarchies(self) -> tuple[tuple[int, ...], ...]:
        """The positions of the factors that are nested in one another, such as (pupil, class, school), narrowest first.

        Factors of different hierarchies are crossed. A panel without factors has one empty hierarchy, so that a loop
        over them still reaches the fixed effects.
        """
        return self.nests or ((),)

    @property
    def section_axes(self) -> PyTree:
        """This panel with each array replaced by the axis along which the sections split it, or by None."""
        unsplit: Any = jax.tree.map(lambda _: None, self)

        def column_axes(columns: Any) -> Any:
            return None if columns is None else replace(columns, values=-1, transposed=-2, products=-2)

        factors = tuple(replace(each, columns=-1, bundle_codes=-2, row_codes=-1) for each in unsplit.factors)
        by_row = dict.fromkeys(("counts", "offset", "weights", "rows", "strata", "censoring"), -1)
        if self.resolution is not None and self.resolution.ndim > 1:  # Stacked panels add an axis to a single one.
            by_row["resolution"] = -1
        within = column_axes(unsplit.within)
        between = column_axes(unsplit.between)
        return replace(unsplit, **by_row, within=within, between=between, factors=factors)

    @property
    def effect_axes(self) -> tuple[int | None, ...]:
        """The axis along which the sections split each factor's effects, or None. Only the subjects' are split."""
        return tuple(-1 if each.row_codes is None else None for each in self.factors)

    def with_counts(self, counts: Real[AnyArray, " rows"]) -> "Panel":
        """The same design with other counts, given in the caller's row order. Works under `jit` and `vmap`.

        Cells of unequal widths belong to the old responses, so the new ones all get a closed cell of the mean width.

        Examples:
            >>> import numpy as np
            >>> panel = jaxqr.core.make_panel(np.array([0, 2, 1, 5]), np.ones((4, 1), np.float32))
            >>> other = panel.with_counts(np.array([3, 0, 0, 7]))
        """
        swapped = replace(self, counts=jnp.asarray(counts, self.dtype)[self.rows])
        if self.resolution is None or self.resolution.ndim == 0:
            return swapped
        return replace(swapped, resolution=jnp.average(self.resolution, weights=self.weights), censoring=None)

    def split(self, coefficients: ByTerm) -> SplitCoefficients:
        """Divide beta, which is in the caller's order, between the kinds of column."""
        ordered = coefficients[np.array(self.order)]
        count = len(self.within.values)
        if self.between is not None:
            return SplitCoefficients(ordered[:count], self.between.combine(ordered[count:]))
        if self.dummies is not None:
            coefficients = jnp.concatenate([ordered[:count], self.dummies.on_indicators(ordered[count:])])
        return SplitCoefficients(coefficients, None)

    def covariates(self) -> Float[Array, "terms depth tiles"]:
        """X, with every column row by row and in the caller's order."""
        if self.between is not None:
            by_tile = self.factors[0].by_row(self.between.values)
            others = jnp.broadcast_to(by_tile, (len(by_tile), *self.counts.shape))
        elif self.dummies is not None:
            others = self.dummies.columns()
        else:
            return self.within.values
        return jnp.concatenate([self.within.values, others])[np.argsort(self.order)]

    def combine(self, coefficients: ByTerm) -> ByRow:
        """Each row's x'beta."""
        within, intercepts = self.split(coefficients)
        linear = self._combine_within(within)
        return linear if intercepts is None else linear + self.factors[0].by_row(intercepts[None])[0]

    def _combine_within(self, within: Float[Array, " within"]) -> ByRow:
        count = len(self.within.values)
        linear = self.within.combine(within[:count])
        return linear if self.dummies is None else linear + self.dummies.combine(within[count:])

    @standard_promotion
    def predict(self, coefficients: ByTerm, effects: tuple[AnyEffects, ...]) -> ByRow:
        """eta = offset + x'beta + q'alpha."""
        within, intercepts = self.split(coefficients)
        if intercepts is not None:
            # There are `between` columns only with one factor, whose first effect is an intercept.
            alpha = effects[0]
            effects = (jnp.concatenate([alpha[:1] + intercepts, alpha[1:]]),)
        linear = self.offset + self._combine_within(within)
        for nest in self.nests:
            linear += predict_nested([self.factors[at] for at in nest], [effects[at] for at in nest])
        return linear
