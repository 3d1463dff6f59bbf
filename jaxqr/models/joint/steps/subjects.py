"""Each subject's effects and its spread effect. Given all else the subjects are independent, so each accepts alone."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxqr.linalg.xla import sum_slices
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.guide import Guide, place
from jaxqr.models.joint.noise import SubjectNoise
from jaxqr.models.joint.parameters import JointParameters, carriers
from jaxqr.panel.axes import Effects

WIDER = 1.2
"""A proposal from the guide is so much wider than the guide, so that it reaches the posterior's tails."""
WALK = 2.38
"""A random walk's best step, over the root of its dimensions (Roberts, Gelman and Gilks 1997)."""

ByLevel = Float[Array, " levels"]


def draw_subjects(
    noise: SubjectNoise, parameters: JointParameters, guides: Sequence[Guide], target: Target
) -> JointParameters:
    """Propose the units afresh from the guide, then by a random walk in case the guide is poor, and afresh again."""
    placed = place(target, guides, parameters)
    own = target.panel.nests[0][0]
    spreads = len(guides) - 1
    laws = (placed.conditionals[own], placed.conditionals[spreads])
    subjects = carriers(target.panel)[spreads]

    def effects_of(units: Effects) -> dict[int, Effects]:
        return {own: laws[0].effects(units[:-1]), spreads: laws[1].effects(units[-1:])}

    def log_density(units: Effects) -> ByLevel:
        predictors = placed.predictors
        for at, effects in effects_of(units).items():
            predictors = target.adding(predictors, at, effects - parameters.effects[at])
        (likelihood,) = subjects.total(target.log_rows(predictors, parameters.shape))
        return likelihood + laws[0].log_prior(units[:-1]) + laws[1].log_prior(units[-1:])

    def propose(current: tuple[Effects, ByLevel], turn: tuple[Array, ...]) -> tuple[tuple[Effects, ByLevel], None]:
        units, logs = current
        kept, width, normal, uniform = turn
        proposal = kept * units + width * normal
        proposed = log_density(proposal)
        reversal = sum_slices(normal**2 - ((units - kept * proposal) / width) ** 2) / 2
        moves = (jnp.log(uniform) <= proposed - logs + reversal) & subjects.is_occupied
        return (jnp.where(moves, proposal, units), jnp.where(moves, proposed, logs)), None

    # A first turn proposes the units as they are. That finds their density without compiling the likelihood again.
    units = jnp.concatenate([placed.units[own], placed.units[spreads]])
    dtype = target.panel.dtype
    walk = WALK / len(units) ** 0.5 * 8**noise.stride / 2
    kept = jnp.array([1, 0, 1, 0], dtype)
    widths = jnp.array([1, WIDER, walk, WIDER], dtype)
    normals, uniforms = (jnp.concatenate([0 * each[:1], each]).astype(dtype) for each in noise[:2])
    start = units, jnp.full(subjects.levels, -jnp.inf, dtype)
    drawn = effects_of(lax.scan(propose, start, (kept, widths, normals, uniforms))[0][0])
    return parameters._replace(effects=tuple(drawn.get(at, each) for at, each in enumerate(parameters.effects)))
