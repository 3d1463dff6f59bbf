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
    """`scores` are the gradients in each row's eta, with the random effects integrated out."""
    design = intervals.clusters.design
    clusters = intervals.clusters
    for piece in fitted_pieces(design):
        knots = len(piece.spline.knots)
        wider = min(max(2 * knots, DEFAULT_KNOTS), limits.BASIS)
        if not (columns := _further_columns(piece, design.weights, wider)).size:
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
    """Orthonormal, and orthogonal to those that the curve has."""
    x = piece.x[piece.rows]
    now = piece.spline
    root = np.sqrt(weights[piece.rows])[:, None]
    period = now.knots[-1] - now.knots[0] if now.is_cyclic else 0.0
    wider = learn_spline(place_knots(np.sort(x), KnotRule(knots, period)), now.is_cyclic, x, x)
    held, offered = (np.linalg.qr(root * np.column_stack([np.ones(len(x)), each(x)]))[0] for each in (now, wider))
    found = np.zeros((len(weights), max(len(wider.knots) - len(now.knots), 0)))
    directions = np.linalg.svd(offered - held @ (held.T @ offered), full_matrices=False)[0]
    found[piece.rows] = directions[:, : found.shape[1]] / np.maximum(root, 1e-150)
    return found


def _p_value(sums: np.ndarray, copies: np.ndarray) -> float:
    """Of the total's squared length, as a chi-square with the mean and variance that random signs would give it."""
    scaled = sums / np.sqrt(np.maximum(copies, 1))[:, None]
    lengths = np.sum(scaled**2, axis=1)
    variance = 2 * (np.sum((scaled.T @ scaled) ** 2) - np.sum(lengths**2 / np.maximum(copies, 1)))
    scale = max(variance, 1e-300) / (2 * lengths.sum())
    return float(special.chdtrc(lengths.sum() / scale, np.sum(sums.sum(axis=0) ** 2) / scale))
