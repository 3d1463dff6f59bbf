"""One arm's quantiles or chances, with their errors.

    F(t) = sum of w m(t) + sum of v (D(t) - m(t))

m is a row's chance of being under t in this arm, by the model, with its effects integrated out. The weights w are the
population's, and v those of the arm's own rows. D says whether a row's response is under t. Where that was not seen,
it is the model's chance, given that subject's rows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from jaxqr.analysis.inference.clusters import Clusters, membership
from jaxqr.analysis.inference.degrees import with_bread
from jaxqr.analysis.population.distribution import CellBounds, Distribution
from jaxqr.analysis.population.rows import StandardRows
from jaxqr.design import Design
from jaxqr.design.scaling import FINEST

KNOTS = special.expit(np.linspace(-6, 6, 29))
"""The model's part of F is smooth, so it is worked out only at these quantiles of y and at the estimates."""
WINDOW = 3.0
"""A quantile's slope is taken over so many standard errors of a raw quantile on each side."""
WIDEST_WINDOW = 1.0
"""The limit on that window, in SDs of the normal scale."""
SLOPE_NOISE = 0.5
"""The share of the slope's noise that costs degrees of freedom. docs/method/population.md says why it is not all."""


class ModelPart(NamedTuple):
    """What the model adds to F at some values t, which are each array's last axis."""

    standard: np.ndarray
    """The rows' chances m, (rows, values)."""
    unseen: np.ndarray
    """D of the arm's rows that were not seen, and zero for the others."""
    errors: list[tuple[np.ndarray, np.ndarray]]
    """For each way of clustering: what each cluster adds to F through the model, and the sources of no cluster."""


class ArmModel(Protocol):
    """What a model supplies. A value is a count, or lies on the scale of the formula's left side."""

    def heights(self, values: np.ndarray) -> np.ndarray:
        """All of F at these values, but for the D of the rows that were seen."""

    def part(self, values: np.ndarray) -> ModelPart: ...


class ArmEstimates(NamedTuple):
    """An arm's estimates, one for each quantile level or threshold."""

    values: np.ndarray
    sources: list[np.ndarray]
    """The sources of error in each way of clustering, as (values, sources)."""
    degrees: np.ndarray


class Arm(NamedTuple):
    """One arm's rows, weights and model, from which its distribution function F is estimated."""

    design: Design
    ways: Sequence[Clusters]
    rows: StandardRows
    population: np.ndarray
    """The population's weights w, which add up to one."""
    own: np.ndarray
    """The arm's own weights v, which add up to one."""
    model: ArmModel

    @property
    def clusters(self) -> float:
        """Kish's effective number of the clusters that the arm's rows lie in."""
        clusters = self.ways[0]
        weights = np.bincount(clusters.units.codes[self.rows.sources], self.own)
        return float(1 / np.sum(weights**2 / clusters.copies[: len(weights)]))

    def quantiles(self, levels: np.ndarray, restore: Callable[[np.ndarray], np.ndarray]) -> ArmEstimates:
        """The arm's quantiles at these levels. `restore` takes them from the left side to the scale asked for."""
        cells = CellBounds.of(self.design, self.rows.sources)
        is_known = self.rows.is_seen & (self.own > 0)
        is_unrounded = self.design.grid is None and self.design.scaling.resolution == FINEST
        spread = Distribution.through if is_unrounded else Distribution.of_cells
        of_seen = spread(CellBounds(cells.bottoms[is_known], cells.tops[is_known]), self.own[is_known])

        # A first pass finds roughly where the quantiles lie, and a second adds knots there.
        knots = self._first_knots()
        heights = self.model.heights(self._as_values(knots))
        rough = Distribution(knots, heights).plus(of_seen).quantiles(levels)
        nearest, between = self._knots_around(rough)
        part = self.model.part(self._as_values(nearest))
        at_nearest = (self.population - self.own) @ part.standard + self.own @ part.unseen
        knots, first = np.unique(np.append(nearest, knots), return_index=True)
        distribution = Distribution(knots, np.append(at_nearest, heights)[first]).plus(of_seen)

        # A quantile's error is that of F, times the slope of the quantile function.
        _, sources = self._with_errors(part, between, cells.shares_under(rough).T)
        normal_scores = special.ndtri(levels)
        densities = np.exp(-(normal_scores**2) / 2) / np.sqrt(2 * np.pi)
        # On the normal scale a quantile function is nearly straight, so a wide window costs little bias.
        share_errors = np.sqrt(levels * (1 - levels) / self.clusters)
        reach = np.minimum(WINDOW * share_errors / densities, WIDEST_WINDOW)
        window = special.ndtr(normal_scores + np.outer([-1, 0, 1], reach))
        low, estimates, high = restore(self._on_heaps(distribution.quantiles(window)))
        slopes = (high - low) / (2 * reach * densities)

        # The variance has the slope squared, whose logarithm's own variance is four over the clusters in the window.
        lowest_levels, _, highest_levels = window
        noise = 4 / np.maximum(self.clusters * (highest_levels - lowest_levels), 1)
        noise *= np.sum(self.own[is_known] ** 2) / np.sum(self.own**2)  # The unseen rows' part of F is smooth.
        degrees = with_bread(self._degrees(len(levels)), SLOPE_NOISE * noise)
        return ArmEstimates(estimates, [-slopes[:, None] * each for each in sources], degrees)

    def chances(self, tops: np.ndarray) -> ArmEstimates:
        """The arm's chances of a response that is at most each of the `tops`."""
        is_under = self.design.y[self.rows.sources, None] <= tops
        chances, sources = self._with_errors(self.model.part(tops), np.eye(len(tops)), is_under)
        return ArmEstimates(chances.clip(0, 1), sources, self._degrees(len(tops)))

    def _degrees(self, count: int) -> np.ndarray:
        """The degrees of freedom that the clusters leave each of so many estimates."""
        return np.full(count, max(self.clusters - 1, 1))

    def _with_errors(
        self, part: ModelPart, between: np.ndarray, is_under: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """F and its sources of error, at points that lie `between` the part's values."""
        m = part.standard @ between
        d = np.where(self.rows.is_seen[:, None], is_under, part.unseen @ between)
        residuals = d - m
        mean_m = self.population @ m
        mean_residual = self.own @ residuals
        # A cluster moves F by its rows' m, by its residuals, and by its pull on the model.
        by_row = self.population[:, None] * (m - mean_m) + self.own[:, None] * (residuals - mean_residual)

        sources = []
        for clusters, (through_model, others) in zip(self.ways, part.errors, strict=True):
            of_fitted = membership(clusters.units, np.ones(len(self.design.y))).tocsc()
            by_cluster = of_fitted[:, self.rows.sources] @ by_row + through_model @ between
            sources.append(np.vstack([clusters.scatter(by_cluster), others @ between]).T)
        return mean_m + mean_residual, sources

    def _on_heaps(self, quantiles: np.ndarray) -> np.ndarray:
        """Move onto a bound the quantiles that lie within the narrow cell of the responses there."""
        design = self.design
        if design.is_measured and design.is_censored:
            for bound in (design.y.min(), design.y.max()):
                quantiles = np.where(np.abs(quantiles - bound) <= 2 * design.scaling.unit * FINEST, bound, quantiles)
        return quantiles

    def _first_knots(self) -> np.ndarray:
        """Knots among the responses and beyond them, since an arm's quantiles may lie beyond all responses."""
        y = self.design.y.astype(float)
        inner = np.quantile(y, [0, *KNOTS, 1])
        if not self.design.is_measured:
            cell_tops = np.floor(inner) + 1
            above = np.array([2, 4, 8]) * (y.max() + 1)
            return np.unique([0, 1, *cell_tops, *above])
        beyond = np.ptp(y) * np.array([0.25, 1, 3])
        # The model's part may jump at the least and the greatest, if those are bounds.
        just_under = inner[[0, -1]] - self.design.scaling.unit * FINEST
        return np.unique([*inner, *just_under, *(y.min() - beyond), *(y.max() + beyond)])

    def _knots_around(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Knots, and the weights (knots, points) that interpolate between them. A count's knots are whole."""
        identity = np.eye(len(points))
        if self.design.is_measured:
            return points, identity
        below = np.floor(points)
        fractions = points - below
        return np.append(below, below + 1), np.vstack([identity * (1 - fractions), identity * fractions])

    def _as_values(self, knots: np.ndarray) -> np.ndarray:
        """The model's values for these knots. A jittered count is under k just if the count is at most k - 1."""
        return knots if self.design.is_measured else knots - 1
