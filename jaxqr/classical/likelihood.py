"""The marginal likelihood of a Poisson mixed model, by adaptive Gauss-Hermite quadrature.

    y ~ Poisson(exp(offset + x'beta + z'L u)),  u ~ N(0, I) for each subject.

The entries of the triangle L are free in sign, so a variance of zero is an ordinary point and not a boundary.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import cholesky, triangular_solve

_MODE_TOLERANCE = 1e-9
_MODE_STEPS = 500


class Problem(NamedTuple):
    """The data of one model, with the quadrature's points and weights."""

    counts: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    fixed: np.ndarray
    random: np.ndarray
    """The random columns z, (rows, effects). There are none without random effects."""
    codes: np.ndarray
    entries: tuple[np.ndarray, ...]
    """The row and the column of each free entry of L."""
    points: np.ndarray
    log_weights: np.ndarray


class _Modes(NamedTuple):
    """The state of the search for each subject's peak."""

    latent: Array
    inverse_root: Array
    last_step: Array
    steps: int


def quadrature(nodes: int, effects: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and log weights for the integral of f(t) (2 pi)^(-effects / 2) dt. One node is Laplace's method."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = np.log(weights / weights.sum()) + points**2 / 2
    grid = np.array(list(product(range(nodes), repeat=effects)), dtype=int)
    return points[grid], log_weights[grid].sum(axis=1)


def half_deviance(parameters: Array, problem: Problem, subjects: int) -> Array:
    """The negative log-likelihood, less that of the model whose means are the counts."""
    terms = problem.fixed.shape[1]
    effects = problem.random.shape[1]
    predictor = problem.offset + problem.fixed @ parameters[:terms]
    if not effects:
        return _row_losses(predictor, problem).sum()
    triangle = jnp.zeros((effects, effects)).at[problem.entries].set(parameters[terms:])
    loadings = jnp.dot(problem.random, triangle)
    modes = _modes(predictor, loadings, problem, subjects)
    inverse_root = _inverse_root(predictor, loadings, modes, problem)

    @jax.checkpoint  # Memory then grows with the rows, not with rows times points.
    def log_integrand(point: Array) -> Array:
        latent = modes + point @ inverse_root
        losses = _row_losses(predictor + _shift(loadings, latent, problem), problem)
        return -jax.ops.segment_sum(losses, problem.codes, subjects) - (latent**2).sum(axis=1) / 2

    summands = jax.lax.map(log_integrand, problem.points) + problem.log_weights[:, None]
    log_jacobian = jnp.log(jnp.diagonal(inverse_root, axis1=1, axis2=2)).sum()
    return -log_jacobian - jax.nn.logsumexp(summands, axis=0).sum()


def derivatives(parameters: Array, direction: Array, problem: Problem, subjects: Array) -> tuple[Array, Array, Array]:
    """The half deviance, its gradient, and its Hessian times `direction`: one program to compile for all three."""
    objective = jax.value_and_grad(partial(half_deviance, problem=problem, subjects=len(subjects)))
    (value, gradient), (_, curvature) = jax.jvp(objective, (parameters,), (direction,))
    return value, gradient, curvature


def _row_losses(predictor: Array, problem: Problem) -> Array:
    """mu - y - y log(mu / y), in a form that keeps its digits at counts in the millions."""
    counts = problem.counts
    positive = counts > 0
    excess = jnp.minimum(predictor - jnp.log(jnp.where(positive, counts, 1)), 200)  # Far points must not overflow.
    return jnp.where(positive, counts * (jnp.expm1(excess) - excess), jnp.exp(excess)) * problem.weights


def _shift(loadings: Array, latent: Array, problem: Problem) -> Array:
    """What its subject's effects add to each row's predictor, z'L u."""
    return (loadings * latent[problem.codes]).sum(axis=1)


def _gradient(predictor: Array, loadings: Array, latent: Array, problem: Problem) -> Array:
    """The gradient of each subject's log integrand."""
    residuals = problem.weights * (problem.counts - jnp.exp(predictor + _shift(loadings, latent, problem)))
    return jax.ops.segment_sum(residuals[:, None] * loadings, problem.codes, len(latent)) - latent


def _inverse_root(predictor: Array, loadings: Array, latent: Array, problem: Problem) -> Array:
    """The lower triangle S for which S'S is the inverse curvature of each subject's log integrand."""
    means = problem.weights * jnp.exp(predictor + _shift(loadings, latent, problem))
    products = means[:, None, None] * loadings[:, :, None] * loadings[:, None, :]
    identity = np.eye(latent.shape[1])[None]
    curvature = jax.ops.segment_sum(products, problem.codes, len(latent)) + identity
    triangle = cholesky(curvature, symmetrize_input=False)
    return triangular_solve(triangle, jnp.broadcast_to(identity, triangle.shape), left_side=True, lower=True)


def _newton_step(inverse_root: Array, gradient: Array) -> Array:
    return jnp.einsum("sji,sjk,sk->si", inverse_root, inverse_root, gradient)


def _modes(predictor: Array, loadings: Array, problem: Problem, subjects: int) -> Array:
    """The peak of each subject's integrand, with exact first and second derivatives."""
    frozen_predictor, frozen_loadings = jax.lax.stop_gradient((predictor, loadings))

    def unfinished(search: _Modes) -> Array:
        return (search.last_step > _MODE_TOLERANCE) & (search.steps < _MODE_STEPS)

    def improve(search: _Modes) -> _Modes:
        inverse_root = _inverse_root(frozen_predictor, frozen_loadings, search.latent, problem)
        step = _newton_step(inverse_root, _gradient(frozen_predictor, frozen_loadings, search.latent, problem))
        # Curvature grows by at most exp(rise) along the step, so this fraction of it cannot overshoot.
        rise = jax.ops.segment_max(_shift(frozen_loadings, step, problem), problem.codes, subjects).clip(1e-12)
        latent = search.latent + (jnp.log1p(rise) / rise)[:, None] * step
        return _Modes(latent, inverse_root, jnp.abs(step).max(), search.steps + 1)

    effects = loadings.shape[1]
    start = _Modes(
        latent=jnp.zeros((subjects, effects)),
        inverse_root=jnp.zeros((subjects, effects, effects)),
        last_step=jnp.array(jnp.inf),
        steps=0,
    )
    found = jax.lax.while_loop(unfinished, improve, start)
    modes = jnp.where(found.last_step <= _MODE_TOLERANCE, found.latent, jnp.nan)

    # A step from the peak stays there, and each makes one more order of its derivatives right.
    for _ in range(2):
        modes += _newton_step(found.inverse_root, _gradient(predictor, loadings, modes, problem))
    return modes
