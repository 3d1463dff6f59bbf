"""The fitted rows' log P(y | a, b) for fixed curves: its values for the chain, and its gradients for J."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32

from jaxqr.joint.columns import combine
from jaxqr.joint.distribution import Smoothed, inflated, log_probability, make_knots
from jaxqr.joint.row_effects import RowEffects
from jaxqr.joint.rows import OnGrid, Rows
from jaxqr.linalg.xla import compute_once
from jaxqr.panel.axes import ByRow, Scalar

ByGap = Float32[Array, "grid-1 depth tiles"]


class Likelihood(NamedTuple):
    """A function of the effects. Each row's log-probability is multiplied by its weight."""

    rows: Rows
    linear: OnGrid
    """x'beta(p)."""
    loadings: Float32[Array, " grid"]
    least_gaps: Float32[Array, " grid-1"]

    @classmethod
    def of(cls, rows: Rows, smoothed: Smoothed) -> "Likelihood":
        curves, least_gaps = (each.astype(jnp.float32) for each in smoothed)
        return compute_once(cls(rows, combine(curves[:, :-1], rows.fixed), curves[:, -1], least_gaps))

    def at(self, effects: RowEffects) -> ByRow:
        """Each row's log P(y)."""
        linear = [each + loading * effects.shift for each, loading in zip(self.linear, self.loadings, strict=True)]
        return compute_once(self._by_row(linear, self.least_gaps, effects.scale))

    def gradients(self, effects: RowEffects) -> tuple[OnGrid, ByGap]:
        """Of each row's log P(y), in x'beta(p) + lambda(p) a at each level of the grid, and in each least gap."""

        def total(linear: OnGrid, least_gaps: ByGap) -> Scalar:
            return jnp.sum(self._by_row(list(linear), least_gaps, effects.scale))

        linear = self.linear + self.loadings[:, None, None] * effects.shift
        # Each row gets its own copy of the gaps, so that the gradient of the sum keeps the rows apart.
        least_gaps = self.least_gaps[:, None, None] + jnp.zeros_like(self.rows.weights)
        return compute_once(jax.grad(total, (0, 1))(linear, least_gaps))

    def _by_row(self, linear: Sequence[ByRow], least_gaps: Float32[Array, "grid-1 ..."], scale: ByRow) -> ByRow:
        rows, knots = self.rows, make_knots(linear, least_gaps, scale)
        logs = log_probability(knots, rows.lower, rows.upper, rows.counts == 0)
        return rows.weights * (
            logs if rows.excess_zeros is None else inflated(logs, rows.counts == 0, rows.excess_zeros)
        )
