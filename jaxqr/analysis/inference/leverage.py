"""Each cluster's leverage on the coefficients, and the correction of its pull for that (Bell and McCaffrey 2002).

Whiten the coefficients, so that the information is the identity, and let J be one cluster's part of it. The estimate
leans toward that cluster, so its pull has the variance J - J^2 where the sandwich needs J. An eigenvalue of J is the
cluster's *share* of the information along the eigenvector. Multiplying the pull along it by (1 - share)^(-1/2)
restores the variance. This is the estimator CR2, written for the coefficients and not for the rows.
"""

import numpy as np
from scipy import sparse

from jaxqr.analysis.inference.clusters import Clusters

LARGEST_SHARE = 0.4
"""Along a direction that one cluster holds more of, the sandwich would have about one degree of freedom, and at a share
of one it sees nothing. There the pull stays as it is, and the model supplies the missing J^2."""
NEGLIGIBLE = 0.002
"""A cluster whose shares add up to less is left as it is. That keeps the work small in a large table."""
ROUNDING = 1e-12
"""A share that is so small beside its cluster's largest is rounding error."""


class Leverage:
    """The clusters' shares of one estimator's information. Its arrays run over the notable clusters' directions."""

    def __init__(
        self, clusters: Clusters, rows: np.ndarray, owners: np.ndarray, information: np.ndarray, dispersion: float = 1.0
    ) -> None:
        """A cluster's part of the `information` is the sum of squares of the `rows` that it owns.

        A row whose owner is -1 belongs to no cluster. Under the model, the estimator's covariance is the inverse
        information times the `dispersion`.
        """
        self.copies = clusters.copies
        self.dispersion = dispersion
        self.root = np.linalg.cholesky(information + np.diag(1e-12 * np.diag(information) + 1e-300))
        self.inverse_root = np.linalg.inv(self.root)
        is_owned = owners >= 0
        whitened = (rows if is_owned.all() else rows[is_owned]) @ self.inverse_root.T
        self.row_shares = np.einsum("rc,rc->r", whitened, whitened)
        """Each owned row's shares, added up."""
        totals = np.bincount(owners[is_owned], self.row_shares, len(self.copies)) / self.copies
        self.owners, self.shares, self.directions = _eigenvectors(whitened, owners[is_owned], totals, self.copies)

    @property
    def is_stood_in_for(self) -> np.ndarray:
        """Whether the model supplies the variance along each direction."""
        return self.shares > LARGEST_SHARE

    @property
    def stretches(self) -> np.ndarray:
        """What a pull is multiplied by along each direction."""
        return (1 - np.where(self.is_stood_in_for, 0, self.shares)) ** -0.5

    def corrected(self, pulls: np.ndarray) -> np.ndarray:
        """The clusters' pulls, (clusters, coefficients), each stretched for its leverage."""
        notable, places = np.unique(self.owners, return_inverse=True)
        whitened = pulls[notable] @ self.root
        along = np.einsum("kc,kc->k", self.directions, whitened[places])
        extra = summing(places, len(notable), (self.stretches - 1) * along) @ self.directions
        corrected = pulls.copy()
        corrected[notable] += extra @ self.inverse_root
        return corrected

    def stand_ins(self, covariance: np.ndarray) -> np.ndarray:
        """The sources of error that the pulls cannot show, taken from a model's `covariance` of the coefficients."""
        chosen = self.is_stood_in_for
        coordinates = self.directions[chosen] @ self.root.T
        variances = np.sum(coordinates @ covariance * coordinates, axis=1).clip(0)
        missed = self.copies[self.owners[chosen]] * self.shares[chosen] ** 2
        return self.directions[chosen] @ self.inverse_root * np.sqrt(missed * variances)[:, None]

    def whitened(self, contrasts: np.ndarray) -> np.ndarray:
        """Each contrast as a vector whose squared length is its variance under the model. Further columns are idle."""
        return contrasts[:, : len(self.root)] @ self.inverse_root.T * np.sqrt(self.dispersion)


def summing(places: np.ndarray, count: int, values: np.ndarray) -> sparse.csc_array:
    """The matrix that adds `values` times its operand's rows into so many places."""
    return sparse.csc_array((values, places, np.arange(len(places) + 1)), shape=(count, len(places)))


def _eigenvectors(
    rows: np.ndarray, owners: np.ndarray, totals: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each direction of a notable cluster: that cluster, the share of one of its `copies`, and the direction."""
    sizes = np.bincount(owners, minlength=len(copies))
    starts = np.cumsum(sizes) - sizes
    by_cluster = np.argsort(owners, kind="stable")
    is_notable = totals > NEGLIGIBLE
    found = [(owners[:0], totals[:0], rows[:0])]
    for size in np.unique(sizes[is_notable]):  # Clusters of one size are decomposed at once.
        alike = np.flatnonzero(is_notable & (sizes == size))
        stacked = rows[by_cluster[starts[alike, None] + np.arange(size)]]
        places, squares, directions = _principal_axes(stacked)
        found.append((alike[places], np.minimum(squares / copies[alike[places]], 1), directions))
    return tuple(np.concatenate(each) for each in zip(*found, strict=True))


def _principal_axes(stacked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each direction that a matrix's rows span: the matrix's place, their sum of squares, and the direction.

    The smaller of a matrix's two products with itself gives them several times as fast as its SVD.
    """
    is_wide = stacked.shape[1] < stacked.shape[2]
    squares, vectors = np.linalg.eigh(stacked @ stacked.mT if is_wide else stacked.mT @ stacked)
    is_spanned = squares > ROUNDING * squares[:, -1:]
    places = np.nonzero(is_spanned)[0]
    squares = squares[is_spanned]
    if not is_wide:
        return places, squares, vectors.mT[is_spanned]
    directions = (vectors.mT @ stacked)[is_spanned]
    directions /= np.sqrt(squares)[:, None]
    return places, squares, directions
