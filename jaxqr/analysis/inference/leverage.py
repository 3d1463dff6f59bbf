"""Each cluster's leverage on the coefficients, and the correction of its pull for that (Bell and McCaffrey 2002).

Whiten the coefficients, so that the information is the identity, and let J be one cluster's part of it. The estimate
leans toward that cluster, so its pull has the variance J - J^2 where the sandwich needs J. An eigenvalue lambda of J
is the cluster's *share* of the information along the eigenvector, which is its *direction*. Multiplying the pull along
that by (1 - lambda)^(-1/2) restores the variance. This is the estimator CR2, written for the coefficients and not for
the rows. See "Leverage" in docs/method/intervals.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxqr.analysis.inference.clusters import Clusters

LARGEST_SHARE = 0.4
"""The largest share that a pull is corrected for. Past it the sandwich would have about one degree of freedom, and at
a share of one it sees nothing. There the pull stays as it is, and the model supplies the missing lambda^2."""
NEGLIGIBLE = 0.002
"""Only a *notable* cluster, whose shares add up to more, is corrected. That keeps a large table's work small."""
ROUNDING = 1e-12
"""A share that is so small beside its cluster's largest is rounding error."""


class _Directions(NamedTuple):
    """The eigenvalues and eigenvectors of some clusters' J, with a row for each direction."""

    owners: np.ndarray
    """The cluster that each direction belongs to."""
    shares: np.ndarray
    directions: np.ndarray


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
        ridge = np.diag(1e-12 * np.diag(information) + 1e-300)
        self.root = np.linalg.cholesky(information + ridge)
        self.inverse_root = np.linalg.inv(self.root)
        is_owned = owners >= 0
        owned_rows = rows if is_owned.all() else rows[is_owned]
        whitened = owned_rows @ self.inverse_root.T
        self.row_shares = np.einsum("rc,rc->r", whitened, whitened)
        """Each owned row's shares, added up."""
        total_shares = np.bincount(owners[is_owned], self.row_shares, len(self.copies)) / self.copies
        found = _notable_directions(whitened, owners[is_owned], total_shares > NEGLIGIBLE, self.copies)
        self.owners = found.owners
        self.shares = found.shares
        self.directions = found.directions

    @property
    def is_stood_in_for(self) -> np.ndarray:
        """Whether the model supplies the variance along each direction."""
        return self.shares > LARGEST_SHARE

    @property
    def stretches(self) -> np.ndarray:
        """What a pull is multiplied by along each direction: (1 - lambda)^(-1/2), or 1 where the model stands in."""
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
        # A pull's variance is lambda - lambda^2, so lambda^2 is missing for each copy of the cluster.
        missed = self.copies[self.owners[chosen]] * self.shares[chosen] ** 2
        return self.directions[chosen] @ self.inverse_root * np.sqrt(missed * variances)[:, None]

    def whitened(self, contrasts: np.ndarray) -> np.ndarray:
        """Write each contrast as a vector whose squared length is its variance under the model.

        Any columns of `contrasts` beyond this estimator's coefficients are ignored.
        """
        return contrasts[:, : len(self.root)] @ self.inverse_root.T * np.sqrt(self.dispersion)


def summing(places: np.ndarray, count: int, values: np.ndarray) -> sparse.csc_array:
    """The matrix that adds `values` times its operand's rows into so many places."""
    return sparse.csc_array((values, places, np.arange(len(places) + 1)), shape=(count, len(places)))


def _notable_directions(
    rows: np.ndarray, owners: np.ndarray, is_notable: np.ndarray, copies: np.ndarray
) -> _Directions:
    """Decompose each notable cluster's J, the sum of squares of its whitened rows. A share is that of one copy."""
    sizes = np.bincount(owners, minlength=len(copies))
    starts = np.cumsum(sizes) - sizes
    by_cluster = np.argsort(owners, kind="stable")
    found = [_Directions(owners[:0], np.empty(0), rows[:0])]  # There may be no notable cluster.
    for size in np.unique(sizes[is_notable]):  # Clusters of one size are decomposed at once.
        clusters = np.flatnonzero(is_notable & (sizes == size))
        their_rows = by_cluster[starts[clusters, None] + np.arange(size)]
        places, squares, directions = _principal_axes(rows[their_rows])
        shares = np.minimum(squares / copies[clusters[places]], 1)
        found.append(_Directions(clusters[places], shares, directions))
    return _Directions(
        owners=np.concatenate([each.owners for each in found]),
        shares=np.concatenate([each.shares for each in found]),
        directions=np.concatenate([each.directions for each in found]),
    )


def _principal_axes(stacked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the directions that the rows of each stacked matrix span, (matrices, rows, columns).

    Return, for each direction, the matrix's place in the stack, its rows' sum of squares, and the direction itself. The
    smaller of a matrix's two products with itself gives them several times as fast as its SVD.
    """
    is_wide = stacked.shape[1] < stacked.shape[2]
    squares, vectors = np.linalg.eigh(stacked @ stacked.mT if is_wide else stacked.mT @ stacked)
    is_spanned = squares > ROUNDING * squares[:, -1:]
    places, _ = np.nonzero(is_spanned)
    squares = squares[is_spanned]
    if not is_wide:
        return places, squares, vectors.mT[is_spanned]
    directions = (vectors.mT @ stacked)[is_spanned]
    directions /= np.sqrt(squares)[:, None]
    return places, squares, directions
