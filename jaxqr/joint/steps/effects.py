"""The random effects of one factor, or the subjects' spread effects, level by level.

When a factor's effects move, those of the factors nested in it move the other way by as much as they can absorb (see
`jaxqr.joint.absorption`). That shear has a Jacobian of one, so it changes only how fast the chain mixes.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqr.joint.state import Absorbed
from jaxqr.joint.steps.metropolis import MoveNoise, Point, Target, adapted
from jaxqr.linalg.xla import compute_once, sum_segments, sum_slices
from jaxqr.panel import Factor
from jaxqr.panel.axes import Effects, Scalar

TURNS = 2
"""Moves along each axis in a sweep."""


class Follower(NamedTuple):
    """A factor that is nested in the one that moves."""

    position: int
    parents: Int[Array, " levels"]
    absorbed: Absorbed


class Direction(NamedTuple):
    """How one entry of the state's effects moves."""

    position: int
    factor: Factor
    axes: Float[Array, "axes effects levels"]
    """Along these, each level's effects are roughly independent and of unit variance."""
    followers: tuple[Follower, ...]

    def moved(self, effects: tuple[Effects, ...], step: Effects) -> tuple[Effects, ...]:
        """All the effects after the step."""
        result = list(effects)
        result[self.position] += step
        for position, parents, absorbed in self.followers:
            result[position] -= sum_slices(absorbed * step[:, None, parents])
        return tuple(result)


def draw_effects(
    noise: MoveNoise, target: Target, direction: Direction, point: Point, log_sizes: Effects, gain: Scalar
) -> tuple[Point, Effects]:
    """alpha | Sigma, and the new step sizes. The levels share no rows, so each accepts or rejects by itself."""
    factor = direction.factor

    def move(turn: Int[Array, ""], carry: tuple[Point, Effects]) -> tuple[Point, Effects]:
        (here, log_sizes), axis, own = carry, turn % factor.size, MoveNoise(noise.step[turn], noise.choice[turn])
        step = compute_once(direction.axes[axis] * own.propose(log_sizes[axis]))
        there = target.at(direction.moved(here.effects, step), here.roots)
        (log_ratio,) = replace(factor, intercept_only=True).total(there.log_probability - here.log_probability)
        log_ratio += there.log_prior(direction.position) - here.log_prior(direction.position)
        for position, parents, _ in direction.followers:
            log_ratio += sum_segments(there.log_prior(position) - here.log_prior(position), parents, factor.levels)
        accepted = compute_once(own.accepts(log_ratio) & factor.is_occupied)
        by_row = jnp.where(factor.by_row(accepted[None])[0], there.log_probability, here.log_probability)
        chosen = Point(direction.moved(here.effects, jnp.where(accepted, step, 0)), here.roots, by_row)
        return chosen, log_sizes.at[axis].set(adapted(log_sizes[axis], accepted, gain))

    return lax.fori_loop(0, len(noise.step), move, (point, log_sizes))
