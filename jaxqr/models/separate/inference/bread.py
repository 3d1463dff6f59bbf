"""How much the sandwich's bread varies from one table to the next.

The check loss bends only where a residual is zero. So the posterior's curvature is a kernel estimate of the density at
the quantile, in which a row counts by its *nearness* K = P (1 - P). P is its posterior chance of lying below the fit.
Few rows are near, above all in a tail. docs/method/intervals.md has the rule.
"""

import numpy as np

from jaxqr.analysis.inference.clusters import row_copies
from jaxqr.analysis.inference.leverage import Leverage
from jaxqr.models.separate.fitting.record import Posterior

KERNEL_HEIGHT = 0.1755
"""E[K^2] / E[K] of the nearness K, for P = Phi(t) and t spread evenly. The rows' own squares would not do, since they
hold the scores' Monte Carlo error, which drowns the few near rows of a large table."""
FEWEST_ROWS = 2000
ROWS_PER_TERM = 20
"""A table with more rows than both has its fourth moments taken from a sample."""
MOST_VALUES = 2**18
"""The most values of rows by contrasts that are held at once."""


def nearness(posterior: Posterior, p_index: int) -> np.ndarray:
    """Each row's K = P (1 - P).

    A row's score is (p - P) weight / sigma, up to Monte Carlo error, which may take P past 0 or 1.
    """
    weights = posterior.design.weights
    sigma = posterior.scale[p_index].mean()
    below = posterior.quantiles[p_index] - posterior.scores[p_index] * sigma / np.where(weights > 0, weights, 1)
    return below * (1 - below)


class BreadNoise:
    """The noise of one quantile's bread. A row's *part* a in a contrast is its share of the information about it."""

    def __init__(
        self, posterior: Posterior, p_index: int, rows: np.ndarray, information: np.ndarray, leverage: Leverage
    ) -> None:
        """`rows` are the data's, net of what the effects absorb, and `information` is their sum of squares.

        The rest of the `leverage`'s information comes from the priors and the effects, and needs no density.
        """
        self.inverse_root = leverage.inverse_root
        self.information = information
        self.near_information = (rows.T * nearness(posterior, p_index)) @ rows
        most = max(FEWEST_ROWS, ROWS_PER_TERM * rows.shape[1])
        chosen, self.counts = _sample(leverage.row_shares[: len(rows)], most)
        self.rows = rows[chosen]
        self.copies = np.maximum(row_copies(posterior.design)[chosen], 1)

    def of_contrasts(self, contrasts: np.ndarray) -> np.ndarray:
        """The variance of the logarithm of each contrast's robust variance, that is due to the bread."""
        size = max(MOST_VALUES // len(self.rows), 1)
        blocks = np.split(contrasts, range(size, len(contrasts), size))
        return np.concatenate([self._of_block(each) for each in blocks])

    def of_test(self, contrasts: np.ndarray) -> float:
        """The bread's noise in a test of several contrasts, matched to a Wishart matrix by the noise of all entries."""
        directions = self.inverse_root.T @ np.linalg.qr(self.inverse_root @ contrasts.T).Q
        parts = np.sum((self.rows @ directions) ** 2, axis=1, keepdims=True)
        share_by_direction, near_by_direction = self._shares(directions)
        share = np.sum(share_by_direction, keepdims=True)
        near = np.sum(near_by_direction, keepdims=True)
        pairs = len(contrasts) * (len(contrasts) + 1) / 2
        return _noise(share, near, self._typical(parts) / pairs).item()

    def _of_block(self, contrasts: np.ndarray) -> np.ndarray:
        whitened = self.inverse_root @ contrasts.T
        lengths = np.linalg.norm(whitened, axis=0)
        directions = self.inverse_root.T @ (whitened / np.where(lengths > 0, lengths, 1))
        share, near = self._shares(directions)
        return _noise(share, near, self._typical((self.rows @ directions) ** 2))

    def _shares(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the rows' parts in each direction, and that with each part multiplied by its nearness."""
        share = np.sum(directions * (self.information @ directions), axis=0)
        near = np.sum(directions * (self.near_information @ directions), axis=0)
        return share, near

    def _typical(self, parts: np.ndarray) -> np.ndarray:
        """The mean of one observation's part, weighted by that part."""
        return (self.counts / self.copies) @ parts**2 / np.maximum(self.counts @ parts, 1e-300)


def _noise(share: np.ndarray, near: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """4 log(1 + r), where r is the bread's relative variance.

    `share` is the sum of the rows' parts a, `near` is the sum of a K, and `typical` is the sum of a^2 over that of a.
    """
    share = np.maximum(share, 1e-100)
    of_one_row = np.maximum(KERNEL_HEIGHT * share / np.maximum(near, 1e-200) - 1, 0)
    # Both are relative variances. The rows' curvature rests on one row at the least, since a fit passes through one.
    of_rows = np.minimum(of_one_row * typical / share, 1)
    # The variance goes as the curvature to the power of -2.
    return 4 * np.log1p(of_rows * share**2)


def _sample(shares: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows at even steps through their `shares` of the information, and how many rows each stands for."""
    if len(shares) <= most or not 0 < shares.sum() < np.inf:
        return np.arange(len(shares))[:most], np.ones(min(len(shares), most))
    order = np.argsort(shares)
    ends = np.cumsum(shares[order])
    step = ends[-1] / most
    points = (np.arange(most) + 0.5) * step
    chosen, hits = np.unique(order[np.searchsorted(ends, points)], return_counts=True)
    return chosen, hits * step / shares[chosen]
