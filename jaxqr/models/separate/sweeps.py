"""The Gibbs steps of `jaxqr.models.separate.steps`, composed into the paper's sweep and the exact blocked sweep.

Both begin after step 1, with the residuals z - eta. They return the next state, and each row's score for the sandwich.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxqr.linalg.gaussian import OVERRELAXATION, Overrelaxation
from jaxqr.linalg.triangular import multiply
from jaxqr.linalg.xla import compute_once
from jaxqr.mcmc.noise import StepNoise
from jaxqr.mcmc.priors.covariance import CovariancePrior
from jaxqr.mcmc.priors.smooths import by_column, sds_in
from jaxqr.mcmc.priors.steps.phi2_covariance import NonCentred
from jaxqr.models.separate.noise import Noise, PassNoise
from jaxqr.models.separate.state import Model, State
from jaxqr.models.separate.steps.alpha_random_effects import draw_effects
from jaxqr.models.separate.steps.beta_fixed_effects import coefficient_step
from jaxqr.models.separate.steps.omega_smooths import draw_smooth_sds
from jaxqr.models.separate.steps.phi_collapsed import draw_collapsed_sd
from jaxqr.models.separate.steps.phi_ridges import draw_each_sd, draw_nested_shares
from jaxqr.models.separate.steps.sigma_scale import draw_printed_scale, draw_scale
from jaxqr.models.separate.steps.v_mixing import draw_mixing
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import ByRow, ByTerm, Effects, Root, Scalar
from jaxqr.panel.blocks import Moves
from jaxqr.panel.elimination import Eliminated, eliminate, row_scores
from jaxqr.panel.factor import predict_nested
from jaxqr.panel.fixed_system import FixedSystem, fixed_moves, fixed_system
from jaxqr.panel.gaussian_rows import GaussianRows


class EffectSteps(NamedTuple):
    """How steps 7 and 8 are taken. The defaults are the paper's plain Gibbs draws."""

    prior: CovariancePrior
    overrelaxation: Overrelaxation = 0.0
    interweave: bool = False
    """Whether a covariance is drawn a second time, given the standardised effects."""
    collapses: Callable[[Factor], bool] = lambda _: False
    """See `Model.collapses`."""
    rescales: Callable[[Factor], bool] = lambda _: False
    """See `Model.rescales`."""


class PassCarry(NamedTuple):
    """What one pass of the blocked sweep hands to the next."""

    state: State
    rows: GaussianRows
    """The rows given v, with their gradient at the state's eta."""


class PassInputs(NamedTuple):
    """What differs between the passes of a blocked sweep."""

    noise: PassNoise
    overrelaxation: Overrelaxation
    """How far the random effects and their covariances are overrelaxed."""


def paper_sweep(
    noise: Noise, state: State, residual: ByRow, model: Model, panel: Panel, quantile: Scalar
) -> tuple[State, ByRow]:
    """Steps 2 to 8 as printed: v; sigma; beta; g^2 and lambda^2; alpha and phi^2."""
    rows = draw_mixing(noise, residual, panel.weights, quantile, state.scale)
    scale, rows = draw_printed_scale(noise.scale.gammas[0], rows, panel.weights, state.scale, model.prior.sigma_scale)
    before = state
    only_pass = jax.tree.map(lambda each: each[0], noise.passes)
    normal = only_pass.coefficients[0]
    likelihood = fixed_system(rows, panel, [])
    prior_precision = _prior_precision(state, model, panel)
    step = coefficient_step(normal, state.coefficients, likelihood, prior_precision, overrelaxation=0.0)
    state, step = draw_smooths(only_pass.smooths, state, step, likelihood, panel)
    state = state._replace(scale=scale, coefficients=state.coefficients + step)
    state = draw_shrinkage(noise, state, model, panel)
    scores = []
    for hierarchy in panel.hierarchies:
        rows = rows.after(_change_in_eta(panel, before, state))
        before = state
        eliminated = eliminate(rows, panel, hierarchy, state.effects, state.roots)
        scores.append(row_scores(rows, panel, eliminated))
        state = draw_hierarchy(only_pass, state, eliminated, Moves(), EffectSteps(model.prior.covariance))
    return state, scores[0]


def blocked_sweep(
    noise: Noise, state: State, residual: ByRow, model: Model, panel: Panel, quantile: Scalar
) -> tuple[State, ByRow]:
    """Draw sigma with v integrated out; v; beta, alpha and its covariance, in one pass or more; g^2 and lambda^2."""
    scale = draw_scale(noise.scale.gammas[0], residual, panel.weights, quantile, model.prior.sigma_scale)
    state = state._replace(scale=scale)
    rows = draw_mixing(noise, residual, panel.weights, quantile, scale)
    # A new jitter has just moved the effects' conditional mean. Overrelaxing would overshoot that move, and the
    # jitter's noise would pass for random-effect variance. So the first pass then draws the effects plainly.
    in_first_pass = 0.0 if model.smoothing.moves_target else OVERRELAXATION
    passes = len(noise.passes.coefficients)
    run_pass = partial(blocked_pass, model, panel)
    carry = PassCarry(state, rows)
    if passes == 1:
        only_pass = jax.tree.map(lambda each: each[0], noise.passes)
        carry, scores = run_pass(carry, PassInputs(only_pass, in_first_pass))
        return draw_shrinkage(noise, carry.state, model, panel), scores
    in_later_passes = [OVERRELAXATION] * (passes - 1)
    overrelaxations = jnp.array([in_first_pass, *in_later_passes], scale.dtype)
    carry, scores_by_pass = lax.scan(run_pass, carry, PassInputs(noise.passes, overrelaxations))
    return draw_shrinkage(noise, carry.state, model, panel), scores_by_pass[0]


def blocked_pass(model: Model, panel: Panel, carry: PassCarry, inputs: PassInputs) -> tuple[PassCarry, ByRow]:
    """Take each hierarchy in turn: draw beta with that hierarchy's effects integrated out, then steps 7 and 8.

    The scores are those of the first hierarchy, which holds the subjects.
    """
    state, rows = carry
    noise, overrelaxation = inputs
    scores = []
    for hierarchy, normal in zip(panel.hierarchies, noise.coefficients, strict=True):
        before = state
        how = EffectSteps(
            model.prior.covariance, overrelaxation, interweave=True, collapses=model.collapses, rescales=model.rescales
        )
        if model.trades([panel.factors[at] for at in hierarchy]):
            state = draw_shares(noise, state, rows, panel, hierarchy, how.prior)
            # The effects are now no draw from their conditional, so there is nothing to overrelax them from.
            how = how._replace(overrelaxation=0.0)
        eliminated = eliminate(rows, panel, hierarchy, state.effects, state.roots)
        scores.append(row_scores(rows, panel, eliminated))
        likelihood = fixed_system(rows, panel, eliminated)
        prior_precision = _prior_precision(state, model, panel)
        step = coefficient_step(normal, state.coefficients, likelihood, prior_precision, OVERRELAXATION)
        if hierarchy == panel.hierarchies[0]:
            state, step = draw_smooths(noise.smooths, state, step, likelihood, panel)
        state = state._replace(coefficients=state.coefficients + step)
        moves = fixed_moves(rows, panel, eliminated, step)
        state = draw_hierarchy(noise, state, eliminated, moves, how)
        rows = rows.after(_change_in_eta(panel, before, state))
    return PassCarry(state, rows), scores[0]


def draw_shrinkage(noise: Noise, state: State, model: Model, panel: Panel) -> State:
    """Steps 5 and 6, or whatever stands for them under the model's prior on beta."""
    drawn = model.prior.coefficients.draw(noise.shrinkage, state.shrinkage, state.coefficients, panel.penalised)
    variances = _where_wiggly(panel, state.shrinkage.variances, drawn.variances)
    return state._replace(shrinkage=drawn._replace(variances=variances))


def draw_smooths(
    noise: StepNoise | None, state: State, step: ByTerm, likelihood: FixedSystem, panel: Panel
) -> tuple[State, ByTerm]:
    """Draw each smooth's SD, which the state holds as its coefficients' variance, and add to beta's pending `step`."""
    if noise is None or panel.wiggly is None:
        return state, step
    variances = state.shrinkage.variances
    moved = likelihood._replace(gradient=likelihood.gradient - likelihood.precision @ step)
    sds = sds_in(variances, panel.wiggly)
    sds, further = draw_smooth_sds(noise, sds, state.coefficients + step, moved, panel.wiggly)
    shrinkage = state.shrinkage._replace(variances=by_column(sds**2, panel.wiggly, variances))
    return state._replace(shrinkage=shrinkage), step + further


def draw_shares(
    noise: PassNoise, state: State, rows: GaussianRows, panel: Panel, hierarchy: Sequence[int], prior: CovariancePrior
) -> State:
    """Draw the SDs of nested intercepts, with all their effects integrated out."""
    factors = [panel.factors[at] for at in hierarchy]
    effects = [state.effects[at] for at in hierarchy]
    without_effects = rows.after(-jnp.asarray(predict_nested(factors, effects)))
    narrowest = factors[0]
    curvature = narrowest.total(without_effects.precision)[0]
    slope = narrowest.total(without_effects.gradient)[0]
    curvature, slope = compute_once((curvature, slope))
    sds = jnp.stack([state.roots[at][0, 0] for at in hierarchy])
    sds = draw_nested_shares(noise.ridges[hierarchy[0]], sds, curvature, slope, factors, prior.log_sd_density)
    roots = list(state.roots)
    for at, root in zip(hierarchy, sds[:, None, None], strict=True):
        roots[at] = root
    return state._replace(roots=tuple(roots))


def draw_hierarchy(
    noise: PassNoise, state: State, eliminated: Sequence[Eliminated], moves: Moves, how: EffectSteps
) -> State:
    """Steps 7 and 8 for each factor, from the widest inward. `moves` holds beta's step since the elimination."""
    effects = list(state.effects)
    roots = list(state.roots)
    for equations in reversed(eliminated):
        at = equations.position
        draw = _sd_then_effects if how.collapses(equations.factor) else _effects_then_covariance
        effects[at], roots[at] = draw(noise, effects[at], roots[at], equations, moves, how)
        moves = moves.inward(effects[at] - state.effects[at])
    return state._replace(effects=tuple(effects), roots=tuple(roots))


def _sd_then_effects(
    noise: PassNoise, effects: Effects, root: Root, equations: Eliminated, moves: Moves, how: EffectSteps
) -> tuple[Effects, Root]:
    at = equations.position
    curvature = equations.likelihood.own[0, 0]
    (slope,) = _slope(equations, moves, effects)
    levels = equations.factor.occupied
    log_prior = how.prior.log_sd_density
    sd = draw_collapsed_sd(noise.covariances[at], root[0, 0], curvature, slope, levels, log_prior)
    root = sd[None, None]
    return draw_effects(noise.effects[at], effects, equations, moves, how.overrelaxation, root), root


def _effects_then_covariance(
    noise: PassNoise, effects: Effects, root: Root, equations: Eliminated, moves: Moves, how: EffectSteps
) -> tuple[Effects, Root]:
    at = equations.position
    factor = equations.factor
    moved_root = None
    if how.rescales(factor):
        curvature = equations.likelihood.own
        slope = _slope(equations, moves, effects)
        root = draw_each_sd(noise.ridges[at], root, curvature, slope, factor.occupied, how.prior.log_sd_density)
        moved_root = root
    drawn = draw_effects(noise.effects[at], effects, equations, moves, how.overrelaxation, moved_root)
    root = how.prior.draw_centred(noise.covariances[at], factor, root, drawn)
    if not how.interweave:
        return drawn, root
    likelihood = NonCentred.of(equations, moves, effects, drawn, root)
    root = how.prior.draw_noncentred(noise.covariances[at], factor, likelihood, how.overrelaxation)
    drawn = multiply(root, likelihood.standardised)
    # The non-centred draw may make a diagonal entry negative. Flipping its column leaves LL' as it is.
    return drawn, root * jnp.sign(jnp.diag(root))


def _slope(equations: Eliminated, moves: Moves, effects: Effects) -> Effects:
    """The gradient of each level's log-likelihood where its effects are zero."""
    return equations.likelihood.gradient_after(equations.factor, moves) + multiply(equations.likelihood.own, effects)


def _prior_precision(state: State, model: Model, panel: Panel) -> ByTerm:
    """Each coefficient's prior precision: one for a spare column, and 1 / omega^2 for a wiggly one."""
    precision = jnp.where(panel.is_term, model.prior.coefficients.precision(state.shrinkage, panel.penalised), 1)
    return _where_wiggly(panel, 1 / state.shrinkage.variances, precision)


def _where_wiggly(panel: Panel, own: ByTerm, others: ByTerm) -> ByTerm:
    """`own` at the smooths' wiggly columns, and `others` at the rest."""
    return others if panel.wiggly is None else jnp.where(jnp.any(panel.wiggly, axis=0), own, others)


def _change_in_eta(panel: Panel, before: State, after: State) -> ByRow:
    effects = tuple(new - old for old, new in zip(before.effects, after.effects, strict=True))
    return panel.predict(after.coefficients - before.coefficients, effects) - panel.offset


class Sweep(NamedTuple):
    """A sampler, with what must be known to draw its noise."""

    run: Callable[[Noise, State, ByRow, Model, Panel, Scalar], tuple[State, ByRow]]
    shape_per_row: float
    """What a row of weight one adds to the shape of sigma's inverse gamma."""
    passes_with_factors: int
    """How many passes a sweep takes with several factors, whose variances trade off and would mix slowly with one."""

    def passes(self, model: Model, panel: Panel) -> int:
        """How many passes a sweep takes. One is enough where every SD is drawn with its effects integrated out."""
        quick = all(model.collapses(each) or model.rescales(each) for each in panel.factors)
        return 1 if quick or len(panel.factors) < 2 else self.passes_with_factors


SWEEPS = {
    "blocked": Sweep(blocked_sweep, shape_per_row=1.0, passes_with_factors=5),
    "paper": Sweep(paper_sweep, shape_per_row=0.5, passes_with_factors=1),
}
