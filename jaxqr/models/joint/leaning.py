"""The second stage's prior on a smooth. A quantile's curve leans on the one that the first stage implies.

The implied curve is the median's, widened by the smooths of the scale and the tilt, and all rows have helped to fit it.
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
from jaxqr.models.joint.distribution import LatentInterval, cdf, log_likelihood
from jaxqr.models.joint.mixture import ByRow, Mixture, jittered_quantiles
from jaxqr.models.joint.rows import Imputed, Regression
from jaxqr.panel.axes import ByTerm, Scalar

UPDATES = 25
"""How often `own_precision` updates the smooths' variances."""
LEAST_VARIANCE = 1e-10
"""The variance that stands for zero."""
RIDGE = 0.01
"""A share of the roughest column's information. Where terms overlap, it chooses the smoothest way to split a curve."""


class Implied(NamedTuple):
    """A typical subject's departure d, as the mean of the first stage's draws implies it."""

    departure: ByTerm
    slopes: Float[Array, "parameters terms"]
    """The departure's derivatives in the location's coefficients, and then in the shape."""
    drift: ByTerm
    """The departure's derivative in p."""


def implied_departure(quantile: Scalar, rows: Regression, draws: Imputed) -> Implied:
    """Regress each row's eta, less its location, on the columns. The rows count by their densities at eta."""
    dtype = rows.precision.dtype
    gamma, mean_shape = jax.tree.map(
        lambda each: jnp.mean(each, axis=0, dtype=dtype), (draws.coefficients, draws.shape)
    )
    flat_shape, unravel = ravel_pytree(mean_shape)
    x = rows.fixed.astype(dtype)
    location = rows.offset + gamma @ x

    def law_of(location: ByRow, flat_shape: Vector) -> Mixture:
        """The rows' law, as a mixture of one draw."""
        shape = unravel(flat_shape)
        by_row = shape._replace(linear=shape.linear.astype(jnp.float32) @ rows.shaping)
        location, by_row, typical = jax.tree.map(lambda each: each[None], (location, by_row, shape.typical))
        return Mixture(location, by_row, typical, rows.centre, rows.resolution)

    # 1. Each row's eta under that law.
    mean_law = law_of(location, flat_shape)
    eta = jittered_quantiles(mean_law, jnp.full(len(rows.y), quantile, dtype))
    if rows.resolution is None:  # A row that is all but sure to be zero has next to no density.
        eta = jnp.log(jnp.maximum(eta - quantile, jnp.finfo(jnp.float32).eps))
    away = eta - mean_law.location[0]

    def chance_and_density(location: ByRow, flat_shape: Vector) -> tuple[ByRow, ByRow]:
        return _chance_and_density(quantile, law_of(location, flat_shape), away, dtype)

    # 2. The regression.
    _, change_in_chance, density = jax.linearize(chance_and_density, location, flat_shape, has_aux=True)
    weighted = x * (rows.weights * density)
    gram = weighted @ x.T
    inverse = ridge_inverse(gram, _ridge(gram, rows))

    # 3. Its derivatives. To undo a change in its chance, a row's eta moves by minus that change over its density.
    # A row's chance depends on its own location alone, so one move of all locations serves all coefficients.
    moves = jnp.eye(1 + len(flat_shape), dtype=dtype)
    by_move = lax.map(lambda move: change_in_chance(jnp.full_like(location, move[0]), move[1:]), moves)
    by_parameter = jnp.vstack([by_move[0] * x, by_move[1:]])
    slopes = -(x * rows.weights) @ by_parameter.T
    # A count's quantile is p + exp(eta), so p itself takes a share of a rise.
    rises = 1 - density * jnp.exp(-eta) if rows.resolution is None else 1
    return Implied(
        departure=inverse @ (weighted @ away), slopes=slopes.T @ inverse, drift=inverse @ (x @ (rows.weights * rises))
    )


def own_precision(curvature: Matrix, gradient: Vector, others: Vector, smooths: Wiggly) -> Vector:
    """Each coefficient's prior precision, with the smooths' variances that maximise a normal marginal likelihood.

    `curvature` and `gradient` are the log-likelihood's at the prior's centre, and `others` are the plain coefficients'
    precisions. Each update sets a variance to its coefficients' sum of squares over their effective number (Wood and
    Fasiolo 2017).
    """

    def update(_: Array, variances: BySmooth) -> BySmooth:
        precision = by_column(1 / variances, smooths, others)
        inverse = ridge_inverse(curvature, precision + 1e-6 * jnp.diag(curvature))
        degrees = by_smooth(jnp.sum(inverse * curvature, axis=1), smooths)
        squares = by_smooth((inverse @ gradient) ** 2, smooths)
        return jnp.fmax(squares / (degrees + LEAST_VARIANCE), LEAST_VARIANCE)

    variances = lax.fori_loop(0, UPDATES, update, jnp.ones(len(smooths), gradient.dtype))
    return by_column(1 / variances, smooths, others)


def ridge_inverse(matrix: Matrix, ridge: Vector) -> Matrix:
    """The inverse of a symmetric matrix with `ridge` added to its diagonal."""
    root = inverse_root(matrix + jnp.diag(ridge))
    return root.T @ root


def _chance_and_density(quantile: Scalar, mixture: Mixture, away: ByRow, dtype: jnp.dtype) -> tuple[ByRow, ByRow]:
    """Each row's chance of lying under eta = m + `away`, and that chance's slope in eta. The mixture has one draw."""
    laws = mixture.laws
    eta = mixture.location + away
    if mixture.resolution is not None:
        in_cell = jnp.exp(log_likelihood(laws, LatentInterval.of(eta, mixture.resolution)))
        chance = cdf(laws, eta)[0].astype(dtype)
        return chance, (in_cell / mixture.resolution)[0]
    jittered = quantile + jnp.exp(eta)
    count = jnp.floor(jittered)
    mass = jnp.exp(log_likelihood(laws, LatentInterval.of_counts(count)))
    chance = cdf(laws, count) - mass * (1 - (jittered - count))
    return chance[0], (mass * jnp.exp(eta))[0]


def _ridge(gram: Matrix, rows: Regression) -> Vector:
    """`RIDGE` on the smooths' columns, and on every column just enough to outweigh the rounding."""
    assert rows.leaning_sets is not None
    information = jnp.diag(gram)
    roughest = jnp.min(jnp.where(rows.leaning_sets, information, jnp.inf), axis=1)
    return by_column(RIDGE * roughest, rows.leaning_sets, 0) + 10 * jnp.finfo(gram.dtype).eps * (1 + information)
