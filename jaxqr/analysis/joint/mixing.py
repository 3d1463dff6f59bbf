"""Rows as mixtures over the effects: a known level's by its draws, and an unknown one's by their distribution."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from jaxqr.analysis.joint.recalibration import IDENTITY, fit_excess, fit_map
from jaxqr.analysis.prediction.quantiles import UNSEEN
from jaxqr.checks import choice
from jaxqr.design import Rows
from jaxqr.joint.distribution import Smoothed, smooth
from jaxqr.joint.grid import SHARES, SIZE
from jaxqr.joint.mixture import Mixture, below
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.preparation.panel import canonical_order
from jaxqr.runner.compiling import call

DRAWS = 233
"""A Fibonacci number, so that `lattice` covers the plane evenly."""
BLOCKS = (32, 512)
"""Rows are padded to one of these lengths, so that few shapes compile."""


def lattice(count: int) -> np.ndarray:
    """(2, count): standard normal pairs that are spread far more evenly than random ones."""
    steps = np.arange(count)
    order = np.argsort(np.argsort(steps * (5**0.5 - 1) / 2 % 1))
    normals = special.ndtri((np.stack([steps, order]) + 0.5) / count)
    return normals / (normals[0].std() or 1)


class Mixer:
    """One fit's distributions, at its estimated curves."""

    def __init__(self, posterior: JointPosterior, draws: int = DRAWS) -> None:
        self.posterior = posterior
        curves, _, self.effects = posterior.kept(draws if posterior.roots else 1)
        self.count = len(curves)
        # A draw's effects go with its own location, of which they are in part the mirror image.
        self.locations = SHARES @ (curves - posterior.mean_curves)[:, :SIZE, :-1]

    @cached_property
    def shape(self) -> Smoothed:
        posterior, design = self.posterior, self.posterior.design
        centre = np.average(design.fixed, axis=0, weights=design.weights * (design.counts > 0) + 1e-300)
        return call(
            smooth, posterior.mean_curves[:SIZE], np.append(centre @ posterior.basis.fixed, 0), design.weights.sum()
        )

    def known_parts(self, rows: Rows, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws of a and of b, (draws, rows), from the levels that the fit saw."""
        posterior, shifts = self.posterior, np.zeros((self.count, len(block)))
        if not rows.groupings:
            return shifts, shifts
        for grouping, transform, draws in zip(rows.groupings, posterior.basis.random, self.effects, strict=False):
            codes = grouping.codes[block]
            shifts += np.einsum(
                "den,ne->dn", draws[..., codes], grouping.columns[block] @ transform * (codes >= 0)[:, None]
            )
        shifts += self.locations @ (rows.fixed[block] @ posterior.basis.fixed * is_known(rows)[block, None]).T
        codes = rows.groupings[posterior.subject_factor].codes[block]
        return shifts, self.effects[-1][:, 0, codes] * (codes >= 0)

    def unknown_columns(self, rows: Rows, block: np.ndarray) -> list[np.ndarray]:
        """For each entry of the roots, the rows' columns (rows, effects), zero where the level is known."""
        pairs = zip(rows.groupings, self.posterior.basis.random, strict=True)
        columns = [each.columns[block] @ transform * (each.codes[block, None] < 0) for each, transform in pairs]
        return columns and [*columns, 1.0 * (rows.groupings[self.posterior.subject_factor].codes[block, None] < 0)]

    def unknown_sds(self, rows: Rows, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the parts of a and of b that come from levels which the fit never saw."""
        pairs = zip(self.unknown_columns(rows, block), self.posterior.mean_roots, strict=True)
        *variances, last = [np.sum((columns @ root) ** 2, axis=1) for columns, root in pairs] or [np.zeros(len(block))]
        return np.sqrt(sum(variances, 0 * last)), np.sqrt(last)

    def mixture(self, rows: Rows, block: np.ndarray, unseen: str) -> Mixture:
        shifts, log_spreads = self.known_parts(rows, block)
        if choice("unseen", unseen, UNSEEN) == "population":
            first, second = (
                np.outer(*pair) for pair in zip(lattice(self.count), self.unknown_sds(rows, block), strict=True)
            )
            shifts, log_spreads = shifts + first, log_spreads + second
        return self.at(rows, block, shifts, log_spreads)

    def at(self, rows: Rows, block: np.ndarray, shifts: np.ndarray, log_spreads: np.ndarray) -> Mixture:
        """The mixture over the given values of a and b."""
        mixture = self._inflated(self._by_curves(rows, block, shifts, log_spreads), rows, block)
        return mixture._replace(recalibration=self.recalibration)

    @cached_property
    def recalibration(self) -> Any:
        """See `jaxqr.analysis.joint.recalibration`."""
        design, chosen = self.posterior.design, self._sample
        lower, upper = (self._chances(design.counts + step, inflated=True) for step in (0, 1))
        return fit_map(lower.ravel(), upper.ravel(), np.tile(design.weights[chosen], len(lower)) / len(lower))

    @cached_property
    def _excess_coefficients(self) -> np.ndarray:
        """Of the log odds of an excess zero."""
        design, chosen = self.posterior.design, self._sample
        ordinary = self._chances(np.ones(len(design.counts)), inflated=False).mean(axis=0)
        columns = design.fixed[chosen] @ self.posterior.basis.fixed
        return fit_excess(
            columns, design.counts[chosen] == 0, ordinary, design.weights[chosen], self.posterior.excess_zeros
        )

    @cached_property
    def _sample(self) -> np.ndarray:
        """Up to 4,096 of the fitted rows. That order is as good as random, and the same however the table is sorted."""
        return canonical_order(self.posterior.design)[:4096]

    def _chances(self, counts: np.ndarray, *, inflated: bool) -> np.ndarray:
        """P(Y < counts) for those rows at a few of their draws, before recalibration."""
        design, few, parts = self.posterior.design, np.s_[:: -(-self.count // 24)], []
        for block in padded_blocks(self._sample):
            mixture = self._by_curves(design, block, *self.known_parts(design, block))
            mixture = self._inflated(mixture, design, block) if inflated else mixture
            parts.append(call(below, mixture, counts[block])[few])
        return np.hstack(parts)[:, : len(self._sample)]

    def _by_curves(self, rows: Rows, block: np.ndarray, shifts: np.ndarray, log_spreads: np.ndarray) -> Mixture:
        (curves, least_gaps), ones = self.shape, np.ones(len(block))
        linear = rows.offset[block] + curves[:, :-1] @ (rows.fixed[block] @ self.posterior.basis.fixed).T
        by_row = [linear, np.outer(curves[:, -1], ones), np.outer(least_gaps, ones)]
        parts: list[Any] = [*by_row, shifts, log_spreads, 0 * ones, IDENTITY]
        return Mixture(*parts)

    def _inflated(self, mixture: Mixture, rows: Rows, block: np.ndarray) -> Mixture:
        if not self.posterior.excess_zeros:
            return mixture
        log_odds = rows.fixed[block] @ self.posterior.basis.fixed @ self._excess_coefficients
        return mixture._replace(excess_zeros=special.expit(np.minimum(log_odds, 20)))


def is_known(rows: Rows) -> np.ndarray:
    """Which rows belong to some level that the fit saw."""
    return np.any([each.codes >= 0 for each in rows.groupings] or [np.zeros(len(rows.offset), bool)], axis=0)


def is_unknown(rows: Rows) -> np.ndarray:
    """Which rows belong to some level that it did not."""
    return np.any([each.codes < 0 for each in rows.groupings] or [np.zeros(len(rows.offset), bool)], axis=0)


def padded_blocks(chosen: np.ndarray, sizes: tuple[int, int] = BLOCKS) -> Iterator[np.ndarray]:
    """The chosen positions in blocks. The last repeats some, so write each block's results by its positions."""
    size = sizes[len(chosen) > sizes[0]]
    return (np.resize(chosen[first : first + size], size) for first in range(0, len(chosen), size))
