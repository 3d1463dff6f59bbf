"""Where a joint chain starts."""

import jax
import jax.numpy as jnp
from jax import random
from jax.core import Tracer
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxqr.errors import InputError
from jaxqr.joint.row_effects import carriers
from jaxqr.joint.state import JointModel, JointState, StepSizes, Tuning
from jaxqr.joint.steps.shared import count_moves
from jaxqr.linalg.gaussian import gaussian_step
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow, ByTerm, Effects
from jaxqr.panel.elimination import fixed_system
from jaxqr.panel.gaussian_rows import GaussianRows
from jaxqr.sampler.noise import long_uniforms, to_normals
from jaxqr.sampler.on_demand import dist

FIRST_SPREAD_SD = 0.2


def check_intercept(panel: Panel) -> None:
    """Refuse a panel whose first column is not all ones, unless its columns are traced and cannot be seen."""
    if any(
        isinstance(each, Tracer)
        for each in jax.tree.leaves((panel.within, panel.between, panel.dummies, panel.weights))
    ):
        return
    with jax.ensure_compile_time_eval():
        found = _has_intercept(panel)
    if not isinstance(found, Tracer) and not found:
        raise InputError(
            "The joint model needs the intercept as the panel's first column. Put a column of ones first in `fixed`."
        )


def initial_state(key: PRNGKeyArray, model: JointModel, panel: Panel) -> JointState:
    """Parallel curves around least squares on log(y + 1/2), with shrunken mean residuals as effects, all scattered."""
    dtype, terms, weights, total = panel.dtype, panel.terms, panel.weights, jnp.sum(panel.weights)
    key, spread_key = random.split(key)
    normals = dist.Normal().sample(key, (terms + 1,)).astype(dtype)
    response = jnp.log(panel.counts + 0.5)
    gram, moments = fixed_system(GaussianRows(weights, weights * (response - panel.offset)), panel, [])
    gram += jnp.diag(jnp.diag(gram) * 100 * jnp.finfo(dtype).eps + 1e-6)
    coefficients = gaussian_step(gram, moments, jnp.zeros(terms, dtype), 0.0)

    effects = _shrunken_residuals(panel, response, coefficients)
    residual = response - panel.predict(coefficients, effects)
    # The jitter's own spread is the least that there can be.
    spread = jnp.sum(weights * (0.7 * jnp.abs(residual) + 0.2 / (panel.counts + 1))) / total * jnp.exp(normals[-1] / 4)
    squares = (jnp.sum(each**2, axis=1) / factor.occupied for factor, each in zip(panel.factors, effects, strict=True))
    roots = tuple(jnp.diag(jnp.sqrt(each) + spread / 10) for each in squares)
    if effects:
        roots += (jnp.full((1, 1), FIRST_SPREAD_SD, dtype),)
        subjects = carriers(panel)[-1]
        units = jnp.where(subjects.is_occupied, to_normals(long_uniforms(spread_key, (subjects.levels,))), 0)
        effects += (FIRST_SPREAD_SD * units[None].astype(dtype),)

    coefficients += spread * gaussian_step(gram / total, jnp.zeros(terms, dtype), normals[:-1] / (2 * terms**0.5), 0.0)
    levels = model.levels(dtype)
    curves = jnp.tile(jnp.append(coefficients, 1), (len(levels), 1))
    curves = curves.at[:, 0].add(spread * jnp.log(levels / (1 - levels)))
    # Traced columns get past `check_intercept`. Without an intercept, no number is better than a wrong one.
    curves = jnp.where(_has_intercept(panel), curves, jnp.nan)

    tuning = Tuning(
        updates=jnp.zeros((), dtype),
        spread=spread,
        curvature=jnp.zeros((len(levels), terms + 1, terms + 1), dtype),
        location_curvature=jnp.zeros((terms, terms), dtype),
        roots=roots,
    )
    sizes = StepSizes(
        effects=tuple(jnp.full_like(each, jnp.log(2.0)) for each in effects),
        shared=jnp.full(count_moves(panel), jnp.log(2 * spread / jnp.sqrt(total))),
    )
    return JointState(curves, effects, roots, tuning, sizes)


def _shrunken_residuals(panel: Panel, response: ByRow, coefficients: ByTerm) -> tuple[Effects, ...]:
    """Each factor in turn takes a ridge estimate from what the others have left."""
    effects = [jnp.zeros((each.size, each.levels), panel.dtype) for each in panel.factors]
    for position, factor in enumerate(panel.factors):
        residual = panel.weights * (response - panel.predict(coefficients, tuple(effects)))
        sizes = jnp.einsum("aan->an", factor.total(panel.weights, factor.columns))
        effects[position] = factor.total(residual) / (factor.size * sizes + 1)
    return tuple(effects)


def _has_intercept(panel: Panel) -> Bool[Array, ""]:
    return jnp.all((jnp.abs(panel.covariates()[0] - 1) < 1e-4) | (panel.weights == 0))
