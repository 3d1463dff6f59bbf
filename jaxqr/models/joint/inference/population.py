"""A joint fit's part in an arm's distribution. See `jaxqr.analysis.population.arms`."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.population.arms import ModelPart
from jaxqr.design import Rows
from jaxqr.design.scaling import FARTHEST
from jaxqr.models.joint.inference.blocks import block_size
from jaxqr.models.joint.inference.predictive import DRAWS, Predictive
from jaxqr.models.joint.inference.sandwich import JointSandwich
from jaxqr.models.joint.mixture import Mixture, weighted_chances
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads

VALUES_AT_ONCE = 4
NUDGE = 0.02
"""Of a difference in the location, in the typical row's scale."""


class Chances(NamedTuple):
    """Of being at most some values, which are the last axis."""

    by_row: np.ndarray
    """Means over the draws."""
    by_draw: np.ndarray
    """Weighted sums over the rows."""


class JointArm:
    """An `ArmModel`. The `sandwiches` need working models, even if the fit has no latents."""

    def __init__(
        self,
        predictive: Predictive,
        sandwiches: Sequence[JointSandwich],
        rows: Rows,
        of_standard: np.ndarray,
        of_unseen: np.ndarray,
    ) -> None:
        """F weighs each row's m by `of_standard`, and its chance given its subject's rows by `of_unseen`."""
        self.predictive = predictive
        self.sandwiches = sandwiches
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

        working = self.sandwiches[0].working
        assert working is not None
        in_effects = [np.zeros((0, len(values)))]
        for grouping, transform, root in zip(rows.groupings, stage.basis.random, working.roots, strict=False):
            loaded = grouping.columns @ transform @ root
            in_effects += [membership(grouping, column) @ unseen_slopes for column in loaded.T]

        draws = standard.by_draw + unseen.by_draw
        errors = [
            each.through_effects(np.vstack(in_effects), draws, in_coefficients, self.predictive.positions)
            for each in self.sandwiches
        ]
        return ModelPart(standard.by_row, unseen.by_row, errors)

    def _both(self, values: np.ndarray, nudge: float = 0.0) -> tuple[Chances, Chances]:
        everyone = np.arange(len(self.of_standard))
        standard = self._chances(values, everyone, self.of_standard, nudge, is_anyone=True)
        unseen = self._chances(values, np.flatnonzero(self.of_unseen), self.of_unseen, nudge, is_anyone=False)
        return standard, unseen

    def _chances(
        self, values: np.ndarray, chosen: np.ndarray, weights: np.ndarray, nudge: float, *, is_anyone: bool
    ) -> Chances:
        """Of the chosen rows, with the effects of anyone or with their subjects' own. Other rows get zero."""
        design = self.predictive.stage.design
        rows = self.rows
        limits = design.limits_of(rows)
        lower, upper = np.outer([-np.inf, np.inf], np.ones(len(weights))) if limits is None else limits
        by_row = np.zeros((len(weights), len(values)))
        padded = np.resize(values, -(-len(values) // VALUES_AT_ONCE) * VALUES_AT_ONCE)[:, None]

        def of_block(first: int) -> np.ndarray:
            block = np.resize(chosen[first : first + self._block_size], self._block_size)
            mixture = self._of_anyone(block) if is_anyone else self.predictive.mixture(rows, block)
            mixture = mixture._replace(location=mixture.location + nudge)
            y = design.scaling.standardise(np.broadcast_to(padded, (len(padded), self._block_size)), rows.offset[block])
            y = y.clip(-FARTHEST, FARTHEST) if design.is_measured else y
            is_open = (lower[block] <= padded) & (padded < upper[block])
            own = weights[block] * is_open * (np.arange(self._block_size) < len(chosen) - first)
            parts = zip(*(each.reshape(-1, VALUES_AT_ONCE, self._block_size) for each in (y, own)), strict=True)
            means, sums = map(
                np.vstack, zip(*(call_fused(weighted_chances, mixture, *each) for each in parts), strict=True)
            )
            by_row[block] = np.where(is_open, means, padded >= upper[block])[: len(values)].T
            return sums[: len(values)].T

        by_block = in_threads(of_block, range(0, len(chosen), self._block_size))
        return Chances(by_row, sum(by_block, np.zeros((DRAWS, len(values)))))

    @cached_property
    def _block_size(self) -> int:
        return block_size(len(self.rows.offset))

    def _of_anyone(self, block: np.ndarray) -> Mixture:
        """Over the draws, each row's effects run evenly through the normal law that the model gives them."""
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
        """For each root, (draws, effects, a block's rows). All arms share the random numbers."""
        random = np.random.default_rng(0)
        evenly = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)[:, None, None]
        return [
            root @ random.permuted(np.broadcast_to(evenly, (DRAWS, root.shape[-1], self._block_size)), axis=0)
            for root in self.predictive.draws.roots
        ]
