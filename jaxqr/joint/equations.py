"""The estimating equations of the curves. The chain solves them, and the sandwich differentiates them.

With the rows' scores of `jaxqr.joint.scores`, and m the mean of the grid's curves, they come in two parts.

The *location* is m's coefficients. Its equation takes the columns net of the random effects, and adds the regression of
the effects on what they absorb (see `jaxqr.joint.absorption`):

    sum_rows (x - SK) composite(score)  +  sum_levels K' Sigma^-1 alpha  -  location_prior m  =  0.

The *shape* is each curve less m. Its equation is the level's own g(p), less that level's share of the grid's sum:

    g(p) = sum_rows (x, a) score(p) / spread  -  shape_prior(p) (curve(p) - m),        g(p) - share(p) sum_grid g = 0.

The mean loading stays at one, which gives the effects their scale. The spread effects are meant to average zero, and
`jaxqr.joint.steps.curves` hands what they do average to the shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.joint.absorption import Absorption, absorb, prior_precision
from jaxqr.joint.grid import Curves
from jaxqr.joint.row_effects import carriers
from jaxqr.joint.rows import Rows
from jaxqr.joint.state import Absorbed, JointModel
from jaxqr.linalg.triangular import multiply
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow, ByTerm, Root, Scalar

SLOPE_FREEDOM, LOADING_FREEDOM = 1.5, 0.25
"""Prior SDs of a curve's distance from the mean curve, at the median. See `_shape_prior`."""


class Equations(NamedTuple):
    """All that the equations depend on besides the curves and the effects. It is constant between two tunings."""

    levels: Float[Array, " quantiles"]
    spread: Scalar
    absorption: Absorption
    regressors: tuple[Absorbed, ...]
    """Sigma^-1 K, by factor."""
    location_prior: ByTerm
    shape_prior: Curves
    """Precisions of normal priors around zero."""
    spread_share: Scalar
    """How much of a widening of all curves the subjects' spread effects can stand in for."""


def make_equations(model: JointModel, panel: Panel, rows: Rows, spread: Scalar, roots: tuple[Root, ...]) -> Equations:
    """For a given spread and covariances. The location has the model's prior."""
    levels, spread_share = model.levels(panel.dtype), jnp.zeros((), panel.dtype)
    if roots:
        evidence = roots[-1][0, 0] ** 2 * rows.total / carriers(panel)[-1].occupied
        roots, spread_share = roots[:-1], evidence / (1 + evidence)
    absorption = absorb(rows.fixed, panel.factors, roots, row_information(panel, spread))
    regressors = tuple(
        multiply(prior_precision(root), each.swapaxes(0, 1)).swapaxes(0, 1)
        for root, each in zip(roots, absorption.absorbed, strict=True)
    )
    ridge = model.prior.coefficients
    location_prior = jnp.full(panel.terms, ridge.scale**-2, panel.dtype).at[0].set(ridge.intercept_scale**-2)
    shape_prior = _shape_prior(rows, levels, spread)
    return Equations(levels, spread, absorption, regressors, location_prior, shape_prior, spread_share)


def row_information(panel: Panel, spread: Scalar) -> ByRow:
    """The same for all rows. Were it each row's own, K would depend on the effects that it is to be regressed on."""
    return panel.weights / (3 * spread**2)


def _shape_prior(rows: Rows, levels: Float[Array, " quantiles"], spread: Scalar) -> Curves:
    """A weak prior that holds a rare category's outer levels in place, and leaves the intercepts free.

    Under it a covariate moves a level, relative to the mean curve, by a few spreads between its typical extremes.
    """
    # E[x^4] / E[x^2] is the square of a typical extreme. For a rare category it is that of its dummy's height.
    extremes = jnp.tensordot(rows.fixed**4, rows.weights) / (jnp.tensordot(rows.fixed**2, rows.weights) + 1e-30)
    by_term = jnp.append((extremes / (SLOPE_FREEDOM * spread) ** 2).at[0].set(0), LOADING_FREEDOM**-2)
    return by_term / (1 + jnp.abs(jnp.log(levels / (1 - levels))))[:, None] ** 2
