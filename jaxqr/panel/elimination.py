"""Integrate a hierarchy's random effects out of the mixed-model equations, and solve for them again.

With Sigma the effects' prior covariance and d the rows' gradient, the steps to the joint conditional mean solve

    [ S'WS + Sigma^-1   S'WX ] [ alpha step ]   [ S'd - Sigma^-1 alpha ]
    [ X'WS              X'WX ] [ beta step  ] = [ X'd                  ].

A level's effects meet only those of the levels that hold it, and beta. Eliminating the factors from the narrowest to
the widest is therefore a block Cholesky factorisation that creates no new entries, and time and memory are linear in
the levels. What is left for beta is the Schur complement, which `fixed_system` takes.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxqr.linalg.triangular import solve_upper
from jaxqr.linalg.xla import compute_once, sum_segments, sum_slices
from jaxqr.panel.axes import AnyEffects, AnyRoot, ByRow
from jaxqr.panel.blocks import Block, Moves, assemble, whiten
from jaxqr.panel.factor import Factor, are_nested_intercepts, predict_nested
from jaxqr.panel.gaussian_rows import GaussianRows
from jaxqr.panel.tiled import Panel


class Eliminated(NamedTuple):
    """A factor's equations, with the narrower factors integrated out."""

    position: int
    """The factor's place in `Panel.factors`."""
    factor: Factor
    likelihood: Block
    """The equations without the factor's own prior."""
    whitened: Block
    """The equations with that prior, factorised by `whiten`."""


def eliminate(
    rows: GaussianRows, panel: Panel, hierarchy: Sequence[int], effects: Sequence[AnyEffects], roots: Sequence[AnyRoot]
) -> list[Eliminated]:
    """Factorise one hierarchy, narrowest factor first. `effects` and `roots` are those of all the panel's factors."""
    factors = [panel.factors[position] for position in hierarchy]
    if are_nested_intercepts(factors):
        narrowest = assemble(rows, panel, factors[0], wider=())
        return _eliminate_intercepts(narrowest, panel, hierarchy, effects, roots)
    blocks = [assemble(rows, panel, factor, wider=factors[rank + 1 :]) for rank, factor in enumerate(factors)]
    eliminated = []
    for rank, position in enumerate(hierarchy):
        factor = factors[rank]
        whitened = whiten(blocks[rank], effects[position], roots[position])
        eliminated.append(Eliminated(position, factor, blocks[rank], whitened))
        for offset, parents in enumerate(factor.parents):
            wider = rank + 1 + offset
            blocks[wider] = _subtract(blocks[wider], whitened, offset, parents)
    return eliminated


def _eliminate_intercepts(
    block: Block, panel: Panel, hierarchy: Sequence[int], effects: Sequence[AnyEffects], roots: Sequence[AnyRoot]
) -> list[Eliminated]:
    """Factorise a hierarchy of nested intercepts, from the `block` of the narrowest alone."""
    eliminated = []
    for position, wider in zip_longest(hierarchy, hierarchy[1:]):
        factor = panel.factors[position]
        # All these factors have the same column, so S'W times a wider factor's is S'WS.
        block = block._replace(wider=(block.own,) * len(factor.parents))
        whitened = whiten(block, effects[position], roots[position])
        eliminated.append(Eliminated(position, factor, block, whitened))
        if wider is not None:
            block = _wider_intercepts(block, whitened, factor.parents[0], panel.factors[wider].levels)
    return eliminated


def _wider_intercepts(block: Block, whitened: Block, parents: Int[Array, " levels"], wider_levels: int) -> Block:
    """The block of the next wider intercepts. A wider level's is the sum of what its narrower levels leave."""
    link = whitened.wider[0]
    # The three parts lie side by side, so that one scatter sums them all.
    parts = (block.own, block.gradient[:, None], block.fixed)
    whitened_parts = (link, whitened.gradient[:, None], whitened.fixed)
    left = [part - link * whitened_part for part, whitened_part in zip(parts, whitened_parts, strict=True)]
    sums = sum_segments(compute_once(jnp.concatenate(left, axis=1)), parents, wider_levels)
    return Block(own=sums[:, :1], wider=(), fixed=sums[:, 2:], intercept=sums[:, 0], gradient=sums[:, 1])


def shift_to_mean(panel: Panel, eliminated: Sequence[Eliminated]) -> ByRow:
    """How eta would move if the eliminated factors' effects went to their conditional mean, given beta."""
    moves = Moves()
    for equations in reversed(eliminated):
        whitened = equations.whitened
        step = solve_upper(whitened.own, whitened.gradient_after(equations.factor, moves))
        moves = moves.inward(step)
    factors = [equations.factor for equations in eliminated]
    return jnp.zeros_like(panel.offset) + predict_nested(factors, moves.wider)


def row_scores(rows: GaussianRows, panel: Panel, eliminated: Sequence[Eliminated]) -> ByRow:
    """The gradient of the log-likelihood in each row's eta, averaged over the eliminated factors' effects.

    The gradient is linear in the effects, so its average is its value at their mean. By Fisher's identity its
    posterior mean, times x and summed over a subject, is that subject's score with the effects integrated out.
    """
    return jax.grad(rows.log_likelihood)(shift_to_mean(panel, eliminated))


def _subtract(block: Block, narrower: Block, offset: int, parents: Int[Array, " narrower_levels"]) -> Block:
    """Integrate a narrower, whitened factor out of the block of its wider factor number `offset`."""
    link = narrower.wider[offset]

    def explained(columns: Float[Array, "narrower columns narrower_levels"]) -> Float[Array, "effects columns levels"]:
        """link' columns, summed over the narrower levels that each wider level holds."""
        return sum_segments(sum_slices(link[:, :, None] * columns[:, None]), parents, block.own.shape[-1])

    further_links = narrower.wider[offset + 1 :]
    return block._replace(
        own=block.own - explained(link),
        wider=tuple(whole - explained(further) for whole, further in zip(block.wider, further_links, strict=True)),
        fixed=block.fixed - explained(narrower.fixed),
        gradient=block.gradient - explained(narrower.gradient[:, None])[:, 0],
    )
