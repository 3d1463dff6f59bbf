"""A normal stand-in for the moving effects' posterior: that of a linear mixed model for the rows' residuals.

With standardised effects u, the residuals are r = Z u + error, and W holds the errors' precisions. So u has the mean
(Z'WZ + I)^-1 Z'W r and the covariance (Z'WZ + I)^-1. Only r differs from draw to draw.
"""

from typing import Any

import numpy as np
from scipy import sparse

from jaxqr.models.joint.distribution import LOGISTIC_SD
from jaxqr.models.joint.inference.histories.moving import MovingHistory
from jaxqr.models.joint.inference.histories.target import Deviates

HUBER = 2.0
"""A row pulls on the stand-in as if it were at most so many SDs away."""
HUBER_STEPS = 14


def draw_stand_in(history: MovingHistory, random: np.random.Generator) -> tuple[dict[int, np.ndarray], Deviates]:
    """Return the stand-in's means of each factor's effects, (draws, effects, levels), and deviates drawn about them."""
    residuals, variances = _residuals_and_variances(history)
    roots = {}
    columns = []
    for at, factor in history.factors.items():
        drawn = history.roots[at]
        roots[at] = np.linalg.cholesky(np.mean(drawn @ drawn.mT, axis=0))
        columns += [factor.members * each[:, None] for each in roots[at].T @ factor.columns]
    z = sparse.hstack(columns).tocsc()

    weights = _huber_weights(z, residuals.mean(axis=0), variances, history.weights)
    equations = _factorised(z, weights)
    mean_u = equations.solve(z.T @ (weights * residuals).T).T
    # This noise has the covariance Z'WZ + I, so the solution for it has the inverse.
    noise = z.T @ (np.sqrt(weights) * random.standard_normal(residuals.shape)).T
    noise = noise + random.standard_normal(noise.shape)
    scatter_u = equations.solve(noise).T

    means = _by_factor(mean_u, roots, history)
    deviates = _by_factor(scatter_u, roots, history)
    # The stand-in knows nothing of the spread effects, so they come from their prior.
    of_subjects = deviates[history.subject]
    spreads = random.standard_normal(of_subjects[:, :1].shape)
    deviates[history.subject] = np.concatenate([of_subjects, spreads], axis=1)
    return means, deviates


def _residuals_and_variances(history: MovingHistory) -> tuple[np.ndarray, np.ndarray]:
    """The residuals r on the latent scale, (draws, rows), and the variance of each row's error."""
    y = history.responses.y
    location = np.hstack([law.location for law in history.held_laws])[:, : len(y)]
    log_scale = np.hstack([law.shape.linear[:, 0].mean(axis=0) for law in history.held_laws])[: len(y)]
    variances = (LOGISTIC_SD * np.exp(log_scale.astype(float))) ** 2
    if history.responses.resolution is not None:
        return y - location, variances
    # A low count tells little of its latent value.
    return np.log(y + 0.5) - location, variances + 1 / (y + 0.5)


def _huber_weights(z: Any, residuals: np.ndarray, variances: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The diagonal of W, lowered for the rows that stay far from the fit."""
    weights = powers / variances
    for _ in range(HUBER_STEPS):
        fitted = z @ _factorised(z, weights).solve(z.T @ (weights * residuals))
        distances = np.abs(residuals - fitted) / np.sqrt(variances)
        weights = powers / variances / np.maximum(distances / HUBER, 1)
    return weights


def _factorised(z: Any, weights: np.ndarray) -> Any:
    """Z'WZ + I, ready to solve with."""
    from scipy.sparse.linalg import splu

    return splu((z.T @ (z * weights[:, None]) + sparse.eye_array(z.shape[1])).tocsc())


def _by_factor(u: np.ndarray, roots: dict[int, np.ndarray], history: MovingHistory) -> dict[int, np.ndarray]:
    """Each factor's effects L u, (draws, effects, levels), from all standardised effects end to end."""
    ends = np.cumsum([len(root) * len(history.factors[at].levels) for at, root in roots.items()])
    effects = {}
    for (at, root), part in zip(roots.items(), np.hsplit(u, ends[:-1]), strict=True):
        effects[at] = root @ part.reshape(len(u), len(root), -1)
    return effects
