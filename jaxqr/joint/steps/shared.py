"""Moves that all levels of a factor share, in the directions that moves level by level are slow in.

- *Non-centred*: one entry of L, with the standardised effects u = L^-1 alpha held still. It frees an SD near zero.
- *Between crossed factors*: one factor's effects all rise and another's all fall, which the rows cannot see.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqr.joint.row_effects import carriers
from jaxqr.joint.steps.effects import Direction
from jaxqr.joint.steps.metropolis import MoveNoise, Point, Target, adapted
from jaxqr.linalg.triangular import cholesky, multiply, solve_lower, solve_upper
from jaxqr.panel import Panel
from jaxqr.panel.axes import Effects, Root, Scalar
from jaxqr.sampler.steps.phi2_covariance import free_entries

Proposal = tuple[tuple[Effects, ...], tuple[Root, ...]]


def count_moves(panel: Panel) -> int:
    """How many there are in a sweep."""
    entries = sum(len(free_entries(factor.blocks)[0]) for factor in carriers(panel))
    return entries + sum(panel.factors[hierarchy[-1]].size for hierarchy in panel.nests[1:])


def draw_shared(
    noise: MoveNoise,
    target: Target,
    directions: Sequence[Direction],
    point: Point,
    log_sizes: Float[Array, " moves"],
    gain: Scalar,
) -> tuple[Point, Float[Array, " moves"]]:
    """Each move in turn, and the new step sizes."""
    panel, steps = target.panel, noise.propose(log_sizes)
    moves: list[Callable[[Point, Scalar], Proposal]] = [
        partial(_noncentred, direction, row, column)
        for direction in directions
        for row, column in zip(*free_entries(direction.factor.blocks), strict=True)
    ]
    for rising in (directions[hierarchy[-1]] for hierarchy in panel.nests[1:]):
        falling = directions[panel.nests[0][-1]]
        moves += [partial(_exchange, panel, rising, falling, effect) for effect in range(rising.factor.size)]

    def move(here: Point, number: Int[Array, ""]) -> tuple[Point, Array]:
        there = target.at(*lax.switch(number, moves, here, steps[number]))
        log_ratio = jnp.sum(there.log_probability - here.log_probability)
        log_ratio += _log_prior_ratio(target, directions, here, there)
        accepted = jax.tree.map(lambda each: each[number], noise).accepts(log_ratio)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), there, here), accepted

    point, accepted = lax.scan(move, point, jnp.arange(len(moves)))
    return point, adapted(log_sizes, accepted, gain)


def _noncentred(direction: Direction, row: int, column: int, here: Point, step: Scalar) -> Proposal:
    """L[row, column] += step, and alpha = Lu moves with it."""
    position = direction.position
    root, units = here.roots[position], solve_lower(here.roots[position], here.effects[position])
    change = jnp.zeros_like(root).at[row, column].set(step)
    # Changing the sign of a column of L, and of its u, changes nothing else. So the diagonal is kept positive.
    proposed = (root + change) * jnp.sign(jnp.diag(root + change))
    roots = (*here.roots[:position], proposed, *here.roots[position + 1 :])
    return direction.moved(here.effects, multiply(change, units)), roots


def _exchange(panel: Panel, rising: Direction, falling: Direction, effect: int, here: Point, step: Scalar) -> Proposal:
    """The falling factor moves by the regression of the rising column on its own columns."""
    weighted = falling.factor.columns * panel.weights
    gram = cholesky(jnp.tensordot(weighted, falling.factor.columns, ((1, 2), (1, 2))))
    slopes = solve_upper(gram, solve_lower(gram, jnp.tensordot(weighted, rising.factor.columns[effect])))
    effects = list(here.effects)
    effects[rising.position] = effects[rising.position].at[effect].add(step * rising.factor.is_occupied)
    effects[falling.position] -= step * slopes[:, None] * falling.factor.is_occupied
    return tuple(effects), here.roots


def _log_prior_ratio(target: Target, directions: Sequence[Direction], here: Point, there: Point) -> Scalar:
    """As a density of L and u. The Jacobian from alpha to u cancels the normal's determinant."""
    total = jnp.zeros((), here.roots[0].dtype)
    for (position, factor, *_), prior in zip(directions, target.priors, strict=True):
        total += jnp.sum(there.log_prior(position) - here.log_prior(position))
        new, old = (prior.log_density(factor.blocks, each.roots[position]) for each in (there, here))
        total += new - old
    return total
