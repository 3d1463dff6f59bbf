"""The panel's rows as the joint model's steps use them, worked out once for many sweeps.

Arrays as long as the rows are in single precision. They hold logarithms, which it resolves far more finely than counts
vary.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Float32

from jaxqr.joint.columns import Columns, combine, damped_inverse_root, project
from jaxqr.joint.distribution import log_values
from jaxqr.linalg.xla import compute_once
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow, Scalar

FINEST_WIDTH = 1 / 1000
"""A count's interval is at least this share of the count wide, so that rounding cannot swamp F(y + 1) - F(y)."""

ByLevel = Float32[Array, "quantiles depth tiles"]
OnGrid = Float32[Array, "grid depth tiles"]


class Rows(NamedTuple):
    """The logarithms here have the offset taken off."""

    fixed: Columns
    weights: ByRow
    total: Scalar
    """Of the weights."""
    subjects: Scalar
    """How many there are, without the padding."""
    centre: Float[Array, " terms+1"]
    """A central row's (x, a): the mean of x over the rows whose count is positive, and an effect of zero."""
    counts: ByRow
    tops: ByLevel
    """log(y + 1 - p), at all levels."""
    lower: OnGrid
    upper: OnGrid
    """log(v - p) at the ends of the count's interval, v = y and v = y + 1."""
    leverage: ByRow
    """w x'(X'WX)^-1 x, times the weight w again, since a heavy row crosses a quantile all at once."""
    excess_zeros: Float32[Array, ""] | None

    @classmethod
    def of(cls, panel: Panel, levels: Float[Array, " quantiles"]) -> "Rows":
        fixed, counts = panel.covariates(), panel.counts
        positive = panel.weights * (counts > 0)
        mean = jnp.tensordot(fixed, positive) / jnp.maximum(jnp.sum(positive), 1e-30)
        margin = jnp.maximum(counts * FINEST_WIDTH - 1, 0) / 2
        gram = project(fixed * panel.weights, fixed)
        whitened = combine(damped_inverse_root(gram, jnp.full(len(gram), 1e-6, gram.dtype)), _single(fixed))
        rows = cls(
            fixed=_single(fixed),
            weights=_single(panel.weights),
            total=jnp.sum(panel.weights),
            subjects=panel.factors[panel.nests[0][0]].occupied if panel.factors else jnp.zeros((), panel.dtype),
            centre=jnp.append(mean, 0).at[0].set(1),
            counts=_single(counts),
            tops=_single(jnp.log(counts + 1 - levels[:, None, None]) - panel.offset),
            lower=_single(log_values(jnp.maximum(counts - margin, 1)) - panel.offset),
            upper=_single(log_values(jnp.maximum(counts + 1 + margin, 1)) - panel.offset),
            leverage=_single(panel.weights) ** 2 * jnp.sum(whitened**2, axis=0),
            excess_zeros=jax.tree.map(_single, panel.excess_zeros),
        )
        return compute_once(rows)


def _single(values: Float[Array, "*shape"]) -> Float32[Array, "*shape"]:
    return values.astype(jnp.float32)
