"""The second stage's prior on a smooth. A quantile's curve leans on the one that the first stage implies.

That one is the median's curve, widened by the smooths of the scale and the tilt, and all rows have helped to fit it.
The quantile's own rows pull the coefficients away from it as far as a variance of their own allows. A category of
units counts as a smooth here, with its dummies as the coefficients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxqr.linalg.gaussian import Matrix, Vector, inverse_root
from jaxqr.mcmc.priors.smooths import BySmooth, Wiggly, by_column, by_smooth
from jaxqr.models.joint.distribution import LatentInterval, Shape, cdf, log_likelihood
from jaxqr.models.joint.mixture import ByRow, Mixture, jittered_quantiles
from jaxqr.models.joint.rows import Imputed, Regression
from jaxqr.panel.axes import ByTerm, Scalar

UPDATES = 25
LEAST_VARIANCE = 1e-10
"""It stands for zero."""
RIDGE = 0.01
"""Of the roughest column's information. Where terms overlap, it chooses the smoothest way to share a curve out."""


class Implied(NamedTuple):
    """A typical subject's departure under the first stage's mean."""

    departure: ByTerm
    slopes: Float[Array, "terms+shape terms"]
    """Its derivatives in the location's coefficients, and then in the shape."""
    drift: ByTerm
    """Its derivative in p."""


def implied_departure(quantile: Scalar, rows: Regression, draws: Imputed) -> Implied:
    """Regress each row's quantile, less its location, on the columns. The rows count by their densities there."""
    assert rows.smooths is not None
    dtype = rows.precision.dtype
    coefficients, mean_shape = jax.tree.map(lambda each: jnp.mean(each, axis=0, dtype=dtype), draws[:2])
    flat_shape, unravel = ravel_pytree(mean_shape)
    fixed = rows.fixed.astype(dtype)
    location = rows.offset + coefficients @ fixed

    def law_of(location: ByRow, flat_shape: Vector) -> Mixture:
        shape = unravel(flat_shape)
        by_row = Shape(shape.linear.astype(jnp.float32) @ rows.shaping, *shape[1:])
        one = jax.tree.map(lambda each: each[None], (location, by_row, shape.typical))
        return Mixture._make([*one, rows.centre, rows.resolution])

    def chance_and_density(location: ByRow, flat_shape: Vector) -> tuple[ByRow, ByRow]:
        mixture = law_of(location, flat_shape)
        laws = mixture.laws
        linear = mixture.location + away
        if rows.resolution is not None:
            mass = jnp.exp(log_likelihood(laws, LatentInterval.of(linear, rows.resolution)))
            return cdf(laws, linear)[0].astype(dtype), (mass / rows.resolution)[0]
        count = jnp.floor(jittered := quantile + jnp.exp(linear))
        mass = jnp.exp(log_likelihood(laws, LatentInterval.of_counts(count)))
        return (cdf(laws, count) - mass * (1 - (jittered - count)))[0], (mass * jnp.exp(linear))[0]

    found = jittered_quantiles(typical := law_of(location, flat_shape), jnp.full(len(rows.y), quantile, dtype))
    if rows.resolution is None:  # A row that is all but sure to be zero has next to no density.
        found = jnp.log(jnp.maximum(found - quantile, jnp.finfo(jnp.float32).eps))
    away = found - typical.location[0]
    _, push_forward, density = jax.linearize(chance_and_density, location, flat_shape, has_aux=True)
    weighted = fixed * (rows.weights * density)
    gram = weighted @ fixed.T
    roughest = jnp.min(jnp.where(rows.smooths, jnp.diag(gram), jnp.inf), axis=1)
    ridge = by_column(RIDGE * roughest, rows.smooths, 0) + 10 * jnp.finfo(dtype).eps * (1 + jnp.diag(gram))
    inverse = _inverse(gram, ridge)
    # A row's chance depends on its own location alone, so one derivative serves all coefficients.
    moves = jnp.eye(1 + len(flat_shape), dtype=dtype)
    by_move = lax.map(lambda move: push_forward(jnp.full_like(location, move[0]), move[1:]), moves)
    slopes = -(fixed * rows.weights) @ jnp.vstack([by_move[0] * fixed, by_move[1:]]).T
    # A count's quantile is p + exp(eta), so p itself takes a share of a rise.
    rises = 1 - density * jnp.exp(-found) if rows.resolution is None else 1
    return Implied(inverse @ (weighted @ away), slopes.T @ inverse, inverse @ (fixed @ (rows.weights * rises)))


def own_precision(curvature: Matrix, gradient: Vector, others: Vector, smooths: Wiggly) -> Vector:
    """Each coefficient's prior precision, with the variances that maximise a normal marginal likelihood.

    The `gradient` is at the prior's centre, and `others` are the plain coefficients' precisions. Each update sets a
    variance to its coefficients' sum of squares over their effective number (Wood and Fasiolo 2017).
    """

    def update(_: Array, variances: BySmooth) -> BySmooth:
        inverse = _inverse(curvature, by_column(1 / variances, smooths, others) + 1e-6 * jnp.diag(curvature))
        degrees = by_smooth(jnp.sum(inverse * curvature, axis=1), smooths)
        return jnp.fmax(by_smooth((inverse @ gradient) ** 2, smooths) / (degrees + LEAST_VARIANCE), LEAST_VARIANCE)

    return by_column(1 / lax.fori_loop(0, UPDATES, update, jnp.ones(len(smooths), gradient.dtype)), smooths, others)


def _inverse(matrix: Matrix, diagonal: Vector) -> Matrix:
    root = inverse_root(matrix + jnp.diag(diagonal))
    return root.T @ root
