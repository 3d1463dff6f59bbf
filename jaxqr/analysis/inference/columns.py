"""The standardised fixed columns, held so that a category of many levels costs no more than its rows."""

from typing import Any

import numpy as np
from scipy import sparse

MOSTLY_ZERO = 0.1
"""A column may be held sparsely if less than this share of its entries are not zero."""
FEWEST_SPARSE = 30
"""With fewer mostly zero columns than this, dense products are quicker."""

Matrix = Any
"""A NumPy array or a sparse one."""


class StandardColumns:
    """The fixed columns X in a basis A, held as X A = `values @ transform`.

    Centring would fill a dummy's zeros, so the dummies stay as they are in `values`.
    """

    def __init__(self, fixed: np.ndarray, basis: np.ndarray | None = None) -> None:
        """Hold the `fixed` columns X in the basis A. Without one, the `values` are X made well conditioned."""
        is_sparse = sparse_columns(fixed)
        self.values: Matrix
        self.transform: np.ndarray
        if not is_sparse.any():
            if basis is None:
                self.values, self.transform = np.linalg.qr(fixed)
            else:
                self.values = fixed @ basis
                self.transform = np.eye(len(basis))
            return
        basis = np.eye(len(is_sparse)) if basis is None else basis
        others, triangle = np.linalg.qr(fixed[:, ~is_sparse])
        columns, rows = np.nonzero((fixed.T != 0) & is_sparse[:, None])
        entries = fixed[rows, columns]
        among_sparse = np.cumsum(is_sparse)[columns] - 1
        lengths = np.sqrt(np.bincount(among_sparse, entries**2))
        scaled_entries = entries / lengths[among_sparse]
        dummies = sparse.coo_array((scaled_entries, (rows, among_sparse)), shape=(len(fixed), len(lengths)))
        self.values = sparse.hstack([dummies, sparse.coo_array(others)], format="csr")
        self.transform = np.vstack([basis[is_sparse] * lengths[:, None], triangle @ basis[~is_sparse]])


def sparse_columns(fixed: np.ndarray) -> np.ndarray:
    """Whether each column is worth holding in a sparse matrix."""
    none = np.zeros(fixed.shape[1], bool)
    if fixed.shape[1] < FEWEST_SPARSE:
        return none
    is_mostly_zero = np.count_nonzero(fixed, axis=0) < MOSTLY_ZERO * len(fixed)
    return is_mostly_zero if is_mostly_zero.sum() >= FEWEST_SPARSE else none


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def beside(matrix: Matrix, column: np.ndarray) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.hstack([matrix, sparse.coo_array(column[:, None])], format="csr")
    return np.column_stack([matrix, column])


def scaled_rows(matrix: Matrix, multipliers: np.ndarray) -> Matrix:
    return sparse.diags_array(multipliers) @ matrix if sparse.issparse(matrix) else matrix * multipliers[:, None]


def gram(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """The product M'WM, where the diagonal matrix W holds the rows' weights."""
    scaled = scaled_rows(matrix, np.sqrt(weights))
    return dense(scaled.T @ scaled)
