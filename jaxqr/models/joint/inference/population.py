"""A joint fit's part in an arm's distribution. See `jaxqr.analysis.population.arms`."""

from collections.abc import Sequence
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.population.arms import ModelPart
from jaxqr.design import Rows
from jaxqr.design.scaling import FARTHEST
from jaxqr.models.joint.inference.blocks import block_size
from jaxqr.models.joint.inference.predictive import DRAWS, Predictive
from jaxqr.models.joint.inference.propagation import Propagation
from jaxqr.models.joint.mixture import Mixture, weighted_chances
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads

VALUES_AT_ONCE = 4
"""The values that one call takes. Their number is padded to a multiple of it, so that one program serves."""
NUDGE = 0.02
"""The step of a finite difference in the location, as a share of the typical row's scale."""


class Chances(NamedTuple):
    """Some rows' chances of being at most some values, which are each array's last axis."""

    by_row: np.ndarray
    """Each row's mean over the draws."""
    by_draw: np.ndarray
    """Each draw's weighted sum over the rows."""


class JointArm:
    """The joint model's `ArmModel`. There is one of the `propagations` for each way of clustering."""

    def __init__(
        self,
        predictive: Predictive,
        propagations: Sequence[Propagation],
        rows: Rows,
        of_standard: np.ndarray,
        of_unseen: np.ndarray,
    ) -> None:
        """F weighs each row's m by `of_standard`, and its chance given its subject's rows by `of_unseen`."""
        self.predictive = predictive
        self.propagations = propagations
        self.rows = rows
        self.of_standard = of_standard
        self.of_unseen = of_unseen

    def heights(self, values: np.ndarray) -> np.ndarray:
        standard, unseen = self._both(values)
        return self.of_standard @ standard.by_row + self.of_unseen @ unseen.by_row

    def part(self, values: np.ndarray) -> ModelPart:
        """The draws show how F moves with the first stage. Its slopes in the location take most noise out of that."""
        stage = self.predictive.stage
        rows = self.rows
        nudge = NUDGE * np.exp(self.predictive.draws.shape.typical.mean())
        standard, unseen = self._both(values)
        standard_moved, unseen_moved = self._both(values, nudge)
        standard_slopes = self.of_standard[:, None] * (standard_moved.by_row - standard.by_row) / nudge
        unseen_slopes = self.of_unseen[:, None] * (unseen_moved.by_row - unseen.by_row) / nudge
        in_coefficients = (rows.fixed @ stage.basis.fixed).T @ (standard_slopes + unseen_slopes)

        # Only the unseen rows' chances depend on their subjects' own effects.
        roots = self.propagations[0].working.roots
        by_effect = [np.zeros((0, len(values)))]
        for at, grouping in enumerate(rows.groupings):
            columns = grouping.columns @ stage.basis.random[at] @ roots[at]
            by_effect += [membership(grouping, column) @ unseen_slopes for column in columns.T]
        in_effects = np.vstack(by_effect)

        draws = standard.by_draw + unseen.by_draw
        positions = self.predictive.positions
        return ModelPart(
            standard=standard.by_row,
            unseen=unseen.by_row,
            errors=[each.errors(in_effects, in_coefficients, draws, positions) for each in self.propagations],
        )

    def _both(self, values: np.ndarray, nudge: float = 0.0) -> tuple[Chances, Chances]:
        """The chances m of every row, and those of the unseen rows, with each location raised by the `nudge`."""
        everyone = np.arange(len(self.of_standard))
        standard = self._chances(values, everyone, self.of_standard, nudge, is_anyone=True)
        unseen = self._chances(values, np.flatnonzero(self.of_unseen), self.of_unseen, nudge, is_anyone=False)
        return standard, unseen

    def _chances(
        self, values: np.ndarray, chosen: np.ndarray, weights: np.ndarray, nudge: float, *, is_anyone: bool
    ) -> Chances:
        """The chosen rows' chances, with the effects of anyone or with their subjects' own. Other rows get zero."""
        design = self.predictive.stage.design
        rows = self.rows
        size = self._block_size
        limits = design.limits_of(rows)
        if limits is None:
            limits = np.outer([-np.inf, np.inf], np.ones(len(weights)))
        lower, upper = limits
        padded = np.resize(values, ceil(len(values) / VALUES_AT_ONCE) * VALUES_AT_ONCE)[:, None]
        by_row = np.zeros((len(weights), len(values)))

        def of_block(first: int) -> np.ndarray:
            block = np.resize(chosen[first : first + size], size)
            is_real = np.arange(size) < len(chosen) - first
            mixture = self._of_anyone(block) if is_anyone else self.predictive.mixture(rows, block)
            mixture = mixture._replace(location=mixture.location + nudge)
            y = design.scaling.standardise(np.broadcast_to(padded, (len(padded), size)), rows.offset[block])
            if design.is_measured:
                y = y.clip(-FARTHEST, FARTHEST)
            # Outside a row's bounds, its chance is zero or one in every draw.
            is_inside = (lower[block] <= padded) & (padded < upper[block])
            is_above = padded >= upper[block]
            means, sums = _weighted_chances(mixture, y, weights[block] * is_inside * is_real)
            by_row[block] = np.where(is_inside, means, is_above)[: len(values)].T
            return sums[: len(values)].T

        by_block = in_threads(of_block, range(0, len(chosen), size))
        return Chances(by_row, sum(by_block, np.zeros((DRAWS, len(values)))))

    @cached_property
    def _block_size(self) -> int:
        return block_size(len(self.rows.offset))

    def _of_anyone(self, block: np.ndarray) -> Mixture:
        """The rows' laws if, over the draws, each row's effects run evenly through their normal law."""
        stage = self.predictive.stage
        shifts = np.zeros((DRAWS, self._block_size))
        if not self.rows.groupings:
            return self.predictive.at(self.rows, block, shifts, shifts)
        *of_factors, spreads = self._new_effects
        for grouping, transform, effects in zip(self.rows.groupings, stage.basis.random, of_factors, strict=True):
            shifts += np.sum(effects * (grouping.columns[block] @ transform).T, axis=1)
        return self.predictive.at(self.rows, block, shifts, spreads[:, 0])

    @cached_property
    def _new_effects(self) -> list[np.ndarray]:
        """Normal effects for each root, (draws, effects, a block's rows). All arms share the random numbers."""
        random = np.random.default_rng(0)
        evenly = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)[:, None, None]
        effects = []
        for root in self.predictive.draws.roots:
            normals = np.broadcast_to(evenly, (DRAWS, root.shape[-1], self._block_size))
            effects.append(root @ random.permuted(normals, axis=0))
        return effects


def _weighted_chances(mixture: Mixture, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Call `weighted_chances` on a few values at a time."""
    means = []
    sums = []
    for first in range(0, len(values), VALUES_AT_ONCE):
        some = slice(first, first + VALUES_AT_ONCE)
        own_means, own_sums = call_fused(weighted_chances, mixture, values[some], weights[some])
        means.append(own_means)
        sums.append(own_sums)
    return np.vstack(means), np.vstack(sums)
