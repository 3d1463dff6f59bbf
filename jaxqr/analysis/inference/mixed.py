"""The mixed-model equations of a Gaussian working model, which say how much of a column the effects absorb.

X holds the fixed columns and Z the random ones. The diagonal matrix W holds each row's `information`, so the rows have
the covariance V = W^-1 + ZZ'. The effects *absorb* (Z'WZ + I)^-1 Z'WX of the columns X.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxqr.analysis.inference.columns import Matrix, dense
from jaxqr.design import Design, Units
from jaxqr.panel import is_nested_in

TOLERANCE = 1e-10


class MixedEquations:
    """The equations for the effects u = L^-1 alpha, whose prior is standard normal.

    `roots` are the factors' L's, in the user's units.
    """

    def __init__(self, design: Design, roots: Sequence[np.ndarray]) -> None:
        self.groupings = design.groupings
        self.loaded = [each.columns @ root for each, root in zip(design.groupings, roots, strict=True)]
        """Each factor's random columns, times its L."""
        self.z_transposed = _effects(design, self.loaded)
        """The matrix Z', (effects, rows). Within a factor the levels vary fastest."""

    def outside(self, units: Units) -> np.ndarray:
        """The effects of the factors whose levels span several units."""
        spanning = [not is_nested_in(each.codes, units.codes) for each in self.groupings]
        sizes = np.array([len(each.levels) * len(each.terms) for each in self.groupings], int)
        return np.flatnonzero(np.repeat(spanning, sizes))

    def sides(self, information: np.ndarray, columns: Matrix) -> np.ndarray:
        """The equations' right-hand sides, Z'WX."""
        return dense(self._weighted(information) @ columns)

    def marginal_rows(
        self, information: np.ndarray, columns: np.ndarray, absorbed: np.ndarray, units: Units, survey: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows whose sum of squares is X'V^-1 X, and the unit that owns each, which is -1 if none does.

        They are the data's rows net of what the effects absorb, and then one for each effect's prior. Each row of the
        data, and each effect of its levels, counts `survey` times.
        """
        first_rows = self.z_transposed.indices[self.z_transposed.indptr[:-1]]  # One row of each effect's level.
        of_data = (columns - self.z_transposed.T @ absorbed) * np.sqrt(survey * information)[:, None]
        of_effects = absorbed * np.sqrt(survey[first_rows])[:, None]
        owners = units.codes[first_rows].astype(int)
        owners[self.outside(units)] = -1
        return np.vstack([of_data, of_effects]), np.concatenate([units.codes, owners])

    def solve(self, information: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """(Z'WZ + I)^-1 sides, by conjugate gradients on all columns at once. One random intercept takes one step."""
        products = self._weighted(information) @ self.z_transposed.T
        preconditioner = 1 / (products.diagonal()[:, None] + 1)
        solution = np.zeros_like(sides)
        residual = sides.copy()
        direction = preconditioner * sides
        size = np.einsum("ij,ij->j", residual, direction)
        small_enough = TOLERANCE**2 * size
        for _ in range(10 * len(sides)):
            image = products @ direction + direction
            step = size / np.maximum(np.einsum("ij,ij->j", direction, image), 1e-300)
            solution += step * direction
            residual -= step * image
            last_size = size
            size = np.einsum("ij,ij,i->j", residual, residual, preconditioner[:, 0])
            if not (size > small_enough).any():
                break
            direction = preconditioner * residual + size / np.maximum(last_size, 1e-300) * direction
        return solution

    def _weighted(self, information: np.ndarray) -> sparse.csr_array:
        """The product Z'W."""
        effects = self.z_transposed
        values = effects.data * information[effects.indices]
        return sparse.csr_array((values, effects.indices, effects.indptr), shape=effects.shape)


def _effects(design: Design, loaded: Sequence[np.ndarray]) -> sparse.csr_array:
    """Build Z' in one go, since in a small table making a sparse matrix costs more than using it."""
    rows = len(design.y)
    count = 0
    places: list[np.ndarray] = [np.empty((rows, 0), int)]
    for grouping, columns in zip(design.groupings, loaded, strict=True):
        places.append(count + grouping.codes[:, None] + len(grouping.levels) * np.arange(columns.shape[1]))
        count += len(grouping.levels) * columns.shape[1]
    values = np.hstack([np.empty((rows, 0)), *loaded])
    starts = values.shape[1] * np.arange(rows + 1)
    return sparse.csc_array((values.ravel(), np.hstack(places).ravel(), starts), shape=(count, rows)).tocsr()
