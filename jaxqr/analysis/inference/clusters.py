"""Which rows the robust intervals take to be independent of which."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxqr.analysis.inference.columns import StandardColumns
from jaxqr.design import Design, Units
from jaxqr.design.weights import are_frequencies
from jaxqr.errors import InputError
from jaxqr.panel import is_nested_in

FEWEST_CLUSTERS = 15
FEWEST_DEGREES = 10


def enough(clusters: int, terms: int) -> bool:
    """Whether so many clusters are worth choosing over finer ones, for a model with so many terms."""
    return clusters >= max(FEWEST_CLUSTERS, terms + FEWEST_DEGREES)


def shared_terms(design: Design, units: Units) -> int:
    """How many coefficients use up the units' degrees of freedom. A named cluster's own, such as its dummy, do not."""
    if units not in design.clusters:
        return design.plain
    _, first_rows = np.unique(units.codes, return_index=True)
    own = set()
    constant = set()
    for position, column in enumerate(design.fixed.T[: design.plain]):
        if np.ptp(units.codes[column != 0]) == 0:
            own.add(position)
        if np.array_equal(column, column[first_rows][units.codes]):
            constant.add(position)
    # So many columns that are constant within the clusters are their dummies, in whatever coding.
    if len(constant) == len(units.levels):
        own |= constant
    return max(design.plain - len(own), 1)


def two_ways(design: Design) -> list[Units]:
    """The two named clusters, those with more levels first, so that the order of their naming changes nothing."""
    return sorted(design.clusters, key=lambda each: (-len(each.levels), each.name))


def robust_units(design: Design) -> Units:
    """Choose the clusters: the named ones if they are enough, or else the outermost factor with enough levels.

    Failing both, they are the levels of the factor that has most.
    """
    if len(design.clusters) == 2:
        return two_ways(design)[0]
    if design.cluster and enough(len(design.cluster.levels), shared_terms(design, design.cluster)):
        return design.cluster
    if not design.groupings:
        return subjects(design)

    def merit(units: Units) -> tuple[bool, int, int]:
        if not enough(len(units.levels), design.plain):
            return False, 0, len(units.levels)
        factors_inside = sum(is_nested_in(other.codes, units.codes) for other in design.groupings)
        return True, factors_inside, len(units.levels)

    return max(design.groupings, key=merit)


def subjects(design: Design, name: str | None = None) -> Units:
    """The named factor or else the one with most levels; without any, the clusters or the rows."""
    rows = Units("row", design.index, np.arange(len(design.index)))
    candidates = design.groupings or [design.cluster or rows]
    choices = {each.name: each for each in candidates}
    if name is None:
        return max(choices.values(), key=lambda each: len(each.levels))
    choices |= {each.name: each for each in design.clusters if each.name not in choices}
    if name not in choices:
        raise InputError(f"The model has no grouping factor {name!r}. Choose among {list(choices)}.")
    return choices[name]


def are_rows_units(design: Design) -> bool:
    """Whether nothing groups the rows."""
    return not design.groupings and design.cluster is None


def row_copies(design: Design) -> np.ndarray:
    """How many observed rows each row stands for."""
    is_counted = are_frequencies(design.weights, design.options.weight_type)
    return design.weights if is_counted else np.ones(len(design.weights))


class Wiggles(NamedTuple):
    """Some of a quantile's wiggly coefficients, standardised, with what it takes to undo their penalty."""

    means: np.ndarray
    slopes: np.ndarray
    """How fast each coefficient's score falls as the coefficient rises, with the random effects following."""
    scores: np.ndarray
    """The score of each row in its eta."""
    sums: np.ndarray
    """Each unit's scores in the coefficients, net of the factors that span several units."""
    others: np.ndarray
    """The sources of error of the factors that span several units."""


class Clusters:
    """Independent units, and what any sandwich over them needs."""

    def __init__(
        self, design: Design, basis: np.ndarray, units: Units, wiggliness: Sequence[float] | np.ndarray = ()
    ) -> None:
        """`basis` standardises the fixed columns. `wiggliness` is each smooth's effective number of wiggly columns."""
        self.design = design
        self.basis = basis
        self.units = units
        self.wiggliness = wiggliness
        self.copies = row_copies(design) if are_rows_units(design) else np.ones(len(units.levels))
        """How many clusters each unit counts as. Only a row with a frequency counts as several."""
        self.count = int(np.ceil(self.copies).sum())
        self.parameters = shared_terms(design, units) + round(sum(wiggliness))
        """How many degrees of freedom the coefficients take from the clusters."""
        self.description = f"robust, clustered on {units.name} ({self.count:,} units)"

    @cached_property
    def columns(self) -> StandardColumns:
        """The fixed columns, standardised so that the algebra is well conditioned."""
        return StandardColumns(self.design.fixed, self.basis)

    def wiggles(self, p_index: int, columns: np.ndarray) -> Wiggles:
        """A model supplies these wiggly columns' coefficients and scores, at the quantile with this index."""
        raise NotImplementedError

    def centred(self, sums: np.ndarray) -> np.ndarray:
        """Centre the units' sums, (units, quantities). A unit of several `copies` is scaled to scatter as they do."""
        copies = self.copies[:, None]
        return (sums - copies * sums.sum(axis=0) / copies.sum()) / np.sqrt(copies)

    def scatter(self, sums: np.ndarray, estimated: int = 1) -> np.ndarray:
        """The sources of error of the total of the units' sums, if so many means were `estimated` evenly."""
        return self.centred(sums) * np.sqrt(self.count / max(self.count - estimated, 1))

    def scatter_of_mean(self, by_row: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sources of error of a mean over the rows with these weights, given each row's part of that mean."""
        deviations = np.bincount(self.units.codes, by_row - weights * by_row.sum() / weights.sum())
        return self.scatter(deviations[:, None])[:, 0]


def membership(units: Units, values: np.ndarray) -> sparse.csr_array:
    """The matrix that sums `values` times its operand's rows within each unit."""
    return sparse.csr_array((values, (units.codes, np.arange(len(values)))), shape=(len(units.levels), len(values)))
