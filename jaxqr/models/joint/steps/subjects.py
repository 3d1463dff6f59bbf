"""Each subject's effects and its spread effect. Given all else the subjects are independent, so each accepts alone."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqr.linalg.xla import sum_slices
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.guide import Guide, place
from jaxqr.models.joint.noise import SubjectNoise
from jaxqr.models.joint.parameters import JointParameters, carriers, subjects_position
from jaxqr.panel.axes import Effects

WIDER = 1.2
"""A proposal from the guide is so much wider than the guide, so that it reaches the posterior's tails."""
WALK = 2.38
"""A random walk's best step is this over the root of its dimensions (Roberts, Gelman and Gilks 1997)."""

ByLevel = Float[Array, " levels"]
Deviates = Float[Array, "joined levels"]
"""Each subject's deviates: those of its effects, and then that of its spread."""


class Current(NamedTuple):
    """Where each subject stands between two proposals."""

    deviates: Deviates
    log_density: ByLevel


class Turn(NamedTuple):
    """The proposal `kept` times the deviates plus `width` times `normals`. The scan takes several, stacked."""

    kept: Float[Array, "*turns"]
    """One for a random walk, and zero for a fresh draw from the guide."""
    width: Float[Array, "*turns"]
    normals: Float[Array, "*turns joined levels"]
    uniforms: Float[Array, "*turns levels"]
    """The random numbers that decide whether each subject accepts."""


def draw_subjects(
    noise: SubjectNoise, parameters: JointParameters, guides: Sequence[Guide], target: Target
) -> JointParameters:
    """Propose the deviates afresh from the guide, then by a random walk in case the guide is poor, and afresh again."""
    placed = place(target, guides, parameters)
    # The subjects have two entries among the effects.
    effects_at = subjects_position(target.panel)
    spreads_at = len(guides) - 1
    effects_law = placed.conditionals[effects_at]
    spreads_law = placed.conditionals[spreads_at]
    subjects = carriers(target.panel)[spreads_at]

    def effects_of(deviates: Deviates) -> dict[int, Effects]:
        return {effects_at: effects_law.effects(deviates[:-1]), spreads_at: spreads_law.effects(deviates[-1:])}

    def log_density(deviates: Deviates) -> ByLevel:
        predictors = placed.predictors
        for at, effects in effects_of(deviates).items():
            predictors = target.adding(predictors, at, effects - parameters.effects[at])
        (likelihood,) = subjects.total(target.log_rows(predictors, parameters.shape))
        return likelihood + effects_law.log_prior(deviates[:-1]) + spreads_law.log_prior(deviates[-1:])

    def propose(current: Current, turn: Turn) -> tuple[Current, None]:
        proposal = turn.kept * current.deviates + turn.width * turn.normals
        proposed = log_density(proposal)
        # Hastings's correction, from the normals that would propose the way back.
        back = (current.deviates - turn.kept * proposal) / turn.width
        reversal = sum_slices(turn.normals**2 - back**2) / 2
        accepts = (jnp.log(turn.uniforms) <= proposed - current.log_density + reversal) & subjects.is_occupied
        deviates = jnp.where(accepts, proposal, current.deviates)
        return Current(deviates, jnp.where(accepts, proposed, current.log_density)), None

    dtype = target.panel.dtype
    deviates = jnp.concatenate([placed.deviates[effects_at], placed.deviates[spreads_at]])
    turns = _turns(noise, dtype)
    first = Current(deviates, log_density=jnp.full(subjects.levels, -jnp.inf, dtype))
    last, _ = lax.scan(propose, first, turns)
    drawn = effects_of(last.deviates)
    return parameters._replace(effects=tuple(drawn.get(at, each) for at, each in enumerate(parameters.effects)))


def _turns(noise: SubjectNoise, dtype: jnp.dtype) -> Turn:
    """The three proposals, after one of the deviates as they are.

    That first turn is sure to be accepted, and finds their density without compiling the likelihood again.
    """

    def after_zeros(numbers: Array) -> Array:
        return jnp.concatenate([0 * numbers[:1], numbers]).astype(dtype)

    dimensions = noise.normals.shape[1]
    walk = WALK / dimensions**0.5 * 8**noise.stride / 2  # From half of the best step to four times that.
    return Turn(
        kept=jnp.array([1, 0, 1, 0], dtype),
        width=jnp.array([1, WIDER, walk, WIDER], dtype),
        normals=after_zeros(noise.normals),
        uniforms=after_zeros(noise.uniforms),
    )
