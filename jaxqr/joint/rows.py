"""The panel's rows as the joint model's steps use them, worked out once for many sweeps.

Arrays as long as the rows are in single precision. They hold logarithms, which it resolves far more finely than counts
vary.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Float32

from jaxqr.joint.distribution import Shape, log_probability, log_values, make_knots
from jaxqr.linalg.gaussian import inverse_root
from jaxqr.linalg.xla import compute_once
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import ByRow, Effects, Scalar

LARGEST_RESOLVED = 1000
"""A larger count's interval is widened to a thousandth of it, so that rounding cannot swamp F(y + 1) - F(y)."""
FINEST_WIDTH = 1 / LARGEST_RESOLVED

Columns = Float32[Array, "columns depth tiles"]
ByLevel = Float32[Array, "quantiles depth tiles"]


class Rows(NamedTuple):
    """The logarithms here have the offset taken off."""

    fixed: Columns
    weights: ByRow
    total: Scalar
    """Of the weights."""
    centre: Float[Array, " terms+1"]
    """The mean of x over the rows whose count is positive, and an effect of zero."""
    counts: ByRow
    tops: ByLevel
    """log(y + 1 - p), at all levels."""
    lower: Float32[Array, "grid depth tiles"]
    upper: Float32[Array, "grid depth tiles"]
    """On the grid, the ends of the count's interval."""
    leverage: ByRow
    """Times the weight, since a heavy row crosses a quantile all at once."""

    @classmethod
    def of(cls, panel: Panel, levels: Float[Array, " quantiles"]) -> "Rows":
        fixed = panel.covariates()
        positive = panel.weights * (panel.counts > 0)
        centre = jnp.append(jnp.tensordot(fixed, positive) / jnp.maximum(jnp.sum(positive), 1e-30), 0).at[0].set(1)
        tops = jnp.log(panel.counts + 1 - levels[:, None, None]) - panel.offset
        margin = jnp.maximum(panel.counts * FINEST_WIDTH - 1, 0) / 2
        ends = [
            log_values(jnp.maximum(end, 1)) - panel.offset for end in (panel.counts - margin, panel.counts + 1 + margin)
        ]
        single = [each.astype(jnp.float32) for each in (fixed, panel.weights, panel.counts, tops, *ends)]
        gram = project(fixed * panel.weights, fixed)
        whitened = combine(damped_inverse_root(gram, jnp.full(len(gram), 1e-6, gram.dtype)), single[0])
        leverage = single[1] ** 2 * jnp.sum(whitened**2, axis=0)
        return compute_once(cls(single[0], single[1], jnp.sum(panel.weights), centre, *single[2:], leverage))


def damped_inverse_root(
    curvature: Float[Array, "size size"], prior: Float[Array, " size"]
) -> Float[Array, "size size"]:
    """The sums are in single precision, so a little is added to the diagonal to keep them positive definite."""
    return inverse_root(curvature + jnp.diag(1e-5 * jnp.diag(curvature) + prior))


def combine(coefficients: Float[Array, "*leading columns"], columns: Columns) -> Float32[Array, "*leading depth tiles"]:
    """X coefficients."""
    return jnp.tensordot(coefficients.astype(jnp.float32), columns, 1, precision="highest")


def project(values: Float32[Array, "*leading depth tiles"], columns: Columns) -> Float32[Array, "*leading columns"]:
    """X'values."""
    # Flat, because XLA would first transpose the operands of a product over two axes.
    flat = values.reshape(*values.shape[:-2], -1)
    return jnp.matmul(columns.reshape(len(columns), -1), flat.T, precision="highest").T


def carriers(panel: Panel) -> tuple[Factor, ...]:
    """The factor of each entry of a state's effects: the panel's, and then the subjects again, for their spreads."""
    if not panel.factors:
        return ()
    subjects = panel.factors[panel.nests[0][0]]
    ones = jnp.ones_like(panel.offset)[None]
    return *panel.factors, replace(subjects, columns=ones, parents=(), blocks=(1,), intercept_only=True)


class RowEffects(NamedTuple):
    """What the random effects do to each row."""

    shift: ByRow
    """a = s'alpha, summed over the factors."""
    factor: ByRow
    """exp(b)."""

    @classmethod
    def of(cls, panel: Panel, effects: tuple[Effects, ...]) -> "RowEffects":
        zeros, single = jnp.zeros(panel.offset.shape, jnp.float32), [each.astype(jnp.float32) for each in effects]
        if not effects:
            return cls(zeros, zeros + 1)
        shift = sum((factor.predict(each) for factor, each in zip(panel.factors, single[:-1], strict=True)), zeros)
        return cls(shift.astype(jnp.float32), carriers(panel)[-1].predict(compute_once(jnp.exp(single[-1]))))


class Likelihood(NamedTuple):
    """The rows' probabilities as a function of the effects, for fixed curves."""

    rows: Rows
    linear: Float32[Array, "grid depth tiles"]
    """x'beta(p)."""
    loadings: Float32[Array, " grid"]
    least_gaps: Float32[Array, " grid-1"]

    @classmethod
    def of(cls, rows: Rows, shape: Shape) -> "Likelihood":
        curves, least_gaps = (each.astype(jnp.float32) for each in shape)
        return compute_once(cls(rows, combine(curves[:, :-1], rows.fixed), curves[:, -1], least_gaps))

    def at(self, effects: RowEffects) -> ByRow:
        """Each row's log P(y), times its weight."""
        rows, linear = (
            self.rows,
            [each + loading * effects.shift for each, loading in zip(self.linear, self.loadings, strict=True)],
        )
        knots = make_knots(linear, self.least_gaps, effects.factor)
        return compute_once(rows.weights * log_probability(knots, rows.lower, rows.upper, rows.counts == 0))
