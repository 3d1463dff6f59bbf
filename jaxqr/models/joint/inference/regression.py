"""The second stage's programs, on a first stage's record. Rows and terms are padded, so that few of them compile."""

from collections.abc import Sequence
from math import prod
from typing import Any

import jax
import numpy as np

from jaxqr.linalg.xla import on_accelerator
from jaxqr.models.joint.curves import Solution, solve_quantile, sum_scores
from jaxqr.models.joint.fitting.record import FirstStage
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.predictive import Predictive, with_responses
from jaxqr.models.joint.mixture import drawn_beyond
from jaxqr.models.joint.rows import Imputed, Regression, cells_to_regress
from jaxqr.panel.tiling import padded_size
from jaxqr.preparation.panel import canonical_order
from jaxqr.preparation.terms import count_spare, term_widths
from jaxqr.runner.calls import ForEach, call_fused
from jaxqr.runner.devices import device_memory
from jaxqr.runner.threads import in_threads

MOST_VALUES = 2**23
HELD_VALUES = 2**25
"""Draws times rows that a thread holds at once, and that all threads do."""
BYTES_A_VALUE = 48
"""A search holds a dozen such arrays. An accelerator gives them a quarter of its memory."""
SOLVED_DRAWS = (250, 125, 50, 25, 20)
"""The search may take any of these. A Newton step on all draws follows it."""
ENOUGH_VALUES = 10**6
DRAWS_A_PARAMETER = 1.5
"""Draws times rows that bring the search near enough; and draws for the regression on each shape parameter."""


class Regressions:
    """Of all rows or, with `most_rows`, of a random choice of them."""

    def __init__(self, stage: FirstStage, most_rows: int | None = None) -> None:
        design = stage.design
        self.stage = stage
        self.chosen = canonical_order(stage.design)[:most_rows]
        order = self.order = np.resize(self.chosen, padded_size(len(self.chosen)))
        self.count = _count_draws(len(order), sum(each[0, 0].size for each in stage.shape))
        """How many draws a program takes."""
        at_once = _quantiles_at_once(self.count * len(order))
        self._solve = ForEach(solve_quantile, varying=1, at_once=at_once)
        self._sum_scores = ForEach(sum_scores, varying=2, at_once=at_once)
        self.spare = count_spare(term_widths(design, intercept_first=True))
        fixed = design.fixed[order] @ stage.basis.fixed
        is_real = np.arange(len(order)) < len(self.chosen)
        columns = (self._padded(each).T for each in (fixed, stage.shaping(design.fixed[order])))
        offset = design.scaling.inner_offset(design.offset)
        y, widths = cells_to_regress(*design.responses)
        self.responses = design.responses._replace(y=y, resolution=widths).take(order)
        arrays = self.responses.y, offset[order], design.weights[order] * is_real, *columns
        precision = self._padded(stage.model.coefficient_precision(np.arange(len(design.terms)) > 0), 1)
        smooths = self._padded(stage.leaning) if stage.leaning.any() else None
        self.rows = Regression._make(
            [
                *(np.ascontiguousarray(each, np.float32) for each in arrays),
                stage.centre,
                precision,
                self.responses.resolution,
                smooths,
            ]
        )
        self.curve = np.append(np.arange(len(design.terms)), len(precision))
        """Where a curve lies in a padded one."""

    def solve(self, quantiles: Sequence[float]) -> tuple[Any, np.ndarray]:
        """The solutions on evenly spaced draws, with the quantiles as a first axis, and whether each search settled."""
        draws = self._imputed(self.stage.spaced(self.count))
        curve = self.curve
        solved, settled = self._solve(np.array(quantiles), self.rows, draws)
        is_used = np.ones(solved.response.shape[1], bool)
        padded_slopes = prod(draws.shape.linear.shape[1:])  # Indexing the draws would compile.
        is_used[:padded_slopes] = self._padded(np.ones(self.stage.shape.linear.shape[-2:], bool)).ravel()
        unpadded = Solution(
            departure=solved.departure[:, curve],
            inverse=solved.inverse[:, curve[:, None], curve],
            damping=solved.damping,
            scatter=solved.scatter,
            densities=self._in_design_order(solved.densities),
            drift=solved.drift[:, curve],
            response=solved.response[:, is_used][..., curve],
        )
        if solved.leaning is not None:
            parameters = np.append(self._padded(np.ones(len(curve) - 1, bool)), is_used)
            unpadded = unpadded._replace(
                precision=solved.precision[:, curve], leaning=solved.leaning[:, parameters][..., curve]
            )
        return jax.tree.map(np.ascontiguousarray, unpadded), settled

    def scores(
        self, quantiles: Sequence[float], departures: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """At each quantile: these draws' sums over the rows, and the rows' means over the draws. See `sum_scores`."""
        padded = np.zeros((len(quantiles), self.curve[-1] + 1))
        padded[:, self.curve] = departures
        sums = []
        means = np.zeros((len(quantiles), 2, len(self.order)))

        for number, block in enumerate(padded_blocks(positions, self.count)):
            is_real = number * self.count + np.arange(self.count) < len(positions)
            shares = (is_real / len(positions)).astype(np.float32)
            by_draw, by_row = self._sum_scores(np.array(quantiles), padded, self.rows, self._imputed(block), shares)
            sums.append(by_draw[..., self.curve])
            means += by_row
        return np.concatenate(sums, axis=1, dtype=float)[:, : len(positions)], self._in_design_order(means)

    def compile_ahead(self) -> None:
        quantiles = np.array(self.stage.quantiles)
        draws = self._imputed(self.stage.spaced(self.count))
        departures = np.zeros((len(quantiles), self.curve[-1] + 1))
        self._solve.prepare(quantiles, self.rows, draws)
        self._sum_scores.prepare(quantiles, departures, self.rows, draws, np.zeros(self.count, np.float32))

    def _imputed(self, positions: np.ndarray) -> Imputed:
        predictive = Predictive(self.stage, positions)
        design = self.stage.design
        shifts, spreads = predictive.by_row(design, self.order) if design.groupings else (None, None)
        shape = predictive.draws.shape._replace(linear=self._padded(predictive.draws.shape.linear))
        coefficients = self._padded(predictive.draws.coefficients)
        return call_fused.hold(Imputed(coefficients, shape, shifts, spreads, self._responses(predictive)))

    def _responses(self, predictive: Predictive) -> np.ndarray | None:
        """With a value from beyond it for each that is at a bound. A draw's position is its seed."""
        if (censoring := self.responses.censoring) is None or not censoring.any():
            return None
        found = np.tile(self.rows.y, (self.count, 1))
        places = np.flatnonzero(censoring[: len(self.chosen)])
        uniforms = np.stack([np.random.default_rng(each).random(len(places)) for each in predictive.positions])

        def fill(block: np.ndarray) -> None:
            mixture = predictive.mixture(self.stage.design, self.order[places[block]])
            observed = with_responses(mixture, self.responses.take(places[block]))
            found[:, places[block]] = call_fused(drawn_beyond, *observed, uniforms[:, block])

        in_threads(fill, padded_blocks(np.arange(len(places))))
        return found

    def _in_design_order(self, values: np.ndarray) -> np.ndarray:
        return values[..., np.argsort(self.chosen)]

    def _padded(self, values: np.ndarray, filling: float = 0) -> Any:
        """Along the last axis, which runs over columns."""
        return np.pad(values, [*[(0, 0)] * (values.ndim - 1), (0, self.spare)], constant_values=filling)


def _quantiles_at_once(values: int) -> int:
    """How many the memory holds, if each works on arrays of so many draws times rows."""
    held = device_memory() // (4 * BYTES_A_VALUE) if on_accelerator() else HELD_VALUES
    return max(held // values, 1)


def _count_draws(rows: int, shape_parameters: int) -> int:
    """The fewest that are enough, or else the most that fit."""
    fitting = [each for each in SOLVED_DRAWS if each * rows <= MOST_VALUES] or [SOLVED_DRAWS[-1]]
    needed = max(ENOUGH_VALUES / rows, DRAWS_A_PARAMETER * shape_parameters)
    return min((each for each in fitting if each >= needed), default=fitting[0])
