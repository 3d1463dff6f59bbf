"""Integrate a hierarchy's random effects out of the mixed-model equations, and solve for them again.

With G the effects' prior covariance and d the rows' gradient, the steps to the joint conditional mean solve

    [ S'WS + G^-1   S'WX ] [ alpha step ]   [ S'd - G^-1 alpha ]
    [ X'WS          X'WX ] [ beta step  ] = [ X'd              ].

A level's effects meet only those of the levels that hold it, and beta. Eliminating the factors from the narrowest to
the widest is therefore a block Cholesky factorisation that creates no new entries, and time and memory are linear in
the levels. What is left for beta is the Schur complement.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxqr.linalg.triangular import cholesky, invert_lower, multiply, solve_lower, solve_upper
from jaxqr.linalg.xla import compute_once, sum_segments, sum_slices
from jaxqr.panel.axes import ByRow, ByTerm, Effects, Root
from jaxqr.panel.columns import MOST_TERMS_MULTIPLIED, Columns
from jaxqr.panel.dummies import Dummies
from jaxqr.panel.factor import Factor, are_nested_intercepts, predict_nested
from jaxqr.panel.gaussian_rows import GaussianRows
from jaxqr.panel.tiled import Panel, SplitCoefficients


class Moves(NamedTuple):
    """The steps that have been taken since the elimination, as we solve from beta inward."""

    fixed: SplitCoefficients | None = None
    wider: tuple[Effects, ...] = ()
    """Of each factor wider than the one in hand, the nearest first."""

    def inward(self, step: Effects) -> "Moves":
        """For the next narrower factor, once the one in hand has taken `step`."""
        return Moves(self.fixed, (step, *self.wider))


class Block(NamedTuple):
    """One factor's rows of the equations, level by level."""

    own: Float[Array, "effects effects levels"]
    """S'WS."""
    wider: tuple[Float[Array, "effects wider_effects levels"], ...]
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
            gradient -= 0 if moves.fixed.intercepts is None else self.intercept * moves.fixed.intercepts
        for precision, parents, step in zip(self.wider, factor.parents, moves.wider, strict=True):
            gradient -= multiply(precision, step[:, parents])
        return gradient


class Eliminated(NamedTuple):
    """A factor's equations, with the narrower factors integrated out."""

    position: int
    """In `Panel.factors`."""
    factor: Factor
    likelihood: Block
    """Without the factor's own prior."""
    whitened: Block
    """With it. `own` is the Cholesky factor C of S'WS + G^-1, and all else has been multiplied by C^-1."""


class FixedSystem(NamedTuple):
    """The curvature of a log-likelihood in beta, and its gradient at the current beta."""

    precision: Float[Array, "terms terms"]
    gradient: ByTerm


def eliminate(
    rows: GaussianRows, panel: Panel, hierarchy: Sequence[int], effects: Sequence[Effects], roots: Sequence[Root]
) -> list[Eliminated]:
    """Factorise one hierarchy, narrowest factor first. `effects` and `roots` are those of all the panel's factors."""
    factors = [panel.factors[position] for position in hierarchy]
    if are_nested_intercepts(factors):
        return _eliminate_intercepts(_assemble(rows, panel, factors[0], ()), panel, hierarchy, effects, roots)
    blocks = [_assemble(rows, panel, factor, factors[step + 1 :]) for step, factor in enumerate(factors)]
    eliminated = []
    for step, (position, factor) in enumerate(zip(hierarchy, factors, strict=True)):
        whitened = whiten(blocks[step], effects[position], roots[position])
        eliminated.append(Eliminated(position, factor, blocks[step], whitened))
        for offset, parents in enumerate(factor.parents):
            blocks[step + 1 + offset] = _subtract(blocks[step + 1 + offset], whitened, offset, parents)
    return eliminated


def _eliminate_intercepts(
    block: Block, panel: Panel, hierarchy: Sequence[int], effects: Sequence[Effects], roots: Sequence[Root]
) -> list[Eliminated]:
    """Nested intercepts all have one column. So a wider level's block is the sum of what its narrower levels leave."""
    eliminated = []
    for position, wider in zip_longest(hierarchy, hierarchy[1:]):
        factor = panel.factors[position]
        block = block._replace(wider=(block.own,) * len(factor.parents))
        whitened = whiten(block, effects[position], roots[position])
        eliminated.append(Eliminated(position, factor, block, whitened))
        if wider is not None:
            parts = zip(
                (block.own, block.gradient[:, None], block.fixed),
                (whitened.wider[0], whitened.gradient[:, None], whitened.fixed),
                strict=True,
            )
            left = jnp.concatenate([whole - whitened.wider[0] * explained for whole, explained in parts], axis=1)
            sums = sum_segments(compute_once(left), factor.parents[0], panel.factors[wider].levels)
            block = Block(sums[:, :1], (), sums[:, 2:], sums[:, 0], sums[:, 1])
    return eliminated


def fixed_system(rows: GaussianRows, panel: Panel, eliminated: Sequence[Eliminated]) -> FixedSystem:
    """beta's likelihood with those factors integrated out: X'WX - X'WS (S'WS + G^-1)^-1 S'WX, and X'd likewise."""
    precision, gradient = panel.within.gram(rows.precision), panel.within.project(rows.gradient)
    system, blocks = FixedSystem(precision, gradient), [each.whitened for each in eliminated]
    pairs = panel.dummies.pairs if panel.dummies and eliminated else None
    if panel.dummies is not None and pairs is None:
        system = _with_indicators(system, panel.dummies, rows, panel.within.values * rows.precision)
    for block in blocks:
        system = FixedSystem(
            system.precision - jnp.einsum("lkn,ljn->kj", block.fixed, block.fixed, precision="highest"),
            system.gradient - jnp.einsum("lkn,ln->k", block.fixed, block.gradient, precision="highest"),
        )
    if panel.dummies is not None and pairs is not None:
        # The indicators are not in the block, so their complement is taken row by row, with u = C^-1 w.
        by_row, (block,) = panel.factors[0].by_row, blocks
        whitened = compute_once(rows.precision * by_row(1 / block.own[0])[0])
        net = GaussianRows(rows.precision - whitened**2, rows.gradient - whitened * by_row(block.gradient)[0])
        links = panel.within.values * rows.precision - whitened * by_row(block.fixed[0])
        system = _with_indicators(system, panel.dummies, net, links, panel.dummies.within_subjects(whitened, pairs))
    if panel.between is not None:
        likelihood = eliminated[0].likelihood if eliminated else _assemble(rows, panel, panel.factors[0], ())
        system = _with_between(system, panel.between, likelihood, blocks)
    elif panel.dummies is not None:
        system = _on_dummies(system, panel.dummies)
    else:
        return system
    back = np.argsort(panel.order)
    return FixedSystem(system.precision[np.ix_(back, back)], system.gradient[back])


def fixed_moves(rows: GaussianRows, panel: Panel, eliminated: Sequence[Eliminated], step: ByTerm) -> Moves:
    """beta's step, as the blocks take it. Indicators that they lack act through their mean in each subject."""
    split, count = panel.split(step), len(panel.within.values)
    if panel.dummies is None or panel.dummies.pairs is None or not eliminated:
        return Moves(split)
    (sums,) = panel.factors[0].total(rows.precision * panel.dummies.combine(split.within[count:]))
    own = eliminated[0].likelihood.own[0, 0]
    return Moves(SplitCoefficients(split.within[:count], sums / jnp.where(own > 0, own, 1)))


def _with_indicators(
    system: FixedSystem,
    dummies: Dummies,
    rows: GaussianRows,
    weighted: Float[Array, "within depth tiles"],
    explained: Float[Array, "indicators indicators"] | int = 0,
) -> FixedSystem:
    """Append the indicators. `weighted` is WX, and `explained` comes off their own part."""
    links = dummies.project(weighted)
    precision = jnp.block([[system.precision, links], [links.T, dummies.gram(rows.precision) - explained]])
    return FixedSystem(precision, jnp.concatenate([system.gradient, dummies.project(rows.gradient)]))


def _on_dummies(system: FixedSystem, dummies: Dummies) -> FixedSystem:
    """From a system that ends in the indicators."""

    def convert(sums: Float[Array, "... columns"]) -> Float[Array, "... terms"]:
        count = sums.shape[-1] - dummies.indicators
        return jnp.concatenate([sums[..., :count], dummies.on_dummies(sums[..., count:])], axis=-1)

    return FixedSystem(convert(convert(system.precision).T), convert(system.gradient))


def _with_between(system: FixedSystem, between: Columns, likelihood: Block, whitened: Sequence[Block]) -> FixedSystem:
    """Append the `between` columns, each of which is a column of ones times a value for each subject.

    So take the Schur complement for the ones, subject by subject: `own` is their entry with themselves, and `rest` with
    the `within` columns and the gradient. Then weigh by the subjects' values, and sum.
    """
    own, rest = likelihood.intercept[0], jnp.concatenate([likelihood.fixed[0], likelihood.gradient[:1]])
    for block in whitened:
        own -= sum_slices(block.intercept**2)
        rest -= sum_slices(block.intercept[:, None] * jnp.concatenate([block.fixed, block.gradient[:, None]], axis=1))
    links = between.project(rest)
    precision = jnp.block([[system.precision, links[:-1]], [links[:-1].T, between.gram(own)]])
    return FixedSystem(precision, jnp.concatenate([system.gradient, links[-1]]))


def shift_to_mean(panel: Panel, eliminated: Sequence[Eliminated]) -> ByRow:
    """How eta would move if those factors' effects went to their conditional mean, given beta."""
    moves = Moves()
    for _, factor, _, whitened in reversed(eliminated):
        moves = moves.inward(solve_upper(whitened.own, whitened.gradient_after(factor, moves)))
    return jnp.zeros_like(panel.offset) + predict_nested([each.factor for each in eliminated], moves.wider)


def row_scores(rows: GaussianRows, panel: Panel, eliminated: Sequence[Eliminated]) -> ByRow:
    """The gradient of the log-likelihood in each row's eta, averaged over those factors' effects.

    The gradient is linear in the effects, so its average is its value at their mean. By Fisher's identity its
    posterior mean, times x and summed over a subject, is that subject's score with the effects integrated out.
    """
    return jax.grad(rows.log_likelihood)(shift_to_mean(panel, eliminated))


def _times_step(fixed: Float[Array, "effects within levels"], step: Float[Array, " within"]) -> Effects:
    if 0 < len(step) <= MOST_TERMS_MULTIPLIED:
        return sum_slices(fixed * step[:, None], axis=1)
    return jnp.einsum("lkn,k->ln", fixed, step, precision="highest")


def _assemble(rows: GaussianRows, panel: Panel, factor: Factor, wider: Sequence[Factor]) -> Block:
    """Sum the rows into a factor's block of the likelihood."""

    def cross(columns: Float[Array, "columns depth tiles"]) -> Float[Array, "effects columns levels"]:
        return factor.total(rows.precision, columns)

    wider_blocks = tuple(cross(other.columns) for other in wider)
    sums = cross(factor.columns), wider_blocks, cross(panel.within.values), factor.total(rows.gradient)
    own, wider_blocks, fixed, gradient = compute_once(sums)
    if panel.dummies is not None and panel.dummies.pairs is None:
        codes = factor.by_row(jnp.arange(factor.levels, dtype=jnp.int32)[None])[0]
        by_level = panel.dummies.by_level(rows.precision * factor.columns, codes, factor.levels)
        fixed = jnp.concatenate([fixed, by_level], axis=1)
    return Block(own, wider_blocks, fixed, own[:, 0], gradient)


def whiten(block: Block, effects: Effects, covariance_root: Root) -> Block:
    """Add the effects' prior, factorise, and solve forward. See `Eliminated.whitened`."""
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


def _subtract(block: Block, narrower: Block, offset: int, parents: Int[Array, " narrower_levels"]) -> Block:
    """Integrate a narrower, whitened factor out of the block of its wider factor number `offset`."""
    link = narrower.wider[offset]

    def explained(columns: Float[Array, "narrower columns narrower_levels"]) -> Float[Array, "effects columns levels"]:
        """link' columns, summed over the narrower levels that each wider level holds."""
        return sum_segments(sum_slices(link[:, :, None] * columns[:, None]), parents, block.own.shape[-1])

    return block._replace(
        own=block.own - explained(link),
        wider=tuple(a - explained(b) for a, b in zip(block.wider, narrower.wider[offset + 1 :], strict=True)),
        fixed=block.fixed - explained(narrower.fixed),
        gradient=block.gradient - explained(narrower.gradient[:, None])[:, 0],
    )
