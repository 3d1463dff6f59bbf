"""Two-way clusters, such as firms and years (Cameron, Gelbach and Miller 2011).

Rows may depend on each other if they share either cluster. A variance is then that by the first clusters, plus that by
the second, less that by the *cells* where they meet, which both have counted. These are the three *ways*, and the first
has more clusters than the second. The second's *excess* over the cells' is noisy, and is never taken to be negative.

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
    """Mixed in before a model's own intervals. The methods that only the model has are one-way, so ask the `ways`."""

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

    def split(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's variance is exact. It keeps so much of the second way's sources as makes up its excess."""
        first, second, _ = self.ways
        kept = _kept(*(np.diag(way.covariance(position)) for way in self.ways[1:]))
        shared, own = first.split(position)
        more_shared, more_own = second.split(position)
        return np.vstack([shared, kept * more_shared]), own + np.outer(kept, kept) * more_own

    def stood_in(self, position: int) -> np.ndarray:
        """The dummies of the second clusters hold their shocks, so the model is right about them."""
        first, second, _ = self.ways
        if has_dummies(self.clusters.design, second.clusters.units.codes):
            return first.stood_in(position)
        return np.maximum(first.stood_in(position), second.stood_in(position))

    def variances(self, position: int, contrasts: np.ndarray) -> np.ndarray:
        return _total(*(way.variances(position, contrasts) for way in self.ways))

    def meat_degrees(self, position: int, contrasts: np.ndarray, *, across: bool = False) -> np.ndarray:
        first, second = (
            Error(way.variances(position, contrasts), way.meat_degrees(position, contrasts, across=across))
            for way in self.ways[:2]
        )
        return _degrees(self, self.variances(position, contrasts), first, second)

    def bread_noise(self, position: int, contrasts: np.ndarray) -> np.ndarray:
        return self.ways[0].bread_noise(position, contrasts)

    def test_noise(self, position: int, contrasts: np.ndarray) -> float:
        return self.ways[0].test_noise(position, contrasts)


def cells_of(first: Units, second: Units) -> Units:
    """The combinations that occur."""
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
    """The same for their sources of error, (quantities, sources)."""
    if len(by_way) == 1:
        return by_way[0]
    first, second, cells = by_way
    kept = _kept(np.sum(second**2, axis=1), np.sum(cells**2, axis=1))
    return np.hstack([first, kept[:, None] * second])


def combined_for_test(intervals: Intervals, by_way: Sequence[Error]) -> Error:
    """The same for the covariance of one test's quantities. How those are coded makes no difference."""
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
    parts = [Error(np.trace(whitener.T @ way.variance @ whitener), way.degrees) for way in (first, second)]
    return Error(covariance, float(_degrees(intervals, whitener.shape[1], *parts)))


def _total(first: np.ndarray, second: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return first + np.maximum(second - cells, 0)


def _kept(second: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """What to multiply the second way's sources by, so that their variance is its excess."""
    return np.sqrt(np.maximum(second - cells, 0) / np.maximum(second, 1e-300))


def _degrees(intervals: Intervals, total: Any, first: Error, second: Error) -> Any:
    """Satterthwaite's, for the sum of the two ways. The cells' variance has little noise of its own.

    The model may spread a quantity's variance over many random effects, and so give the second way many degrees of
    freedom. An excess is seen in its own few clusters all the same.
    """
    most = intervals.ways[1].clusters.count - 1
    first_part, second_part = (way.variance / np.maximum(total, 1e-300) for way in (first, second))
    of_second = np.maximum(second_part**2 / second.degrees, (1 - first_part) ** 2 / most)
    fewest = np.minimum(np.minimum(first.degrees, second.degrees), most)
    return np.maximum(1 / (first_part**2 / first.degrees + of_second), fewest)


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """A matrix W with W' covariance W = I, with a column for each direction that has any variance."""
    sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    has_variance = values > 1e-13
    return vectors[:, has_variance] / np.sqrt(values[has_variance]) / sds[:, None]
