"""The second stage on a panel, inside a caller's JAX program. `fit` runs it through `inference/regression` instead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxqr.models.joint.curves import solve_quantile
from jaxqr.models.joint.density import Predictors, Target
from jaxqr.models.joint.distribution import LOG_SCALE
from jaxqr.models.joint.mixture import ByDraw, ByRow, Mixture, drawn_beyond
from jaxqr.models.joint.parameters import ParameterDraws
from jaxqr.models.joint.rows import Imputed, Regression, cells_to_regress
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyEffects

BEYOND = 2**31 - 1
"""The number that is folded into a key, for the values of censored rows. No chain or sweep has that number."""

Settled = Bool[Array, " quantiles"]


class Curves(NamedTuple):
    """Each quantile's estimate, with how it moves with the shape and whether its search settled."""

    means: Float[Array, "quantiles curve"]
    shape_slopes: Float[Array, "quantiles shape curve"]
    settled: Settled


def solve_curves(
    key: PRNGKeyArray, quantiles: Float[Array, " quantiles"], draws: ParameterDraws, target: Target
) -> Curves:
    """Each quantile's curve, given these draws. If the panel has no intercept, the curves are not numbers."""
    panel = target.panel
    censoring = None if panel.censoring is None else _flat(panel.censoring)
    rows = _regression(target, censoring)
    imputed = _imputed(draws, target)
    if censoring is not None:
        imputed = imputed._replace(y=_with_values_beyond(random.fold_in(key, BEYOND), rows, imputed, censoring))
    solutions, settled = jax.vmap(solve_quantile, (0, None, None))(quantiles, rows, imputed)
    of_location = jnp.append(jnp.mean(draws.coefficients, axis=0), 1)
    means = of_location + solutions.departure
    return Curves(lax.select(has_intercept(panel), means, means * np.nan), solutions.shape_slopes, settled)


def has_intercept(panel: Panel) -> Bool[Array, ""]:
    """Whether the panel's first column is all ones."""
    first = panel.combine(jnp.zeros(panel.terms, panel.dtype).at[0].set(1))
    return jnp.max(jnp.abs(first - 1) * (panel.weights > 0)) < 1e-4


def _regression(target: Target, censoring: ByRow | None) -> Regression:
    panel = target.panel
    widths = panel.resolution
    if widths is not None and widths.ndim > 0:
        widths = _flat(widths)
    y, widths = cells_to_regress(_flat(panel.counts), widths, censoring)
    return Regression(
        y=y,
        offset=_flat(panel.offset),
        weights=_flat(panel.weights),
        fixed=_flat(panel.covariates()),
        shaping=_flat(target.columns),
        centre=target.centre,
        precision=target.model.coefficient_precision(panel.penalised),
        resolution=widths,
        leaning_sets=panel.wiggly,
    )


def _imputed(draws: ParameterDraws, target: Target) -> Imputed:
    def shifts_and_spreads(effects: tuple[AnyEffects, ...]) -> tuple[ByRow, ByRow]:
        zeros = jnp.zeros_like(target.columns[0])
        predictors = Predictors(location=zeros, log_scale=zeros, tilt=zeros)
        for at, each in enumerate(effects):
            predictors = target.adding(predictors, at, each)
        return _flat(predictors.location), _flat(predictors.log_scale)

    if not target.panel.factors:
        return Imputed(draws.coefficients, draws.shape, shifts=None, spreads=None)
    shifts, spreads = jax.vmap(shifts_and_spreads)(draws.effects)
    return Imputed(draws.coefficients, draws.shape, shifts, spreads)


def _with_values_beyond(key: PRNGKeyArray, rows: Regression, draws: Imputed, censoring: ByRow) -> ByDraw:
    """The responses in each draw. A censored one takes a value from that draw's law beyond its bound."""
    location = rows.offset + draws.coefficients.astype(jnp.float32) @ rows.fixed
    linear = draws.shape.linear.astype(jnp.float32) @ rows.shaping
    if draws.shifts is not None:
        location += draws.shifts
        linear = linear.at[:, LOG_SCALE].add(draws.spreads)
    mixture = Mixture(location, draws.shape._replace(linear=linear), draws.shape.typical, rows.centre, rows.resolution)
    uniforms = random.uniform(key, location.shape, jnp.float32)
    return drawn_beyond(mixture, rows.y, censoring, uniforms).astype(jnp.float32)


def _flat(values: Float[Array, "*leading depth tiles"]) -> Float[Array, "*leading rows"]:
    return values.reshape(*values.shape[:-2], -1).astype(jnp.float32)
