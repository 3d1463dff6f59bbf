"""Where a joint chain starts."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxqr.linalg.gaussian import gaussian_step
from jaxqr.mcmc.priors.smooths import by_column
from jaxqr.models.joint.coordinates import is_moving, unconstrain
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.distribution import KNOTS, LOGISTIC_SD, Shape
from jaxqr.models.joint.guide import make_guides, place
from jaxqr.models.joint.mixture import ByRow
from jaxqr.models.joint.noise import draw_together
from jaxqr.models.joint.parameters import (
    INTERCEPT_MEANS,
    SHAPE_SMOOTH_SCALE,
    JointParameters,
    carriers,
    count_predictors,
)
from jaxqr.models.joint.steps.tuning import Tuning
from jaxqr.panel.axes import ByTerm
from jaxqr.panel.fixed_system import fixed_system
from jaxqr.panel.gaussian_rows import GaussianRows

FRINGE = 5.0
HUBER_STEPS = 20
"""The first is in the units of a standardised measurement."""
ROUGH = 2.0
"""A smooth's first SD. From too rough a curve the chain soon calms down, but from a line it may miss a fast wave."""


def initial_parameters(key: PRNGKeyArray, target: Target) -> tuple[JointParameters, Tuning]:
    """Least squares on the latent scale, with the rows and the factors sharing its residual variance, all scattered."""
    panel = target.panel
    factors = carriers(target.panel)
    dtype = target.panel.dtype
    weights = panel.weights
    total = jnp.sum(panel.weights)
    response = target.interval.top - panel.offset
    shapes = [(panel.terms,), (len(KNOTS),), (3,), (len(factors),), *((each.size, each.levels) for each in factors)]
    of_coefficients, bends, of_shape, of_sds, *units = (each.astype(dtype) for each in draw_together(key, shapes)[1])

    prior = jnp.where(panel.is_term, target.model.coefficient_precision(panel.penalised), 1)
    if panel.wiggly is not None:
        prior = by_column(jnp.full(len(panel.wiggly), ROUGH**-2, dtype), panel.wiggly, prior)

    def regress(weights: ByRow, normals: ByTerm) -> ByTerm:
        gram, moments = fixed_system(GaussianRows(weights, weights * response), panel, [])
        return gaussian_step(
            gram + jnp.diag(jnp.diag(gram) * 100 * jnp.finfo(dtype).eps + prior), moments, normals, 0.0
        )

    normals = of_coefficients * panel.is_term
    if panel.resolution is None:
        coefficients = regress(weights, normals)
    else:
        # Huber's regression, so that a stray value does not set the start. It then counts as one on the fringe.
        def reweigh(_: Array, coefficients: ByTerm) -> ByTerm:
            return regress(weights / jnp.maximum(jnp.abs(response - panel.combine(coefficients)) / FRINGE, 1), normals)

        coefficients = lax.fori_loop(0, HUBER_STEPS, reweigh, 0 * normals)
        response = (fitted := panel.combine(coefficients)) + jnp.clip(response - fitted, -FRINGE, FRINGE)
    residual = response - panel.combine(coefficients)
    sd = jnp.sqrt((1 + jnp.sum(weights * residual**2)) / total / (1 + len(panel.factors)))

    # Half of the zeros start as excess ones. A chain soon drops those that it does not need, but seldom finds them.
    excess = jnp.sum(weights * target.interval.holds_zero) / total / 2
    odds = excess / (1 - excess) + math.exp(INTERCEPT_MEANS[2])
    intercepts = jnp.log(jnp.array([sd / LOGISTIC_SD, 1, odds], dtype)) + of_shape / 4
    linear = jnp.zeros((3, len(target.columns)), dtype).at[:, 0].set(intercepts)[: count_predictors(panel)]
    shape = Shape(linear, jnp.zeros((2, 2), dtype), bends / 10)
    roots = []
    for at, factor in enumerate(factors):
        squares = jnp.sum(weights * factor.columns**2) / total
        size = sd / jnp.sqrt(jnp.where(squares > 0, squares, 1)) if at < len(panel.factors) else 0.2
        roots.append(jnp.eye(factor.size, dtype=dtype) * size * jnp.exp(of_sds[at] / 4))
    zeros = tuple(jnp.zeros((each.size, each.levels), dtype) for each in factors)
    parameters = JointParameters(coefficients, shape, zeros, tuple(roots))

    precision = weights / sd**2
    wiggles = None
    if panel.wiggly is not None and target.members is not None:
        scales = jnp.array([ROUGH, *[SHAPE_SMOOTH_SCALE] * len(linear)], dtype) * jnp.exp(of_shape[0] / 4)
        parameters = parameters._replace(smooth_sds=jnp.outer(scales, jnp.ones(len(panel.wiggly), dtype)))
        pairs = [(precision, panel.covariates()), *[(weights, target.columns)] * len(linear)]
        wiggles = jnp.concatenate([jnp.sum(own * columns**2, axis=(1, 2)) for own, columns in pairs])
        wiggles *= jnp.any(target.members, axis=0)
    rows = GaussianRows(precision, precision * response), GaussianRows(weights, weights * linear[0, 0])
    guides = make_guides(panel, parameters, *rows)
    units = [each * factor.is_occupied for each, factor in zip(units, factors, strict=True)]
    size = len(unconstrain(parameters, target, guides, wiggles)[0])
    identity = jnp.eye(size, dtype=dtype)
    tuning = Tuning(
        guides, total * identity, identity * is_moving(target, size) / jnp.sqrt(total), jnp.zeros((), dtype), wiggles
    )
    return parameters._replace(effects=place(target, guides, parameters, units).effects), tuning
