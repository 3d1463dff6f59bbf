"""Whether a smooth's basis is too narrow: a score test of the columns that twice as many knots would add."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxqr.analysis.inference.clusters import membership, row_copies
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.design.coding.smooths import fitted_pieces
from jaxqr.design.evaluation.smooths import Piece
from jaxqr.design.functions.smooths import DEFAULT_KNOTS, KnotRule, learn_spline, place_knots
from jaxqr.formula import limits

FALSE_ALARMS = 0.002
"""The share of sound fits that get the note, however many smooths they have."""


def narrow_basis_notes(intervals: Intervals, scores: np.ndarray) -> Iterator[str]:
    """Name the smooths that need more knots.

    `scores` are the gradients in each row's eta, with the random effects integrated out.
    """
    clusters = intervals.clusters
    design = clusters.design
    for piece in fitted_pieces(design):
        knots = len(piece.spline.knots)
        wider = min(max(2 * knots, DEFAULT_KNOTS), limits.BASIS)
        columns = _further_columns(piece, design.weights, wider)
        if not columns.size:
            continue
        if intervals.robust:
            sums = membership(clusters.units, scores) @ columns
            copies = clusters.copies
        else:
            sums = scores[:, None] * columns
            copies = row_copies(design)
        if _p_value(sums, copies) * len(design.smooths) < FALSE_ALARMS:
            yield (
                f"The data bend faster than {piece.name} can with its {knots} knots, so its curve misses some detail. "
                f"Fit again with k = {wider}."
            )


def _further_columns(piece: Piece, weights: np.ndarray, knots: int) -> np.ndarray:
    """The columns that so many knots would add. They are orthonormal, and orthogonal to those that the curve has."""
    x = piece.x[piece.rows]
    present = piece.spline
    root_weights = np.sqrt(weights[piece.rows])[:, None]
    period = present.knots[-1] - present.knots[0] if present.is_cyclic else 0.0
    wider_knots = place_knots(np.sort(x), KnotRule(knots, period))
    wider = learn_spline(wider_knots, present.is_cyclic, x, x)

    def orthonormal(columns: np.ndarray) -> np.ndarray:
        return np.linalg.qr(root_weights * np.column_stack([np.ones(len(x)), columns])).Q

    held = orthonormal(present(x))
    offered = orthonormal(wider(x))
    directions = np.linalg.svd(offered - held @ (held.T @ offered), full_matrices=False).U
    count = max(len(wider.knots) - len(present.knots), 0)
    found = np.zeros((len(weights), count))
    found[piece.rows] = directions[:, :count] / np.maximum(root_weights, 1e-150)
    return found


def _p_value(sums: np.ndarray, copies: np.ndarray) -> float:
    """Test the squared length of the units' total, by a chi-square with the mean and variance of random signs."""
    statistic = np.sum(sums.sum(axis=0) ** 2)
    copies = np.maximum(copies, 1)
    scaled = sums / np.sqrt(copies)[:, None]
    squared_lengths = np.sum(scaled**2, axis=1)
    mean = squared_lengths.sum()
    variance = 2 * (np.sum((scaled.T @ scaled) ** 2) - np.sum(squared_lengths**2 / copies))
    scale = max(variance, 1e-300) / (2 * mean)
    return float(special.chdtrc(mean / scale, statistic / scale))
