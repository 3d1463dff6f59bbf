"""Where a joint chain starts."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqr.linalg.gaussian import gaussian_step
from jaxqr.mcmc.priors.smooths import by_column
from jaxqr.models.joint.coordinates import is_moving, unconstrain
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.distribution import KNOTS, LOG_SCALE, LOGISTIC_SD, ZERO, Shape
from jaxqr.models.joint.guide import make_guides, place
from jaxqr.models.joint.noise import draw_together
from jaxqr.models.joint.parameters import (
    INTERCEPT_MEANS,
    SHAPE_SMOOTH_SCALE,
    JointParameters,
    carriers,
    count_predictors,
)
from jaxqr.models.joint.steps.tuning import Tuning
from jaxqr.models.joint.wiggles import Leading
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyEffects, AnyRoot, ByRow, ByTerm, Scalar
from jaxqr.panel.fixed_system import fixed_system
from jaxqr.panel.gaussian_rows import GaussianRows

FRINGE = 5.0
"""The residual beyond which a standardised measurement counts as a stray one."""
HUBER_STEPS = 20
"""How often the regression of measurements is reweighted."""
ROUGH = 2.0
"""A smooth's first SD. From too rough a curve the chain soon calms down, but from a line it may miss a fast wave."""
SPREAD_SD = 0.2
"""The first SD of the spread effects."""


class Scatter(NamedTuple):
    """The standard normals that set one chain's start apart from another's."""

    coefficients: ByTerm
    bends: Float[Array, " knots"]
    intercepts: Float[Array, "3"]
    """One for each row that `Shape.linear` can have."""
    sds: Float[Array, " entries"]
    deviates: list[AnyEffects]


def initial_parameters(key: PRNGKeyArray, target: Target) -> tuple[JointParameters, Tuning]:
    """Least squares on the latent scale, with the rows and the factors sharing its residual variance, all scattered."""
    panel = target.panel
    factors = carriers(panel)
    total_weight = jnp.sum(panel.weights)
    scatter = _draw_scatter(key, panel)

    coefficients, response = _regress(target, scatter.coefficients)
    residual = response - panel.combine(coefficients)
    sd = jnp.sqrt((1 + jnp.sum(panel.weights * residual**2)) / total_weight / (1 + len(panel.factors)))
    parameters = JointParameters(
        coefficients=coefficients,
        shape=_first_shape(target, sd, total_weight, scatter),
        effects=tuple(jnp.zeros((each.size, each.levels), panel.dtype) for each in factors),
        roots=_first_roots(panel, sd, total_weight, scatter),
        smooth_sds=_first_smooth_sds(panel, scatter),
    )

    # The first guides take the rows as normal with that SD. Each row's information about its log scale is its weight.
    precision = panel.weights / sd**2
    location = GaussianRows(precision, precision * response)
    log_scale = GaussianRows(panel.weights, panel.weights * parameters.shape.linear[LOG_SCALE, 0])
    guides = make_guides(panel, parameters, location, log_scale)
    wiggles = _first_wiggles(target, precision)

    vector, _ = unconstrain(parameters, target, guides, wiggles)
    identity = jnp.eye(len(vector), dtype=panel.dtype)
    tuning = Tuning(
        guides=guides,
        information=total_weight * identity,
        whitening=identity * is_moving(target, len(vector)) / jnp.sqrt(total_weight),
        restraint=jnp.zeros((), panel.dtype),
        wiggles=wiggles,
    )
    deviates = [each * factor.is_occupied for each, factor in zip(scatter.deviates, factors, strict=True)]
    return parameters._replace(effects=place(target, guides, parameters, deviates).effects), tuning


def _draw_scatter(key: PRNGKeyArray, panel: Panel) -> Scatter:
    factors = carriers(panel)
    of_deviates = [(each.size, each.levels) for each in factors]
    _, normals = draw_together(key, [(panel.terms,), (len(KNOTS),), (3,), (len(factors),), *of_deviates])
    coefficients, bends, intercepts, sds, *deviates = (each.astype(panel.dtype) for each in normals)
    return Scatter(coefficients, bends, intercepts, sds, deviates)


def _regress(target: Target, normals: ByTerm) -> tuple[ByTerm, ByRow]:
    """A draw of the coefficients from a normal regression, and the latent response with any stray values drawn in."""
    panel = target.panel
    response = target.interval.top - panel.offset
    prior = jnp.where(panel.is_term, target.model.coefficient_precision(panel.penalised), 1)
    if panel.wiggly is not None:
        prior = by_column(jnp.full(len(panel.wiggly), ROUGH**-2, panel.dtype), panel.wiggly, prior)
    normals = normals * panel.is_term

    def draw(weights: ByRow) -> ByTerm:
        gram, moments = fixed_system(GaussianRows(weights, weights * response), panel, [])
        ridge = jnp.diag(gram) * 100 * jnp.finfo(panel.dtype).eps
        return gaussian_step(gram + jnp.diag(ridge + prior), moments, normals, 0.0)

    if panel.resolution is None:
        return draw(panel.weights), response

    # Huber's regression, so that a stray value does not set the start. It then counts as one on the fringe.
    def reweigh(_: Array, coefficients: ByTerm) -> ByTerm:
        distance = jnp.abs(response - panel.combine(coefficients))
        return draw(panel.weights / jnp.maximum(distance / FRINGE, 1))

    coefficients = lax.fori_loop(0, HUBER_STEPS, reweigh, 0 * normals)
    fitted = panel.combine(coefficients)
    return coefficients, fitted + jnp.clip(response - fitted, -FRINGE, FRINGE)


def _first_shape(target: Target, sd: Scalar, total_weight: Scalar, scatter: Scatter) -> Shape:
    """About a plain logistic law with this SD, the same in every row."""
    panel = target.panel
    # Half of the zeros start as excess ones. A chain soon drops those that it does not need, but seldom finds them.
    excess = jnp.sum(panel.weights * target.interval.holds_zero) / total_weight / 2
    odds = excess / (1 - excess) + math.exp(INTERCEPT_MEANS[ZERO])
    intercepts = jnp.log(jnp.array([sd / LOGISTIC_SD, 1, odds], panel.dtype)) + scatter.intercepts / 4
    linear = jnp.zeros((len(intercepts), len(target.columns)), panel.dtype).at[:, 0].set(intercepts)
    return Shape(linear[: count_predictors(panel)], by_size=jnp.zeros((2, 2), panel.dtype), bends=scatter.bends / 10)


def _first_roots(panel: Panel, sd: Scalar, total_weight: Scalar, scatter: Scatter) -> tuple[AnyRoot, ...]:
    """Independent effects, with which each factor moves the rows by about `sd`."""
    roots = []
    for at, factor in enumerate(carriers(panel)):
        size: Scalar | float = SPREAD_SD
        if at < len(panel.factors):
            squares = jnp.sum(panel.weights * factor.columns**2) / total_weight
            size = sd / jnp.sqrt(jnp.where(squares > 0, squares, 1))
        roots.append(jnp.eye(factor.size, dtype=panel.dtype) * size * jnp.exp(scatter.sds[at] / 4))
    return tuple(roots)


def _first_smooth_sds(panel: Panel, scatter: Scatter) -> Float[Array, "parts smooths"] | None:
    if panel.wiggly is None:
        return None
    of_shape = [SHAPE_SMOOTH_SCALE] * count_predictors(panel)
    scales = jnp.array([ROUGH, *of_shape], panel.dtype) * jnp.exp(scatter.intercepts[LOG_SCALE] / 4)
    return jnp.outer(scales, jnp.ones(len(panel.wiggly), panel.dtype))


def _first_wiggles(target: Target, precision: ByRow) -> Leading | None:
    """`Tuning.wiggles`, if each row has this `precision` in its location, and its weight in each other predictor."""
    if target.members is None:
        return None
    panel = target.panel
    of_location = jnp.sum(precision * panel.covariates() ** 2, axis=(1, 2))
    of_shape = [jnp.sum(panel.weights * target.columns**2, axis=(1, 2))] * count_predictors(panel)
    return jnp.concatenate([of_location, *of_shape]) * jnp.any(target.members, axis=0)
