"""Hamiltonian Monte Carlo on the coefficients, the shape, the covariances and the units of all but the subjects.

The subjects' units are held still, so their effects follow every move. The parameters are whitened by their
information, which leaves about a standard normal to cross.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxqr.linalg.xla import on_accelerator
from jaxqr.mcmc.on_demand import integrators
from jaxqr.models.joint.coordinates import Vector, unconstrain
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.guide import place
from jaxqr.models.joint.noise import HamiltonianNoise
from jaxqr.models.joint.parameters import JointParameters, carriers, log_prior
from jaxqr.models.joint.steps.tuning import Tuning, restrained
from jaxqr.models.joint.wiggles import widths
from jaxqr.panel.axes import AnyArray, ByTerm, Effects, Scalar

DURATION = 2.0
"""Of a path. A standard normal forgets its start after pi / 2, and the step's jitter shortens a path by a fifth."""
MOST_STEPS = 16
USUAL_STEPS = 3
"""A tuned path seldom has fewer. An accelerator takes so many without asking the host whether to go on."""
DIVERGENCE = 1000
"""A path has diverged if its energy rises by more, as in Stan."""

Position = tuple[Vector, dict[int, Effects]]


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


def draw_parameters(
    noise: HamiltonianNoise, parameters: JointParameters, tuning: Tuning, log_step: Scalar, target: Target
) -> tuple[JointParameters, Outcome]:
    """One path, and the Metropolis choice of its end."""
    factors = carriers(target.panel)
    held = place(target, tuning.guides, parameters).units
    origin, constrain = unconstrain(parameters, target, tuning.guides, tuning.wiggles)

    def locate(position: Position) -> tuple[JointParameters, Scalar]:
        moved, jacobian = constrain(origin + position[0] @ tuning.whitening)
        placed = place(target, tuning.guides, moved, [position[1].get(at, each) for at, each in enumerate(held)])
        total = jnp.sum(target.log_rows(placed.predictors, moved.shape)) + log_prior(moved, target.model, target.panel)
        total += sum(
            jnp.sum(law.log_prior(units)) for law, units in zip(placed.conditionals, placed.units, strict=True)
        )
        squares = jax.tree.map(lambda each, is_held: jnp.sum(each**2 * is_held), moved.shape, restrained(moved.shape))
        total -= tuning.restraint * sum(squares) / 2
        return moved._replace(effects=placed.effects), -(total + jacobian)

    def kinetic(_: None, momentum: Position) -> Scalar:
        return sum((jnp.sum(each**2) for each in momentum[1].values()), jnp.sum(momentum[0] ** 2)) / 2

    update = integrators.velocity_verlet(lambda position: locate(position)[1], kinetic)[1]
    # Now and then a much shorter step gets the chain through a place where the usual one always fails.
    step = jnp.exp(log_step) * noise.uniforms[0] ** 0.25
    steps = jnp.minimum(jnp.ceil(DURATION / jnp.exp(log_step)), MOST_STEPS).astype(jnp.int32)

    def leapfrog(index: Scalar, states: tuple) -> tuple:
        """The first step has no length. It finds the start's gradient without compiling the likelihood again.

        Nor has a step past the path's end.
        """
        last = update(jnp.where((index > 0) & (index <= steps), step, 0), None, states[1])
        return jax.tree.map(lambda new, old: jnp.where(index == 0, new, old), last, states[0]), last

    position = jnp.zeros_like(origin), {at: held[at] for at in noise.momentum[1]}
    momentum = noise.momentum[0], {at: each * factors[at].is_occupied for at, each in noise.momentum[1].items()}
    blank = integrators.IntegratorState(position, momentum, 0 * log_step, jax.tree.map(jnp.zeros_like, position))
    ends = blank, blank
    unasked = USUAL_STEPS + 1 if on_accelerator() else 0
    if unasked:
        ends = lax.fori_loop(0, unasked, leapfrog, ends)
    first, last = lax.fori_loop(unasked, steps + 1, leapfrog, ends)

    gain = first.potential_energy - last.potential_energy + kinetic(None, first.r) - kinetic(None, last.r)
    acceptance = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
    chosen = jax.tree.map(lambda new, old: jnp.where(noise.uniforms[1] < acceptance, new, old), last, first)
    gradient = -tuning.information[: target.panel.terms] @ (chosen.z_grad[0] @ tuning.whitening)
    drawn = locate(chosen.z)[0]
    if drawn.smooth_sds is not None and tuning.wiggles is not None and target.members is not None:
        gradient /= widths(drawn.smooth_sds, tuning.wiggles, target.members)[: len(gradient)]
    return drawn, Outcome(Path(acceptance, is_divergent=~(gain > -DIVERGENCE)), gradient)
