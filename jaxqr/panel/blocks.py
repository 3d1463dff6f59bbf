"""One factor's rows of the mixed-model equations: summed from the data, and factorised with the effects' prior."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.linalg.triangular import cholesky, invert_lower, multiply, solve_lower
from jaxqr.linalg.xla import compute_once, sum_slices
from jaxqr.panel.axes import AnyEffects, Effects, Root
from jaxqr.panel.columns import MOST_TERMS_MULTIPLIED
from jaxqr.panel.factor import Factor
from jaxqr.panel.gaussian_rows import GaussianRows
from jaxqr.panel.tiled import Panel, SplitCoefficients


class Moves(NamedTuple):
    """The steps that have been taken since the elimination, as we solve from beta inward."""

    fixed: SplitCoefficients | None = None
    """The step of beta, if it has taken one."""
    wider: tuple[AnyEffects, ...] = ()
    """The step of each factor wider than the one in hand, the nearest first."""

    def inward(self, step: Effects) -> "Moves":
        """The moves as the next narrower factor sees them, once the one in hand has taken `step`."""
        return Moves(self.fixed, (step, *self.wider))


class Block(NamedTuple):
    """One factor's rows of the equations, level by level."""

    own: Float[Array, "effects effects levels"]
    """S'WS, the curvature in each level's own effects."""
    wider: tuple[Float[Array, "effects _wider_effects levels"], ...]
    """S'W times each wider factor's columns."""
    fixed: Float[Array, "effects within levels"]
    """S'WX, for the panel's `within` columns and then, unless they have pairs, its dummies' indicators."""
    intercept: Effects
    """S'W1. A `between` column's S'WX is this times the subject's value. Read only if the panel has such columns."""
    gradient: Effects
    """The right-hand side."""

    def gradient_after(self, factor: Factor, moves: Moves) -> Effects:
        """The right-hand side, less what the moves of beta and the wider factors have accounted for."""
        gradient = self.gradient
        if moves.fixed is not None:
            gradient -= _times_step(self.fixed, moves.fixed.within)
            intercepts = moves.fixed.intercepts
            gradient -= 0 if intercepts is None else self.intercept * intercepts
        for precision, parents, step in zip(self.wider, factor.parents, moves.wider, strict=True):
            gradient -= multiply(precision, step[:, parents])
        return gradient


def assemble(rows: GaussianRows, panel: Panel, factor: Factor, wider: Sequence[Factor]) -> Block:
    """Sum the rows into a factor's block of the likelihood."""

    def cross(columns: Float[Array, "columns depth tiles"]) -> Float[Array, "effects columns levels"]:
        return factor.total(rows.precision, columns)

    wider_blocks = tuple(cross(other.columns) for other in wider)
    own = cross(factor.columns)
    fixed = cross(panel.within.values)
    gradient = factor.total(rows.gradient)
    own, wider_blocks, fixed, gradient = compute_once((own, wider_blocks, fixed, gradient))
    if panel.dummies is not None and panel.dummies.pairs is None:
        codes = factor.by_row(jnp.arange(factor.levels, dtype=jnp.int32)[None])[0]
        by_level = panel.dummies.by_level(rows.precision * factor.columns, codes, factor.levels)
        fixed = jnp.concatenate([fixed, by_level], axis=1)
    return Block(own=own, wider=wider_blocks, fixed=fixed, intercept=own[:, 0], gradient=gradient)


def whiten(block: Block, effects: Effects, covariance_root: Root) -> Block:
    """Add the effects' prior, factorise, and solve forward.

    `own` becomes the Cholesky root C of S'WS + Sigma^-1, and all else is multiplied by C^-1.
    """
    inverse_root = invert_lower(covariance_root)
    prior_precision = multiply(inverse_root.T, inverse_root)
    root = cholesky(block.own + prior_precision[..., None])
    return Block(
        own=root,
        wider=tuple(solve_lower(root, each) for each in block.wider),
        fixed=solve_lower(root, block.fixed),
        intercept=solve_lower(root, block.intercept),
        gradient=solve_lower(root, block.gradient - multiply(prior_precision, effects)),
    )


def _times_step(fixed: Float[Array, "effects within levels"], step: Float[Array, " within"]) -> Effects:
    """S'WX times beta's step. With few columns, sums of slices are quicker than a matrix product."""
    if 0 < len(step) <= MOST_TERMS_MULTIPLIED:
        return sum_slices(fixed * step[:, None], axis=1)
    return jnp.einsum("lkn,k->ln", fixed, step, precision="highest")
