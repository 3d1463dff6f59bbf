"""Hamiltonian Monte Carlo on the coefficients, the shape, the covariances and the deviates of all but the subjects.

The subjects' deviates are held still, so their effects follow every move. The parameters are whitened by their
information, which leaves about a standard normal to cross.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxqr.linalg.xla import Tree, on_accelerator
from jaxqr.mcmc.on_demand import integrators
from jaxqr.models.joint.coordinates import Position, unconstrain
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.guide import Placed, place
from jaxqr.models.joint.noise import HamiltonianNoise
from jaxqr.models.joint.parameters import JointParameters, carriers, log_prior
from jaxqr.models.joint.steps.tuning import Tuning, restrained
from jaxqr.models.joint.wiggles import widths
from jaxqr.panel.axes import AnyArray, ByTerm, Scalar

DURATION = 2.0
"""A path's length. A standard normal forgets its start after pi / 2, and the step's jitter takes off a fifth."""
MOST_STEPS = 16
USUAL_STEPS = 3
"""A tuned path seldom has fewer steps. An accelerator takes so many without asking the host whether to go on."""
DIVERGENCE = 1000
"""A path has diverged if its energy rises by more, as in Stan."""


class Path(NamedTuple):
    """How a path went. A fit holds one for each kept draw."""

    acceptance: Float[AnyArray, "*draws"]
    """The chance that its end had of being taken."""
    is_divergent: Bool[AnyArray, "*draws"]


class Outcome(NamedTuple):
    """What the step reports, beside the new parameters."""

    path: Path
    gradient: ByTerm
    """The log-density's gradient in the coefficients, at the new state, with the effects following."""


class _PathEnds(NamedTuple):
    """Two of NumPyro's `IntegratorState`s, each with a position z, a momentum r, the potential and its gradient."""

    first: Any
    last: Any


def draw_parameters(
    noise: HamiltonianNoise, parameters: JointParameters, tuning: Tuning, log_step: Scalar, target: Target
) -> tuple[JointParameters, Outcome]:
    """Follow one path, and make the Metropolis choice between its ends."""
    held = place(target, tuning.guides, parameters).deviates
    origin, constrain = unconstrain(parameters, target, tuning.guides, tuning.wiggles)

    def locate(position: Position) -> tuple[JointParameters, Placed, Scalar]:
        """A position's parameters and effects, with the log Jacobian of the parameters' coordinates."""
        moved, log_jacobian = constrain(origin + position.vector @ tuning.whitening)
        deviates = [position.deviates.get(at, each) for at, each in enumerate(held)]
        placed = place(target, tuning.guides, moved, deviates)
        return moved._replace(effects=placed.effects), placed, log_jacobian

    def potential(position: Position) -> Scalar:
        moved, placed, log_jacobian = locate(position)
        return -(_log_posterior(moved, placed, tuning.restraint, target) + log_jacobian)

    start = Position(jnp.zeros_like(origin), {at: held[at] for at in noise.momentum.deviates})
    first, last = _follow_path(potential, start, _without_padding(noise.momentum, target), log_step, noise.jitter)

    gain = first.potential_energy - last.potential_energy + _kinetic(first.r) - _kinetic(last.r)
    acceptance = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
    is_divergent = ~(gain > -DIVERGENCE)  # An energy that is not a number counts too.
    chosen = _select(noise.choice < acceptance, last, first)
    drawn, _, _ = locate(chosen.z)
    return drawn, Outcome(Path(acceptance, is_divergent), _in_coefficients(chosen.z_grad, drawn, tuning, target))


def _log_posterior(parameters: JointParameters, placed: Placed, restraint: Scalar, target: Target) -> Scalar:
    """The log density of the parameters and the deviates, with warm-up's restraint."""
    shape = parameters.shape
    total = jnp.sum(target.log_rows(placed.predictors, shape)) + log_prior(parameters, target.model, target.panel)
    entries = zip(placed.conditionals, placed.deviates, strict=True)
    total += sum(jnp.sum(law.log_prior(deviates)) for law, deviates in entries)
    squares = [jnp.sum(each**2 * is_held) for each, is_held in zip(shape, restrained(shape), strict=True)]
    return total - restraint * sum(squares) / 2


def _kinetic(momentum: Position) -> Scalar:
    of_vector = jnp.sum(momentum.vector**2)
    return sum((jnp.sum(each**2) for each in momentum.deviates.values()), of_vector) / 2


def _without_padding(momentum: Position, target: Target) -> Position:
    """Take away the momentum of the levels that are padding, so that their effects stay at zero."""
    factors = carriers(target.panel)
    return momentum._replace(deviates={at: each * factors[at].is_occupied for at, each in momentum.deviates.items()})


def _follow_path(
    potential: Callable[[Position], Scalar], start: Position, momentum: Position, log_step: Scalar, jitter: Scalar
) -> _PathEnds:
    """Take the leapfrog steps that fill `DURATION`, after one of no length.

    That step 0 finds the start's potential and gradient without compiling the likelihood again.
    """
    # Now and then a much shorter step gets the chain through a place where the usual one always fails.
    step = jnp.exp(log_step) * jitter**0.25
    steps = jnp.minimum(jnp.ceil(DURATION / jnp.exp(log_step)), MOST_STEPS).astype(jnp.int32)
    _, update = integrators.velocity_verlet(potential, lambda _, momentum: _kinetic(momentum))

    def leapfrog(number: Int[Array, ""], ends: _PathEnds) -> _PathEnds:
        is_on_path = (number > 0) & (number <= steps)  # An accelerator may go on past the path's end.
        last = update(jnp.where(is_on_path, step, 0), None, ends.last)
        return _PathEnds(_select(number == 0, last, ends.first), last)

    blank = integrators.IntegratorState(start, momentum, 0 * log_step, jax.tree.map(jnp.zeros_like, start))
    ends = _PathEnds(blank, blank)
    unasked = USUAL_STEPS + 1 if on_accelerator() else 0
    if unasked:
        ends = lax.fori_loop(0, unasked, leapfrog, ends)
    return lax.fori_loop(unasked, steps + 1, leapfrog, ends)


def _select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)


def _in_coefficients(slopes: Position, drawn: JointParameters, tuning: Tuning, target: Target) -> ByTerm:
    """The log-density's gradient in the coefficients, from the potential's `slopes` in the whitened vector."""
    # Without the restraint, the information times the transposed whitening is the whitening's inverse.
    gradient = -tuning.information[: target.panel.terms] @ (slopes.vector @ tuning.whitening)
    if drawn.smooth_sds is not None and tuning.wiggles is not None and target.members is not None:
        gradient /= widths(drawn.smooth_sds, tuning.wiggles, target.members)[: len(gradient)]
    return gradient
