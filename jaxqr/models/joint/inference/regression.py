"""Hand a first stage's rows and draws to the second stage's programs, which are in `jaxqr.models.joint.curves`.

The rows and the columns are padded on the way in, so that few shapes compile. The results come back without padding.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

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

SOLVED_DRAWS = (250, 125, 50, 25, 20)
"""The numbers of draws that the search may take. A Newton step on all draws follows it."""
ENOUGH_VALUES = 10**6
"""So many draws times rows bring the search near enough for that step."""
DRAWS_A_PARAMETER = 1.5
"""The curve's slopes in the shape come from a regression, which needs so many draws for each shape parameter."""
MOST_VALUES = 2**23
"""The most draws times rows that one thread holds at once."""
HELD_VALUES = 2**25
"""The most that all threads hold together."""
BYTES_A_VALUE = 48
"""A search holds a dozen arrays of draws by rows. An accelerator gives them a quarter of its memory."""


class LossScores(NamedTuple):
    """The second stage's weighted scores, p less the chance that the response lies under the quantile."""

    by_draw: np.ndarray
    """Each draw's sum over the rows of the score times (x, a): (quantiles, draws, terms + 1)."""
    by_row: np.ndarray
    """Each row's mean over the draws of the score, and of the score times a: (quantiles, 2, rows)."""


class Regressions:
    """The quantile regressions of all rows or, with `most_rows`, of a random choice of them."""

    def __init__(self, stage: FirstStage, most_rows: int | None = None) -> None:
        design = stage.design
        self.stage = stage
        self.chosen = canonical_order(design)[:most_rows]  # That order is as good as random.
        self.order = np.resize(self.chosen, padded_size(len(self.chosen)))
        """The design's row at each place. The padding repeats some, with no weight."""
        self.spare = count_spare(term_widths(design, intercept_first=True))
        """How many columns of zeros pad the terms."""
        terms = len(design.terms)
        self.curve_places = np.append(np.arange(terms), terms + self.spare)
        """Where the coefficients and the loading lie in a padded curve."""

        y, widths = cells_to_regress(*design.responses)
        self.responses = design.responses._replace(y=y, resolution=widths).take(self.order)
        self.rows = self._padded_rows()

        shape_parameters = sum(each[0, 0].size for each in stage.shape)
        self.count = _count_draws(len(self.order), shape_parameters)
        """How many draws a program takes."""
        self.solved_on = stage.spaced(self.count)
        """The positions of the draws that the search takes."""
        at_once = _quantiles_at_once(self.count * len(self.order))
        self._solve = ForEach(solve_quantile, varying=1, at_once=at_once)
        self._sum_scores = ForEach(sum_scores, varying=2, at_once=at_once)

    def solve(self, quantiles: Sequence[float]) -> tuple[Any, np.ndarray]:
        """Return one `Solution` whose arrays lead with the quantiles, and whether each quantile's search settled."""
        draws = self._imputed(self.solved_on)
        padded, is_settled = self._solve(np.array(quantiles), self.rows, draws)
        solutions = self._without_padding(padded)
        return jax.tree.map(np.ascontiguousarray, solutions), is_settled

    def scores(self, quantiles: Sequence[float], departures: np.ndarray, positions: np.ndarray) -> LossScores:
        """The scores at each quantile's departure, in the draws at these `positions`."""
        padded = self._no_departures(len(quantiles))
        padded[:, self.curve_places] = departures
        by_draw = []
        by_row = np.zeros((len(quantiles), 2, len(self.order)))
        for number, block in enumerate(padded_blocks(positions, self.count)):
            is_real = number * self.count + np.arange(self.count) < len(positions)
            shares = (is_real / len(positions)).astype(np.float32)
            sums, means = self._sum_scores(np.array(quantiles), padded, self.rows, self._imputed(block), shares)
            by_draw.append(sums[..., self.curve_places])
            by_row += means
        return LossScores(
            by_draw=np.concatenate(by_draw, axis=1, dtype=float)[:, : len(positions)],
            by_row=self._in_design_order(by_row),
        )

    def compile_ahead(self) -> None:
        quantiles = np.array(self.stage.quantiles)
        draws = self._imputed(self.solved_on)
        shares = np.zeros(self.count, np.float32)
        self._solve.prepare(quantiles, self.rows, draws)
        self._sum_scores.prepare(quantiles, self._no_departures(len(quantiles)), self.rows, draws, shares)

    def _padded_rows(self) -> Regression:
        stage = self.stage
        design = stage.design
        order = self.order
        fixed = design.fixed[order]
        is_real = np.arange(len(order)) < len(self.chosen)
        is_slope = np.arange(len(design.terms)) > 0
        return Regression(
            y=_single(self.responses.y),
            offset=_single(design.scaling.inner_offset(design.offset)[order]),
            weights=_single(design.weights[order] * is_real),
            fixed=_single(self._padded(fixed @ stage.basis.fixed).T),
            shaping=_single(self._padded(stage.shaping(fixed)).T),
            centre=stage.centre,
            precision=self._padded(stage.model.coefficient_precision(is_slope), filling=1),
            resolution=self.responses.resolution,
            leaning_sets=self._padded(stage.leaning_sets) if stage.leaning_sets.any() else None,
        )

    def _imputed(self, positions: np.ndarray) -> Imputed:
        """What the draws at these positions say of each row, held on the device."""
        predictive = Predictive(self.stage, positions)
        draws = predictive.draws
        imputed = Imputed(
            coefficients=self._padded(draws.coefficients),
            shape=draws.shape._replace(linear=self._padded(draws.shape.linear)),
            shifts=None,
            spreads=None,
            y=self._imputed_responses(predictive),
        )
        if self.stage.design.groupings:
            shifts, spreads = predictive.by_row(self.stage.design, self.order)
            imputed = imputed._replace(shifts=shifts, spreads=spreads)
        return call_fused.hold(imputed)

    def _imputed_responses(self, predictive: Predictive) -> np.ndarray | None:
        """The responses in each draw, where one at a bound takes a value from beyond it. None if none is at a bound."""
        censoring = self.responses.censoring
        if censoring is None or not censoring.any():
            return None
        imputed = np.tile(self.rows.y, (self.count, 1))
        censored = np.flatnonzero(censoring[: len(self.chosen)])
        # A draw's position is its seed, so it imputes the same values whenever it is used.
        uniforms = np.stack([np.random.default_rng(each).random(len(censored)) for each in predictive.positions])

        def fill(block: np.ndarray) -> None:
            places = censored[block]
            mixture = predictive.mixture(self.stage.design, self.order[places])
            observed = with_responses(mixture, self.responses.take(places))
            imputed[:, places] = call_fused(drawn_beyond, *observed, uniforms[:, block])

        in_threads(fill, padded_blocks(np.arange(len(censored))))
        return imputed

    def _without_padding(self, padded: Any) -> Solution:
        curve = self.curve_places
        shape = self.stage.shape
        is_real_term = self._padded(np.ones(len(self.stage.design.terms), bool))
        is_real_linear = self._padded(np.ones(shape.linear.shape[2:], bool)).ravel()
        unpadded_shape = prod(shape.by_size.shape[2:]) + prod(shape.bends.shape[2:])
        is_real_shape = np.append(is_real_linear, np.ones(unpadded_shape, bool))
        solutions = Solution(
            departure=padded.departure[:, curve],
            inverse=padded.inverse[:, curve[:, None], curve],
            damping=padded.damping,
            scatter=padded.scatter,
            densities=self._in_design_order(padded.densities),
            drift=padded.drift[:, curve],
            shape_slopes=padded.shape_slopes[:, is_real_shape][..., curve],
        )
        if padded.centre_slopes is None:
            return solutions
        is_real = np.append(is_real_term, is_real_shape)
        return solutions._replace(
            precision=padded.precision[:, curve], centre_slopes=padded.centre_slopes[:, is_real][..., curve]
        )

    def _no_departures(self, quantiles: int) -> np.ndarray:
        return np.zeros((quantiles, len(self.stage.design.terms) + self.spare + 1))

    def _in_design_order(self, values: np.ndarray) -> np.ndarray:
        return values[..., np.argsort(self.chosen)]

    def _padded(self, values: np.ndarray, filling: float = 0) -> Any:
        """Append the spare columns to the last axis."""
        leading = [(0, 0)] * (values.ndim - 1)
        return np.pad(values, [*leading, (0, self.spare)], constant_values=filling)


def _single(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def _quantiles_at_once(values: int) -> int:
    """How many quantiles the memory holds, if each works on arrays of so many draws times rows."""
    held = device_memory() // (4 * BYTES_A_VALUE) if on_accelerator() else HELD_VALUES
    return max(held // values, 1)


def _count_draws(rows: int, shape_parameters: int) -> int:
    """The fewest of `SOLVED_DRAWS` that are enough, or else the most that fit in the memory."""
    fitting = [each for each in SOLVED_DRAWS if each * rows <= MOST_VALUES] or [min(SOLVED_DRAWS)]
    needed = max(ENOUGH_VALUES / rows, DRAWS_A_PARAMETER * shape_parameters)
    enough = [each for each in fitting if each >= needed]
    return min(enough) if enough else max(fitting)
