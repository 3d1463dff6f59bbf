"""Both stages as pure functions of a panel, for `jaxqr.core`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxqr.errors import InputError
from jaxqr.linalg.xla import standard_promotion
from jaxqr.models.joint.chain import Chain, run_sweeps, start_chain
from jaxqr.models.joint.curves import Solution, curve_draws, solve_quantile
from jaxqr.models.joint.density import Predictors, Target
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.mixture import ByDraw, Mixture, drawn_beyond
from jaxqr.models.joint.parameters import JointModel, JointParameters
from jaxqr.models.joint.rows import Imputed, Regression, cells_to_regress
from jaxqr.models.joint.steps.tuning import Tuning
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray, ByTerm, Effects, Root, Scalar

TUNING_STEPS = 200
"""`joint_step` tunes for so many steps of a chain, and is exact MCMC from then on."""
MOST_IMPUTED = 400
"""Draws that `joint_sample` solves the quantiles for."""
BEYOND = 2**31 - 1
"""Folded into a key, for the values of censored rows. No chain or sweep has that number."""

Settled = Bool[Array, " quantiles"]


class Carried(NamedTuple):
    """What a chain needs that `JointState` has no field for."""

    updates: Int[Array, ""]
    coefficients: ByTerm
    shape: Shape
    learned: Tuning
    smooth_sds: Array | None = None
    settled: Settled | None = None


class JointState(NamedTuple):
    """One chain's state."""

    curves: Float[Array, "quantiles terms+1"]
    """At each of `JointModel.levels`, the coefficients and the loading that this draw alone would give."""
    effects: tuple[Effects, ...]
    """Each factor's alpha, and last the subjects' spread effects b. Empty for a panel without factors."""
    roots: tuple[Root, ...]
    """A lower-triangular root of the covariance of each."""
    tuning: Carried
    step_sizes: Scalar
    """The logarithm of the leapfrog step."""

    @property
    def parameters(self) -> JointParameters:
        """For `joint_log_density`."""
        return JointParameters(
            self.tuning.coefficients, self.tuning.shape, self.effects, self.roots, self.tuning.smooth_sds
        )

    @property
    def settled(self) -> Settled | None:
        """Whether the search for each of the `curves` settled."""
        return self.tuning.settled


class JointDraws(NamedTuple):
    """The mean of the coefficients' and the loadings' draws is the estimate."""

    coefficients: Float[Array, "*draws quantiles terms"]
    loadings: Float[Array, "*draws quantiles"]
    effects: tuple[Float[Array, "*draws effects levels"], ...]
    roots: tuple[Float[Array, "*draws effects effects"], ...]


class JointEstimate(NamedTuple):
    """The draws of `joint_sample`, with the status of the second stage."""

    draws: JointDraws
    settled: Settled
    """Whether the search for each quantile's curve settled. Where it did not, do not rely on the draws."""


@standard_promotion
def joint_start(key: PRNGKeyArray, model: JointModel, panel: Panel) -> JointState:
    """A dispersed first state.

    The panel's first column must be the intercept, and the others should be standardised. Without it you get an
    `InputError` or, if the columns are traced, curves that are not numbers.
    """
    target = _checked_target(model, panel)
    return _state(key, start_chain(key, target), jnp.int32(0), target)


@standard_promotion
def joint_step(key: PRNGKeyArray, state: JointState, model: JointModel, panel: Panel) -> JointState:
    """One sweep. Pass a new key each time, and discard the first 200 steps, which tune the chain."""
    target = _checked_target(model, panel)
    updates = state.tuning.updates
    chain = Chain(state.parameters, state.tuning.learned, state.step_sizes)
    chain = run_sweeps(key, updates[None], TUNING_STEPS, chain, target, lambda *_: None)[0]
    return _state(key, chain, updates + 1, target)


def joint_sample(
    key: PRNGKeyArray, model: JointModel, panel: Panel, *, replicates: int, draws: int, warmup: int
) -> JointDraws:
    """Many chains' draws after warm-up, with leading axes (replicates, draws)."""
    return joint_estimate(key, model, panel, replicates=replicates, draws=draws, warmup=warmup).draws


@standard_promotion
def joint_estimate(
    key: PRNGKeyArray, model: JointModel, panel: Panel, *, replicates: int, draws: int, warmup: int
) -> JointEstimate:
    """Sample as `joint_sample` does, and also say whether each quantile's search settled."""
    target = _checked_target(model, panel)
    numbers = jnp.arange(warmup + draws, dtype=jnp.int32)

    def chain(key: PRNGKeyArray) -> JointParameters:
        kept = run_sweeps(key, numbers, warmup, start_chain(key, target), target, lambda drawn, _: drawn)[1]
        return jax.tree.map(lambda each: each[warmup:], kept)

    drawn = jax.vmap(chain)(random.split(key, replicates))
    pooled = jax.tree.map(lambda each: each.reshape(replicates * draws, *each.shape[2:]), drawn)
    some = jax.tree.map(lambda each: each[:: -(-len(each) // MOST_IMPUTED)], pooled)
    means, solutions, settled = _solve(key, jnp.array(target.model.quantiles, target.panel.dtype), some, target)
    curves = jax.vmap(curve_draws, (0, 0, None, None), 1)(means, solutions.response, pooled.coefficients, pooled.shape)
    curves = curves.reshape(replicates, draws, *curves.shape[1:])
    return JointEstimate(JointDraws(curves[..., :-1], curves[..., -1], drawn.effects, drawn.roots), settled)


def _state(key: PRNGKeyArray, chain: Chain, updates: Int[Array, ""], target: Target) -> JointState:
    drawn = chain.parameters
    quantiles = target.model.levels(target.panel.dtype)
    curves, _, settled = _solve(key, quantiles, jax.tree.map(lambda each: each[None], drawn), target)
    carried = Carried(updates, drawn.coefficients, drawn.shape, chain.tuning, drawn.smooth_sds, settled)
    return JointState(curves, drawn.effects, drawn.roots, carried, chain.log_step)


def _solve(
    key: PRNGKeyArray, quantiles: Float[Array, " quantiles"], draws: JointParameters, target: Target
) -> tuple[Array, Solution, Settled]:
    """Return each quantile's curve, its whole solution, and whether the search for it settled."""
    panel = target.panel

    def by_row(effects: tuple[Effects, ...]) -> list[Array]:
        predictors = Predictors(*[jnp.zeros_like(target.columns[0])] * 4)
        for at, each in enumerate(effects):
            predictors = target.adding(predictors, at, each)
        return [_flat(each) for each in predictors[:2]]

    censoring = None if panel.censoring is None else _flat(panel.censoring)
    widths = panel.resolution if panel.resolution is None or panel.resolution.ndim == 0 else _flat(panel.resolution)
    y, widths = cells_to_regress(_flat(panel.counts), widths, censoring)
    arrays = map(_flat, (panel.offset, panel.weights, panel.covariates(), target.columns))
    precision = target.model.coefficient_precision(panel.penalised)
    rows = Regression._make([y, *arrays, target.centre, precision, widths, panel.wiggly])
    shifts, spreads = jax.vmap(by_row)(draws.effects) if panel.factors else (None, None)
    imputed = Imputed(*draws[:2], shifts, spreads)
    if censoring is not None:
        imputed = imputed._replace(y=_with_values_beyond(random.fold_in(key, BEYOND), rows, imputed, censoring))
    solutions, settled = jax.vmap(solve_quantile, (0, None, None))(quantiles, rows, imputed)
    means = jnp.append(jnp.mean(draws.coefficients, axis=0), 1) + solutions.departure
    return lax.select(_has_intercept(panel), means, means * np.nan), solutions, settled


def _with_values_beyond(key: PRNGKeyArray, rows: Regression, draws: Imputed, censoring: AnyArray) -> ByDraw:
    """The responses in each draw. A censored one takes a value from that draw's law beyond its bound."""
    location = rows.offset + draws.coefficients.astype(jnp.float32) @ rows.fixed
    linear = draws.shape.linear.astype(jnp.float32) @ rows.shaping
    if draws.shifts is not None:
        location += draws.shifts
        linear = linear.at[:, 0].add(draws.spreads)
    mixture = Mixture(location, draws.shape._replace(linear=linear), draws.shape.typical, rows.centre, rows.resolution)
    uniforms = random.uniform(key, location.shape, jnp.float32)
    return drawn_beyond(mixture, rows.y, censoring, uniforms).astype(jnp.float32)


def _flat(values: Float[Array, "... depth tiles"]) -> Float[Array, "... rows"]:
    return values.reshape(*values.shape[:-2], -1).astype(jnp.float32)


def _checked_target(model: JointModel, panel: Panel) -> Target:
    """Refuse a panel whose first column is not all ones, unless its columns are traced and cannot be seen."""
    columns = jax.tree.leaves((panel.within, panel.between, panel.dummies, panel.weights))
    if not any(isinstance(each, Tracer) for each in columns):
        with jax.ensure_compile_time_eval():
            found = _has_intercept(jax.tree.map(jnp.asarray, panel))
        if not isinstance(found, Tracer) and not found:
            raise InputError(
                "The joint model needs the intercept as the panel's first column. Put ones first in `fixed`."
            )
    return Target.of(model, panel)


def _has_intercept(panel: Panel) -> Bool[Array, ""]:
    first = panel.combine(jnp.zeros(panel.terms, panel.dtype).at[0].set(1))
    return jnp.max(jnp.abs(first - 1) * (panel.weights > 0)) < 1e-4
