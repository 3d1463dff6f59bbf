"""The standardised fixed columns, held so that a category of many levels costs no more than its rows."""

from typing import Any

import numpy as np
from scipy import sparse

MOSTLY_ZERO = 0.1
FEWEST_SPARSE = 30
"""StandardColumns, under which dense products are quicker."""

Matrix = Any
"""A NumPy array or a sparse one."""


class StandardColumns:
    """X A as `values @ transform`. Centring would fill a dummy's zeros, so the dummies stay as they are in `values`."""

    def __init__(self, fixed: np.ndarray, basis: np.ndarray | None = None) -> None:
        """Without a basis A, the `values` are X's own columns made well conditioned."""
        is_sparse = sparse_columns(fixed)
        self.values: Matrix
        self.transform: np.ndarray
        if not is_sparse.any():
            self.values, self.transform = np.linalg.qr(fixed) if basis is None else (fixed @ basis, np.eye(len(basis)))
            return
        basis = np.eye(len(is_sparse)) if basis is None else basis
        others, triangle = np.linalg.qr(fixed[:, ~is_sparse])
        columns, rows = np.nonzero((fixed.T != 0) & is_sparse[:, None])
        entries = fixed[rows, columns]
        columns = np.cumsum(is_sparse)[columns] - 1
        lengths = np.sqrt(np.bincount(columns, entries**2))
        dummies = sparse.coo_array((entries / lengths[columns], (rows, columns)), (len(fixed), len(lengths)))
        self.values = sparse.hstack([dummies, sparse.coo_array(others)], format="csr")
        self.transform = np.vstack([basis[is_sparse] * lengths[:, None], triangle @ basis[~is_sparse]])


def sparse_columns(fixed: np.ndarray) -> np.ndarray:
    """Those that are worth holding as a sparse matrix."""
    if fixed.shape[1] < FEWEST_SPARSE:
        return np.zeros(fixed.shape[1], bool)
    found = np.count_nonzero(fixed, axis=0) < MOSTLY_ZERO * len(fixed)
    return found & (found.sum() >= FEWEST_SPARSE)


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def beside(matrix: Matrix, column: np.ndarray) -> Matrix:
    if sparse.issparse(matrix):
        return sparse.hstack([matrix, sparse.coo_array(column[:, None])], format="csr")
    return np.column_stack([matrix, column])


def scaled_rows(matrix: Matrix, multipliers: np.ndarray) -> Matrix:
    return sparse.diags_array(multipliers) @ matrix if sparse.issparse(matrix) else matrix * multipliers[:, None]


def gram(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """M' W M."""
    scaled = scaled_rows(matrix, np.sqrt(weights))
    return dense(scaled.T @ scaled)
