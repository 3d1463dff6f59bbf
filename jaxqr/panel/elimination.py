"""Integrate a nest's random effects out of the Gaussian conditional, and solve for them again.

The joint precision of a nest and the fixed effects is an arrow of arrows. Eliminating its factors from the narrowest
to the widest is a block Cholesky factorisation without fill-in, so time and memory are linear in the levels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.linalg.triangular import cholesky, invert_lower, multiply, solve_lower, solve_upper
from jaxqr.linalg.xla import compute_once, sum_segments, sum_slices
from jaxqr.panel.factor import Factor
from jaxqr.panel.gaussian_rows import GaussianRows
from jaxqr.panel.tiled import Panel, Split


class Block(NamedTuple):
    """One factor's rows of the system. The last axis of every array runs over its levels."""

    own: Array
    wider: tuple[Array, ...]
    """Its precision with each wider factor."""
    fixed: Array
    """Its precision with the coefficients of the panel's `within` columns."""
    intercept: Array
    """Its precision with a shift of its own first effect, which is how the `between` columns act."""
    gradient: Array

    def gradient_after(self, factor: Factor, wider_steps: Sequence[Array], fixed_step: Split | None) -> Array:
        """The gradient once the wider factors and the fixed effects have moved."""
        gradient = self.gradient
        if fixed_step is not None:
            gradient -= _dot(self.fixed, fixed_step[0])
            gradient -= 0 if fixed_step[1] is None else self.intercept * fixed_step[1]
        for precision, parents, step in zip(self.wider, factor.parents, wider_steps, strict=True):
            gradient -= multiply(precision, step[:, parents])
        return gradient


class Eliminated(NamedTuple):
    """A factor, with the narrower ones integrated out."""

    likelihood: Block
    whitened: Block
    """With the prior added: `own` is the Cholesky factor L, and the rest has been multiplied by L^-1."""


def _dot(fixed: Array, step: Array) -> Array:
    if 0 < len(step) <= 12:
        return sum_slices(fixed * step[:, None], axis=1)
    return jnp.einsum("lkn,k->ln", fixed, step, precision="highest")


def eliminate(
    working: GaussianRows, panel: Panel, nest: Sequence[int], effects: Sequence[Array], roots: Sequence[Array]
) -> list[Eliminated]:
    """Factorise the nest, given all factors' current effects and covariance roots."""
    factors = [panel.factors[position] for position in nest]
    blocks = [_assemble(working, panel, factor, factors[step + 1 :]) for step, factor in enumerate(factors)]
    eliminated = []
    for step, (position, factor) in enumerate(zip(nest, factors, strict=True)):
        whitened = _whiten(blocks[step], effects[position], roots[position])
        eliminated.append(Eliminated(blocks[step], whitened))
        for offset, parents in enumerate(factor.parents):
            blocks[step + 1 + offset] = _subtract(blocks[step + 1 + offset], whitened, offset, parents)
    return eliminated


def fixed_system(working: GaussianRows, panel: Panel, eliminated: Sequence[Eliminated]) -> tuple[Array, Array]:
    """Precision and gradient of the fixed effects' likelihood with the nest integrated out: the Schur complement."""
    precision, gradient = panel.within.gram(working.precision), panel.within.project(working.pull)
    for _, block in eliminated:
        precision -= jnp.einsum("lkn,ljn->kj", block.fixed, block.fixed, precision="highest")
        gradient -= jnp.einsum("lkn,ln->k", block.fixed, block.gradient, precision="highest")
    if panel.between is None:
        return precision, gradient

    # The same complement for each subject's intercept, which the between columns then weigh and sum.
    likelihood = eliminated[0].likelihood if eliminated else _assemble(working, panel, panel.factors[0], ())
    own, rest = likelihood.intercept[0], jnp.concatenate([likelihood.fixed[0], likelihood.gradient[:1]])
    for _, block in eliminated:
        own -= sum_slices(block.intercept**2)
        rest -= sum_slices(block.intercept[:, None] * jnp.concatenate([block.fixed, block.gradient[:, None]], axis=1))
    links, back = panel.between.project(rest), np.argsort(panel.order)
    precision = jnp.block([[precision, links[:-1]], [links[:-1].T, panel.between.gram(own)]])
    return precision[np.ix_(back, back)], jnp.concatenate([gradient, links[-1]])[back]


def shift_to_mean(panel: Panel, nest: Sequence[int], eliminated: Sequence[Eliminated]) -> Array:
    """How eta would move if the nest's effects went to their conditional mean."""
    steps: list[Array] = []
    shift = jnp.zeros_like(panel.offset)
    for position, (_, block) in zip(reversed(nest), reversed(eliminated), strict=True):
        factor = panel.factors[position]
        steps.insert(0, solve_upper(block.own, block.gradient_after(factor, steps, None)))
        shift += factor.predict(steps[0])
    return shift


def _assemble(working: GaussianRows, panel: Panel, factor: Factor, wider: Sequence[Factor]) -> Block:
    def cross(columns: Array) -> Array:
        return factor.total(working.precision, columns)

    wider_blocks = tuple(cross(other.columns) for other in wider)
    sums = cross(factor.columns), wider_blocks, cross(panel.within.values), factor.total(working.pull)
    own, wider_blocks, fixed, gradient = compute_once(sums)
    return Block(own, wider_blocks, fixed, own[:, 0], gradient)


def _whiten(block: Block, effects: Array, covariance_root: Array) -> Block:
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


def _subtract(block: Block, narrower: Block, offset: int, parents: Array) -> Block:
    """Take from a wider factor's block what a narrower, whitened one explains."""
    link = narrower.wider[offset]

    def explained(columns: Array) -> Array:
        return sum_segments(sum_slices(link[:, :, None] * columns[:, None]), parents, block.own.shape[-1])

    return block._replace(
        own=block.own - explained(link),
        wider=tuple(a - explained(b) for a, b in zip(block.wider, narrower.wider[offset + 1 :], strict=True)),
        fixed=block.fixed - explained(narrower.fixed),
        gradient=block.gradient - explained(narrower.gradient[:, None])[:, 0],
    )
