"""Which rows the robust intervals take to be independent of which."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxqr.analysis.inference.columns import Matrix, StandardColumns, gram, scaled_rows
from jaxqr.design import Design, Grouping, Units
from jaxqr.design.weights import are_frequencies
from jaxqr.errors import InputError
from jaxqr.panel import lies_within

FEWEST_CLUSTERS = 15
FEWEST_DEGREES = 10
HIGH_LEVERAGE = 0.2  # That of a comparison which rests on five clusters.


def enough(clusters: int, terms: int) -> bool:
    """Whether so many clusters can estimate the covariance of so many terms."""
    return clusters >= max(FEWEST_CLUSTERS, terms + FEWEST_DEGREES)


def shared_terms(design: Design, units: Units) -> int:
    """How many coefficients use up the units' degrees of freedom. A named cluster's own, such as its dummy, do not."""
    if units is not design.cluster:
        return design.plain
    (_, first), own, constant = np.unique(units.codes, return_index=True), set(), set()
    for position, column in enumerate(design.fixed.T[: design.plain]):
        if np.ptp(units.codes[column != 0]) == 0:
            own.add(position)
        if np.array_equal(column, column[first][units.codes]):
            constant.add(position)
    # So many columns that are constant within the clusters are their dummies, in whatever coding.
    return max(design.plain - len(own | constant if len(constant) == len(units.levels) else own), 1)


def robust_units(design: Design) -> Units:
    """The named clusters, if enough. Or of the factors with enough levels, the one that holds most others."""
    if design.cluster and enough(len(design.cluster.levels), shared_terms(design, design.cluster)):
        return design.cluster

    def merit(units: Units) -> tuple[bool, int, int]:
        held = sum(lies_within(other.codes, units.codes) for other in design.groupings)
        usable = enough(len(units.levels), design.plain)
        return usable, held if usable else 0, len(units.levels)

    return max(design.groupings, key=merit) if design.groupings else subjects(design)


def subjects(design: Design, name: str | None = None) -> Units:
    """The named factor or else the one with most levels; without any, the clusters or the rows."""
    rows = Units("row", design.index, np.arange(len(design.index)))
    choices = {each.name: each for each in design.groupings or [design.cluster or rows]}
    if name is None:
        return max(choices.values(), key=lambda each: len(each.levels))
    if design.cluster:
        choices.setdefault(design.cluster.name, design.cluster)
    if name not in choices:
        raise InputError(f"The model has no grouping factor {name!r}. Choose among {list(choices)}.")
    return choices[name]


def are_rows_units(design: Design) -> bool:
    """Whether nothing groups the rows."""
    return not design.groupings and design.cluster is None


def row_copies(design: Design) -> np.ndarray:
    """How many observed rows each stands for."""
    is_counted = are_frequencies(design.weights, design.recipe["weight_type"])
    return design.weights if is_counted else np.ones(len(design.weights))


class Wiggles(NamedTuple):
    """Some of a quantile's wiggly coefficients, standardised, with what it takes to undo their penalty."""

    means: np.ndarray
    slopes: np.ndarray
    """How fast each one's score falls as it rises, with the random effects following."""
    scores: np.ndarray
    """Each row's, in its eta."""
    sums: np.ndarray
    """Each unit's scores in the coefficients, net of the factors that span several units."""
    others: np.ndarray
    """Those factors' own sources of error."""


class Clusters:
    """Independent units, and what any sandwich over them needs."""

    def __init__(
        self, design: Design, basis: np.ndarray, units: Units, wiggliness: Sequence[float] | np.ndarray = ()
    ) -> None:
        """`wiggliness` is the effective number of each smooth's wiggly columns."""
        self.design, self.basis, self.units, self.wiggliness = design, basis, units, wiggliness
        self.copies = row_copies(design) if are_rows_units(design) else np.ones(len(units.levels))
        self.count = int(np.ceil(self.copies).sum())
        self.parameters = shared_terms(design, units) + round(sum(wiggliness))
        self.enough = enough(self.count, self.parameters)
        self.description = f"robust, clustered on {units.name} ({self.count:,} units)"

    @cached_property
    def columns(self) -> StandardColumns:
        """Standardised, so that the algebra is well conditioned."""
        return StandardColumns(self.design.fixed, self.basis)

    @cached_property
    def thin(self) -> np.ndarray:
        """Among the plain columns. Where a smooth rests on few units, its prior supplies the variance."""
        plain, wiggly = self.design.plain, len(self.basis) - self.design.plain
        columns = StandardColumns(self.design.fixed[:, :plain], self.basis[:plain, :plain]) if wiggly else self.columns
        return np.insert(thin_directions(self.design, columns, self.units, self.copies), [plain] * wiggly, 0, axis=1)

    def wiggles(self, position: int, columns: np.ndarray) -> Wiggles:
        raise NotImplementedError

    def scatter(self, sums: np.ndarray) -> np.ndarray:
        """Each unit's sums, (units, quantities), centred and scaled so that their cross-products are a covariance."""
        copies = self.copies[:, None]
        centred = (sums - copies * sums.sum(axis=0) / copies.sum()) / np.sqrt(copies)
        return centred * np.sqrt(self._inflation)

    def scatter_products(self, sums: Matrix) -> np.ndarray:
        """Those cross-products, for sums that may be sparse."""
        total = sums.sum(axis=0)
        return (gram(sums, 1 / self.copies) - np.outer(total, total) / self.copies.sum()) * self._inflation

    @property
    def _inflation(self) -> float:
        return self.count / max(self.count - self.parameters, 1)

    def scatter_of_mean(self, by_row: np.ndarray) -> np.ndarray:
        """The same for a weighted mean over the rows, given each row's part of it."""
        weights = self.design.weights
        deviations = np.bincount(self.units.codes, by_row - weights * by_row.sum() / weights.sum())
        return self.scatter(deviations[:, None])[:, 0]

    def unseen(self, covariance: np.ndarray) -> np.ndarray:
        """The part of a model's own `covariance` of the standardised coefficients that the scores cannot show."""
        directions, missed = self.thin[:, :-1], self.thin[:, -1]
        if not len(missed):
            return np.zeros_like(covariance)
        try:
            information = np.sum(np.linalg.solve(np.linalg.cholesky(covariance), directions.T) ** 2, axis=0)
        except np.linalg.LinAlgError:  # There are fewer draws than terms.
            information = np.einsum("dk,kd->d", directions, np.linalg.lstsq(covariance, directions.T)[0])
        scaled = directions * np.sqrt(missed / information)[:, None]
        return scaled.T @ scaled


def membership(units: Units, values: np.ndarray) -> sparse.csr_array:
    """The matrix that sums `values` times its operand's rows within each unit."""
    return sparse.csr_array((values, (units.codes, np.arange(len(values)))), shape=(len(units.levels), len(values)))


def thin_directions(design: Design, columns: StandardColumns, units: Units, copies: np.ndarray) -> np.ndarray:
    """Directions of the coefficients that rest on very few units, such as the effect of a rare category.

    Those units' residuals are near zero by construction, so the sandwich misses their variance. With M_i a unit's
    share of X'X, the part that it misses is the sum of the M_i^2. Each row of the result is an eigenvector of that
    sum, with the eigenvalue in its last place. A unit stands for `copies` equal ones.
    """
    weights = design.weights
    if design.groupings:  # Under a random effect, a long subject says little more than a short one.
        codes = (units if isinstance(units, Grouping) else subjects(design)).codes
        weights = weights / np.maximum(np.bincount(codes, weights), 1e-300)[codes]
    products = gram(columns.values, weights)
    whiten = np.linalg.inv(np.linalg.cholesky(products + np.diag(1e-12 * np.diag(products) + 1e-300))).T
    scaled = scaled_rows(columns.values, np.sqrt(weights))
    weighted = scaled @ whiten
    leverage = np.bincount(units.codes, np.einsum("ij,ij->i", weighted, weighted)) / np.maximum(copies, 1)
    members, high = membership(units, np.ones(len(weights))), np.flatnonzero(leverage > HIGH_LEVERAGE / 2)
    if not len(high):
        return np.empty((0, len(whiten) + 1))
    # Only the high units' rows are cubed, in place. The last product then has the sparse columns on its left.
    for unit in high:
        own = members.indices[members.indptr[unit] : members.indptr[unit + 1]]
        weighted[own] = np.linalg.multi_dot([rows := weighted[own], rows.T, rows]) / copies[unit]
    missed = whiten.T @ (scaled_rows(scaled, np.isin(units.codes, high).astype(float)).T @ weighted)
    values, vectors = np.linalg.eigh(missed)
    kept = values >= HIGH_LEVERAGE * 0.999
    return np.column_stack([np.linalg.solve(columns.transform, whiten @ vectors[:, kept]).T, values[kept]])
