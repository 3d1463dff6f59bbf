"""Both stages as pure functions of a panel, for `jaxqr.core`."""

from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jax.core import Tracer
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxqr.errors import InputError
from jaxqr.linalg.xla import standard_promotion
from jaxqr.models.joint.chain import Chain, run_sweeps, start_chain
from jaxqr.models.joint.curves import curve_draws
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.panel_curves import Settled, has_intercept, solve_curves
from jaxqr.models.joint.parameters import JointModel, JointParameters
from jaxqr.models.joint.steps.tuning import Tuning
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyEffects, AnyRoot, ByTerm, Scalar

TUNING_STEPS = 200
"""`joint_step` tunes for so many steps of a chain, and is exact MCMC from then on."""
MOST_IMPUTED = 400
"""`joint_sample` solves the quantiles on at most so many of its draws."""


class Carried(NamedTuple):
    """What a chain needs that `JointState` has no field for."""

    updates: Int[Array, ""]
    """How many sweeps the chain has run."""
    coefficients: ByTerm
    shape: Shape
    learned: Tuning
    smooth_sds: Array | None = None
    settled: Settled | None = None


class JointState(NamedTuple):
    """The state of one chain, which `joint_step` carries forward."""

    curves: Float[Array, "quantiles curve"]
    """At each of `JointModel.levels`, the coefficients and the loading that this draw alone would give."""
    effects: tuple[AnyEffects, ...]
    """Each factor's alpha, and last the subjects' spread effects b. It is empty for a panel without factors."""
    roots: tuple[AnyRoot, ...]
    """A lower-triangular root of the covariance of each entry of `effects`."""
    tuning: Carried
    step_sizes: Scalar
    """The logarithm of the leapfrog step."""

    @property
    def parameters(self) -> JointParameters:
        """The first stage's draw, as `joint_log_density` takes it."""
        return JointParameters(
            self.tuning.coefficients, self.tuning.shape, self.effects, self.roots, self.tuning.smooth_sds
        )

    @property
    def settled(self) -> Settled | None:
        """Whether the search for each of the `curves` settled."""
        return self.tuning.settled


class JointDraws(NamedTuple):
    """Draws of both stages. The mean of the coefficients' and the loadings' draws is the estimate."""

    coefficients: Float[Array, "*draws quantiles terms"]
    loadings: Float[Array, "*draws quantiles"]
    effects: tuple[Float[Array, "*draws _effects _levels"], ...]
    roots: tuple[Float[Array, "*draws _effects _effects"], ...]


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

    Examples:
        `jax.eval_shape` shows the result without compiling. There is a curve for each of seven fixed quantiles, and
        then for each of the model's.

        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> subjects = core.Group(np.array([0, 0, 1, 1, 2, 2]))
        >>> panel = core.make_panel(np.array([0, 2, 1, 5, 3, 4]), np.ones((6, 1)), [subjects])
        >>> state = jax.eval_shape(core.joint_start, jax.random.key(0), core.JointModel((0.6,)), panel)
        >>> state.curves.shape
        (8, 2)
    """
    target = _checked_target(model, panel)
    return _state(key, start_chain(key, target), jnp.int32(0), target)


@standard_promotion
def joint_step(key: PRNGKeyArray, state: JointState, model: JointModel, panel: Panel) -> JointState:
    """The state after one sweep. Pass a new key each time, and discard the first 200 steps, which tune the chain.

    Examples:
        To run this chain, call `jax.jit(chain)` in place of `jax.eval_shape`, which only shows the shapes.

        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> subjects = core.Group(np.array([0, 0, 1, 1, 2, 2]))
        >>> panel = core.make_panel(np.array([0, 2, 1, 5, 3, 4]), np.ones((6, 1)), [subjects])
        >>> model = core.JointModel((0.6,))
        >>> def advance(state, key):
        ...     state = core.joint_step(key, state, model, panel)
        ...     return state, state.curves
        >>> def chain(key):
        ...     first = core.joint_start(key, model, panel)
        ...     _, curves = jax.lax.scan(advance, first, jax.random.split(key, 300))
        ...     return curves[200:]
        >>> jax.eval_shape(chain, jax.random.key(0)).shape
        (100, 8, 2)
    """
    target = _checked_target(model, panel)
    updates = state.tuning.updates
    chain = Chain(state.parameters, state.tuning.learned, state.step_sizes)
    chain, _ = run_sweeps(key, updates[None], TUNING_STEPS, chain, target, keep=lambda *_: None)
    return _state(key, chain, updates + 1, target)


def joint_sample(
    key: PRNGKeyArray, model: JointModel, panel: Panel, *, replicates: int, draws: int, warmup: int
) -> JointDraws:
    """Many chains' draws after warm-up, with leading axes (replicates, draws).

    Examples:
        To draw them, call `jax.jit(chains)` in place of `jax.eval_shape`, which only shows the shapes.

        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> subjects = core.Group(np.array([0, 0, 1, 1, 2, 2]))
        >>> panel = core.make_panel(np.array([0, 2, 1, 5, 3, 4]), np.ones((6, 1)), [subjects])
        >>> def chains(key):
        ...     return core.joint_sample(key, core.JointModel((0.5, 0.9)), panel, replicates=4, draws=500, warmup=200)
        >>> drawn = jax.eval_shape(chains, jax.random.key(0))
        >>> drawn.coefficients.shape, drawn.loadings.shape
        ((4, 500, 2, 1), (4, 500, 2))
    """
    return joint_estimate(key, model, panel, replicates=replicates, draws=draws, warmup=warmup).draws


@standard_promotion
def joint_estimate(
    key: PRNGKeyArray, model: JointModel, panel: Panel, *, replicates: int, draws: int, warmup: int
) -> JointEstimate:
    """Sample as `joint_sample` does, and also say whether each quantile's search settled.

    Examples:
        To run it, call `jax.jit(estimate)` in place of `jax.eval_shape`, which only shows the shapes.

        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> subjects = core.Group(np.array([0, 0, 1, 1, 2, 2]))
        >>> panel = core.make_panel(np.array([0, 2, 1, 5, 3, 4]), np.ones((6, 1)), [subjects])
        >>> def estimate(key):
        ...     return core.joint_estimate(key, core.JointModel((0.5, 0.9)), panel, replicates=4, draws=500, warmup=200)
        >>> drawn, settled = jax.eval_shape(estimate, jax.random.key(0))
        >>> drawn.loadings.shape, settled.shape
        ((4, 500, 2), (2,))
    """
    target = _checked_target(model, panel)
    numbers = jnp.arange(warmup + draws, dtype=jnp.int32)

    def run_chain(key: PRNGKeyArray) -> JointParameters:
        _, kept = run_sweeps(key, numbers, warmup, start_chain(key, target), target, keep=lambda drawn, _: drawn)
        return jax.tree.map(lambda each: each[warmup:], kept)

    drawn = jax.vmap(run_chain)(random.split(key, replicates))

    # The second stage is solved on evenly spaced draws, and then gives every draw a curve at each quantile.
    pooled = jax.tree.map(lambda each: each.reshape(replicates * draws, *each.shape[2:]), drawn)
    spacing = ceil(replicates * draws / MOST_IMPUTED)
    spaced = jax.tree.map(lambda each: each[::spacing], pooled)
    solved = solve_curves(key, jnp.array(target.model.quantiles, target.panel.dtype), spaced, target)
    over_quantiles = jax.vmap(curve_draws, in_axes=(0, 0, None, None), out_axes=1)
    curves = over_quantiles(solved.means, solved.shape_slopes, pooled.coefficients, pooled.shape)
    curves = curves.reshape(replicates, draws, *curves.shape[1:])
    found = JointDraws(
        coefficients=curves[..., :-1], loadings=curves[..., -1], effects=drawn.effects, roots=drawn.roots
    )
    return JointEstimate(found, solved.settled)


def _state(key: PRNGKeyArray, chain: Chain, updates: Int[Array, ""], target: Target) -> JointState:
    """A chain's public state, with the second stage solved on its one draw."""
    drawn = chain.parameters
    quantiles = target.model.levels(target.panel.dtype)
    solved = solve_curves(key, quantiles, jax.tree.map(lambda each: each[None], drawn), target)
    carried = Carried(updates, drawn.coefficients, drawn.shape, chain.tuning, drawn.smooth_sds, solved.settled)
    return JointState(solved.means, drawn.effects, drawn.roots, carried, chain.log_step)


def _checked_target(model: JointModel, panel: Panel) -> Target:
    """Refuse a panel whose first column is not all ones, unless its columns are traced and cannot be seen."""
    columns = jax.tree.leaves((panel.within, panel.between, panel.dummies, panel.weights))
    if not any(isinstance(each, Tracer) for each in columns):
        with jax.ensure_compile_time_eval():
            found = has_intercept(jax.tree.map(jnp.asarray, panel))
        if not isinstance(found, Tracer) and not found:
            raise InputError(
                "The joint model needs the intercept as the panel's first column. Put ones first in `fixed`."
            )
    return Target.of(model, panel)
