"""Rows as mixtures over a first stage's draws: a known level has its own effects, and a new one those of its peers."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxqr.analysis.prediction.quantiles import UNSEEN
from jaxqr.analysis.prediction.scales import check_countable
from jaxqr.design import Rows
from jaxqr.design.scaling import Responses
from jaxqr.models.joint.distribution import KNOTS, Shape
from jaxqr.models.joint.fitting.preparation import level_weights
from jaxqr.models.joint.fitting.record import FirstStage
from jaxqr.models.joint.inference.blocks import BLOCK, block_size
from jaxqr.models.joint.mixture import Mixture
from jaxqr.support.checks import choice

DRAWS = 500
"""Every mixture has so many draws, so that its programs compile once."""
NORMAL_MISFIT = 1 / 12
"""A prior on how far the effects' law is from normal. The law of N fitted levels misses a new one by about 1 / N, and
the two are mixed by the inverse squares of those errors."""
NORMAL_POINTS = 32
"""So many points in each draw stand for that normal."""
MOST_PEERS = 2000
"""The most fitted levels that new ones borrow effects from."""
LOWEST_LOCATION = -60
WIDEST_SHAPE = 12
"""Beyond these a row's law is degenerate, and single precision would overflow."""

Effects = Sequence[np.ndarray]
"""The draws of each *entry*, (draws, effects, levels). The entries are the factors, and last the spread effects."""


class RowEffects(NamedTuple):
    """What the random effects come to in some rows. Each array is (draws, rows)."""

    shifts: np.ndarray
    """The random part a of the location."""
    spreads: np.ndarray
    """The spread effect b, which is added to the log scale."""


class Predictive:
    """The law of any rows in some draws of a first stage: by default, evenly spaced ones with their own effects."""

    def __init__(self, stage: FirstStage, positions: np.ndarray | None = None, effects: Effects | None = None) -> None:
        self.stage = stage
        self.positions = stage.spaced(DRAWS) if positions is None else positions
        self.draws: Any = stage.parameters_but_effects(self.positions)
        self._given = effects

    @cached_property
    def effects(self) -> Effects:
        """The effects of all levels. For a large table they are a large copy, which `by_row` does without."""
        return self._given or self.stage.effects_at(self.positions)

    def by_row(self, rows: Rows, block: np.ndarray, effects: Effects | None = None) -> RowEffects:
        """The effects of a block of rows. A new level has none, unless `effects` holds one more level for it."""
        shifts = np.zeros((len(self.positions), len(block)), np.float32)
        if not rows.groupings:
            return RowEffects(shifts, spreads=shifts)
        given = effects or self._given
        known = self._given or self.stage.pooled_effects

        def of_levels(entry: int, effect: int, codes: np.ndarray, column: np.ndarray) -> np.ndarray:
            """One effect of the levels with these codes, times its column. A new level's code is -1."""
            if given:
                drawn = given[entry][:, effect].take(codes, axis=-1)
                has_a_new_level = given[entry].shape[-1] > known[entry].shape[-1]
            else:
                drawn = _picked(known[entry][:, effect], self.positions, codes)
                has_a_new_level = False
            has_effects = (codes >= 0) | has_a_new_level
            return drawn * (column * has_effects).astype(np.float32)

        for at, grouping in enumerate(rows.groupings):
            columns = grouping.columns[..., block, :] @ self.stage.basis.random[at]
            for effect, column in enumerate(np.moveaxis(columns, -1, 0)):
                shifts += of_levels(at, effect, grouping.codes[block], column)
        subjects = rows.groupings[self.stage.subject_factor].codes[block]
        return RowEffects(shifts, spreads=of_levels(entry=-1, effect=0, codes=subjects, column=np.ones(1)))

    def mixture(self, rows: Rows, block: np.ndarray, unseen: str = "typical") -> Mixture:
        """The law of a block of rows. A new level is a typical one, or else anyone from the population."""
        has_new = any((each.codes[block] < 0).any() for each in rows.groupings)
        effects = None
        if choice("unseen", unseen, UNSEEN) == "population" and has_new:
            effects = self._with_population
        return self.at(rows, block, *self.by_row(rows, block, effects))

    def at(self, rows: Rows, block: np.ndarray, shifts: np.ndarray, spreads: np.ndarray) -> Mixture:
        """The law of a block of rows, given their a and b. The rows may differ by draw, along a first axis."""
        stage = self.stage
        shape = self.draws.shape
        fixed = rows.fixed[..., block, :]
        offset = stage.design.scaling.inner_offset(rows.offset[..., block])
        location = offset + _combine(self._coefficients[:, None], fixed)[:, 0] + shifts
        if not stage.design.is_measured:
            check_countable(location.mean(axis=0), rows.index[block])
            location = location.clip(LOWEST_LOCATION, -LOWEST_LOCATION)
        linear = _combine(shape.linear, stage.shaping(fixed)).astype(np.float32)
        linear[:, 0] += spreads  # The first predictor is the log scale.
        by_row = shape._replace(linear=linear.clip(-WIDEST_SHAPE, WIDEST_SHAPE))
        return Mixture(location, by_row, shape.typical, stage.centre, stage.resolution)

    def observed(self, block: np.ndarray) -> tuple[Mixture, np.ndarray, np.ndarray | None]:
        """Some of the fitted rows, with their standardised responses and their censoring."""
        design = self.stage.design
        return with_responses(self.mixture(design, block), design.responses.take(block))

    def with_newcomers(self, uniforms: Sequence[np.ndarray], random: np.random.Generator) -> Effects:
        """The effects, with each factor's new levels after the fitted ones. See `_newcomers` for its `uniforms`."""
        new: dict[int, np.ndarray] = {}
        for at, own in enumerate(uniforms):
            new |= self._newcomers(at, own, random)
        return [np.concatenate([each, new[entry]], axis=-1) for entry, each in enumerate(self.effects)]

    def _newcomers(self, at: int, uniforms: np.ndarray, random: np.random.Generator) -> dict[int, np.ndarray]:
        """The effects of one factor's new levels, by entry. `uniforms`, (draws, levels), rank their first effect.

        In each draw, a new level takes all the effects of one *candidate*. The candidates are the fitted levels, and
        some points of the normal law, which weigh the more the fewer those levels are.
        """
        stage = self.stage
        weights = level_weights(stage.design, stage.design.groupings[at])
        peers = random.permutation(len(weights))[:MOST_PEERS]
        normal_weight = weights[peers].sum() / (NORMAL_MISFIT * np.count_nonzero(weights)) ** 2
        shares = np.append(weights[peers], np.full(NORMAL_POINTS, normal_weight / NORMAL_POINTS))

        candidates = {}
        for entry in stage.entries_of(at):
            root = self.draws.roots[entry]
            normals = random.standard_normal((*root.shape[:2], NORMAL_POINTS))
            if entry == at:  # The first effect is stratified, with one point in each equally likely slice.
                normals[:, 0] = special.ndtri((np.arange(NORMAL_POINTS) + special.ndtr(normals[:, 0])) / NORMAL_POINTS)
            candidates[entry] = np.concatenate([self.effects[entry][..., peers], root @ normals], axis=-1)

        # Invert the distribution function of the candidates' first effect.
        order = np.argsort(candidates[at][:, 0], axis=1)
        reached = np.cumsum(shares[order], axis=1)
        ranks = np.stack([np.searchsorted(each, own * each[-1]) for each, own in zip(reached, uniforms, strict=True)])
        picked = np.take_along_axis(order, ranks, axis=1)[:, None]
        return {
            entry: np.take_along_axis(each, picked, axis=-1).astype(np.float32) for entry, each in candidates.items()
        }

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """The draws of the location's coefficients, on the user's columns."""
        return self.draws.coefficients @ self.stage.basis.fixed.T

    @cached_property
    def _with_population(self) -> Effects:
        """The effects with one new level of each factor, which over the draws runs evenly through its law."""
        random = np.random.default_rng(0)
        count = len(self.positions)
        evenly = [(random.permutation(count)[:, None] + 0.5) / count for _ in self.stage.design.groupings]
        return self.with_newcomers(evenly, random)


def _picked(values: np.ndarray, draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """values[draws][:, levels], in the order that copies less."""
    if len(draws) * values.shape[1] < len(values) * len(levels):
        return values[draws].take(levels, axis=1)
    return values[:, levels][draws]


def _combine(coefficients: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply `coefficients`, (draws, sets, terms), by `columns`, ([draws,] rows, terms), into (draws, sets, rows)."""
    return np.tensordot(coefficients, columns, (2, 1)) if columns.ndim == 2 else coefficients @ columns.mT


def with_responses(mixture: Mixture, responses: Responses) -> tuple[Mixture, np.ndarray, np.ndarray | None]:
    """The arguments of a program that sets some rows' laws against their responses."""
    return mixture._replace(resolution=responses.resolution), responses.y, responses.censoring


def blank_block(
    stage: FirstStage, draws: int = DRAWS, smallest: int = BLOCK
) -> tuple[Mixture, np.ndarray, np.ndarray | None]:
    """Stand-ins in the shapes of `Predictive.observed`, for a block of the fitted rows."""
    rows = block_size(len(stage.design.y), smallest)
    linear = np.zeros((draws, stage.shape.linear.shape[-2], rows), np.float32)
    shape = Shape(linear, by_size=np.zeros((draws, 2, 2)), bends=np.zeros((draws, len(KNOTS))))
    mixture = Mixture(np.zeros((draws, rows)), shape, np.zeros(draws), stage.centre, stage.resolution)
    return with_responses(mixture, stage.design.responses.take(np.zeros(rows, int)))


def is_known(rows: Rows) -> np.ndarray:
    """Which rows belong to some level that the fit saw."""
    return np.any([np.zeros(len(rows.offset), bool), *(each.codes >= 0 for each in rows.groupings)], axis=0)


def is_unknown(rows: Rows) -> np.ndarray:
    """Which rows belong to some level that the fit did not see."""
    return np.any([np.zeros(len(rows.offset), bool), *(each.codes < 0 for each in rows.groupings)], axis=0)
