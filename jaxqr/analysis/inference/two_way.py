"""Two-way clusters, such as firms and years (Cameron, Gelbach and Miller 2011).

Rows may depend on each other if they share either cluster. There are three one-way sandwiches, or *ways*: V_a by the
column with more clusters, V_b by the other, and V_ab by the *cells* where they meet, which both have counted. A
quantity's variance is

    V_a + max(V_b - V_ab, 0),

since the *excess* of V_b over V_ab is noisy, and is never taken to be negative.

That rule is applied to each quantity as it is asked for. Applied once to the whole covariance, it would keep the
positive noise of every other coefficient, and nearly double the variance in a model with more terms than years.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.design_notes import has_dummies
from jaxqr.analysis.inference.clusters import two_ways
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.design import Units


class Error(NamedTuple):
    """The variances of some quantities with the degrees of freedom of each, or their covariance with a test's.

    The degrees are the meat's. The ways share one bread, so its noise is allowed for once they are combined.
    """

    variance: Any
    degrees: Any


class TwoWay(Intervals):
    """Two-way intervals, as a class to mix in before a model's own intervals.

    The methods that only the model has are one-way, so ask the `ways` for those.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        named = (f"{each.name} ({len(each.levels):,} units)" for each in self.clusters.design.clusters)
        self.description = f"robust, clustered on {' and '.join(named)}"

    def one_way(self, units: Units) -> Intervals:
        """The model's robust intervals, clustered on these units alone."""
        raise NotImplementedError

    @cached_property
    def ways(self) -> Sequence[Any]:
        first, second = two_ways(self.clusters.design)
        return [self.one_way(units) for units in (first, second, cells_of(first, second))]

    def split(self, p_index: int) -> tuple[np.ndarray, np.ndarray]:
        """Keep so much of the second way's sources as makes up the excess. Each coefficient's variance is exact."""
        first, second, cells = self.ways
        kept = _kept(np.diag(second.covariance(p_index)), np.diag(cells.covariance(p_index)))
        shared, own = first.split(p_index)
        more_shared, more_own = second.split(p_index)
        return np.vstack([shared, kept * more_shared]), own + np.outer(kept, kept) * more_own

    def stood_in(self, p_index: int) -> np.ndarray:
        first, second, _ = self.ways
        # The dummies of the second clusters hold their shocks, so the model is right about them.
        if has_dummies(self.clusters.design, second.clusters.units.codes):
            return first.stood_in(p_index)
        return np.maximum(first.stood_in(p_index), second.stood_in(p_index))

    def variances(self, p_index: int, contrasts: np.ndarray) -> np.ndarray:
        v_a, v_b, v_ab = (way.variances(p_index, contrasts) for way in self.ways)
        return _total(v_a, v_b, v_ab)

    def meat_degrees(self, p_index: int, contrasts: np.ndarray, *, across: bool = False) -> np.ndarray:
        def error_in(way: Intervals) -> Error:
            return Error(way.variances(p_index, contrasts), way.meat_degrees(p_index, contrasts, across=across))

        first, second, _ = self.ways
        return _degrees(self, self.variances(p_index, contrasts), error_in(first), error_in(second))

    def bread_noise(self, p_index: int, contrasts: np.ndarray) -> np.ndarray:
        return self.ways[0].bread_noise(p_index, contrasts)

    def test_noise(self, p_index: int, contrasts: np.ndarray) -> float:
        return self.ways[0].test_noise(p_index, contrasts)


def cells_of(first: Units, second: Units) -> Units:
    """The combinations of a first and a second cluster that occur."""
    codes, levels = pd.factorize(first.codes.astype(np.int64) * len(second.levels) + second.codes, sort=True)
    return Units(f"{first.name}:{second.name}", pd.Index(levels), codes)


def combined(intervals: Intervals, by_way: Sequence[Error]) -> Error:
    """The error of some quantities, from their error in each of the intervals' `ways`."""
    if len(by_way) == 1:
        return by_way[0]
    first, second, cells = by_way
    variance = _total(first.variance, second.variance, cells.variance)
    return Error(variance, _degrees(intervals, variance, first, second))


def combined_sources(by_way: Sequence[np.ndarray]) -> np.ndarray:
    """The sources of error of some quantities, (quantities, sources), from their sources in each way."""
    if len(by_way) == 1:
        return by_way[0]
    first, second, cells = by_way
    kept = _kept(np.sum(second**2, axis=1), np.sum(cells**2, axis=1))
    return np.hstack([first, kept[:, None] * second])


def combined_for_test(intervals: Intervals, by_way: Sequence[Error]) -> Error:
    """The covariance of one test's quantities, from that in each way. How they are coded makes no difference.

    It is V_a plus the positive part of the matrix V_b - V_ab.
    """
    if len(by_way) == 1:
        return by_way[0]
    first, second, cells = by_way
    # In these coordinates the three covariances add up to the identity.
    whole = first.variance + second.variance + cells.variance
    whitener = _whitener(whole)
    excesses, directions = np.linalg.eigh(whitener.T @ (second.variance - cells.variance) @ whitener)
    sources = whole @ whitener @ directions * np.sqrt(np.maximum(excesses, 0))
    covariance = first.variance + sources @ sources.T
    # The degrees of freedom go by each way's average part in the covariance.
    whitener = _whitener(covariance)
    first_part = Error(np.trace(whitener.T @ first.variance @ whitener), first.degrees)
    second_part = Error(np.trace(whitener.T @ second.variance @ whitener), second.degrees)
    rank = whitener.shape[1]
    return Error(covariance, float(_degrees(intervals, rank, first_part, second_part)))


def _total(v_a: np.ndarray, v_b: np.ndarray, v_ab: np.ndarray) -> np.ndarray:
    return v_a + np.maximum(v_b - v_ab, 0)


def _kept(v_b: np.ndarray, v_ab: np.ndarray) -> np.ndarray:
    """What to multiply the second way's sources by, so that their variance is the excess."""
    return np.sqrt(np.maximum(v_b - v_ab, 0) / np.maximum(v_b, 1e-300))


def _degrees(intervals: Intervals, total: Any, first: Error, second: Error) -> Any:
    """Satterthwaite's degrees of freedom for the sum of V_a and V_b. V_ab has little noise of its own.

    The model may spread a quantity's variance over many random effects, and so give the second way many degrees of
    freedom. An excess is seen in its own few clusters all the same.
    """
    _, second_way, _ = intervals.ways
    excess_degrees = second_way.clusters.count - 1
    first_part = first.variance / np.maximum(total, 1e-300)
    second_part = second.variance / np.maximum(total, 1e-300)
    excess_part = 1 - first_part
    of_first = first_part**2 / first.degrees
    of_second = np.maximum(second_part**2 / second.degrees, excess_part**2 / excess_degrees)
    fewest = np.minimum(np.minimum(first.degrees, second.degrees), excess_degrees)
    return np.maximum(1 / (of_first + of_second), fewest)


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """A matrix W with W' covariance W = I, with a column for each direction that has any variance."""
    sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    has_variance = values > 1e-13
    return vectors[:, has_variance] / np.sqrt(values[has_variance]) / sds[:, None]
