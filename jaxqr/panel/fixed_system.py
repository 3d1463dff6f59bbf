"""beta's equations once a hierarchy's effects are eliminated: the Schur complement of `jaxqr.panel.elimination`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqr.linalg.xla import compute_once, sum_slices
from jaxqr.panel.axes import ByTerm
from jaxqr.panel.blocks import Block, Moves, assemble
from jaxqr.panel.columns import Columns
from jaxqr.panel.dummies import Dummies
from jaxqr.panel.elimination import Eliminated
from jaxqr.panel.gaussian_rows import GaussianRows
from jaxqr.panel.tiled import Panel, SplitCoefficients


class FixedSystem(NamedTuple):
    """The curvature of a log-likelihood in beta, and its gradient at the current beta."""

    precision: Float[Array, "terms terms"]
    gradient: ByTerm


def fixed_system(rows: GaussianRows, panel: Panel, eliminated: Sequence[Eliminated]) -> FixedSystem:
    """beta's likelihood with the eliminated factors integrated out.

    Its precision is X'WX - X'WS (S'WS + Sigma^-1)^-1 S'WX, and its gradient comes from X'd likewise. The system is
    built for the `within` columns, and any dummies or `between` columns are appended.
    """
    system = FixedSystem(panel.within.gram(rows.precision), panel.within.project(rows.gradient))
    blocks = [each.whitened for each in eliminated]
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
        by_row = panel.factors[0].by_row
        (block,) = blocks
        whitened = compute_once(rows.precision * by_row(1 / block.own[0])[0])
        net = GaussianRows(rows.precision - whitened**2, rows.gradient - whitened * by_row(block.gradient)[0])
        links = panel.within.values * rows.precision - whitened * by_row(block.fixed[0])
        explained = panel.dummies.within_subjects(whitened, pairs)
        system = _with_indicators(system, panel.dummies, net, links, explained)
    if panel.between is not None:
        likelihood = eliminated[0].likelihood if eliminated else assemble(rows, panel, panel.factors[0], ())
        system = _with_between(system, panel.between, likelihood, blocks)
    elif panel.dummies is not None:
        system = _on_dummies(system, panel.dummies)
    else:
        return system
    back = np.argsort(panel.order)  # To the caller's order of the columns.
    return FixedSystem(system.precision[np.ix_(back, back)], system.gradient[back])


def fixed_moves(rows: GaussianRows, panel: Panel, eliminated: Sequence[Eliminated], step: ByTerm) -> Moves:
    """beta's step, as the blocks take it. Indicators that they lack act through their mean in each subject."""
    split = panel.split(step)
    count = len(panel.within.values)
    if panel.dummies is None or panel.dummies.pairs is None or not eliminated:
        return Moves(split)
    change_in_eta = panel.dummies.combine(split.within[count:])
    (sums,) = panel.factors[0].total(rows.precision * change_in_eta)
    precisions = eliminated[0].likelihood.own[0, 0]
    return Moves(SplitCoefficients(split.within[:count], intercepts=sums / jnp.where(precisions > 0, precisions, 1)))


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
    """Turn a system whose last columns are the indicators into one whose last columns are the dummies."""

    def convert(sums: Float[Array, "... columns"]) -> Float[Array, "... terms"]:
        count = sums.shape[-1] - dummies.indicators
        return jnp.concatenate([sums[..., :count], dummies.on_dummies(sums[..., count:])], axis=-1)

    return FixedSystem(convert(convert(system.precision).T), convert(system.gradient))


def _with_between(system: FixedSystem, between: Columns, likelihood: Block, whitened: Sequence[Block]) -> FixedSystem:
    """Append the `between` columns, each of which is a column of ones times a value for each subject.

    So take the Schur complement for the ones, subject by subject: `own` is their entry with themselves, and `rest` with
    the `within` columns and the gradient. Then weigh by the subjects' values, and sum.
    """
    own = likelihood.intercept[0]
    rest = jnp.concatenate([likelihood.fixed[0], likelihood.gradient[:1]])
    for block in whitened:
        own -= sum_slices(block.intercept**2)
        rest -= sum_slices(block.intercept[:, None] * jnp.concatenate([block.fixed, block.gradient[:, None]], axis=1))
    links = between.project(rest)
    precision = jnp.block([[system.precision, links[:-1]], [links[:-1].T, between.gram(own)]])
    return FixedSystem(precision, jnp.concatenate([system.gradient, links[-1]]))
