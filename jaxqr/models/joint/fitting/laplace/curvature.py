"""The normal that approximates the posterior at its mode, and its checks."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxqr.models.joint.fitting.laplace.search import AS_CLOSE_AS_IT_SHOWS, CLOSELY, Climb
from jaxqr.models.joint.fitting.laplace.skew import Skew
from jaxqr.models.joint.fitting.laplace.surface import Point, Surface
from jaxqr.models.joint.fitting.record import LARGEST_SHIFT, Approximation
from jaxqr.models.joint.quadrature.guides import Moments
from jaxqr.models.joint.quadrature.vector import VectorChart

NUDGE = 0.05
"""The step of each finite difference, in the SDs that the search has learned."""
FLATTEST = 0.001
"""A direction counts as flat if it has less than this share of the curvature that the search has learned."""
TESTED_PAIRS = 3
"""So many mirrored pairs of draws check how far the log posterior falls."""


class Normal(NamedTuple):
    """The approximation. A draw is the mode's theta plus `root` times some standard *normals*, skewed by `skew`."""

    mode: Point
    """The mode, worked out again with the finer nodes."""
    root: np.ndarray
    """A root of the covariance, which is the inverse of the curvature. It is not triangular."""
    skew: Skew
    to_finer_mode: np.ndarray
    """The Newton step to the mode under the finer nodes, as the normals that would lead there."""
    moment_slopes: np.ndarray
    """How each subject's `mean_and_log_sd` moves with each of the normals: (parameters, 2, effects + 1, subjects)."""
    checks: Approximation


def normal_at_mode(climb: Climb) -> Normal:
    """Finish the search, take the curvature from differences of the gradient, and check the result."""
    surface = climb.surface
    is_settled, under_finer = _settle(climb)
    mode = climb.here

    # The search has learned the covariance roughly. The curvature is measured along the axes of that guess, so it would
    # be the identity if the guess were right.
    variances, guessed_axes = linalg.eigh(climb.covariance)
    guessed_root = guessed_axes * np.sqrt(np.abs(variances))
    curvature, moment_slopes = _differences(surface, mode, guessed_root)
    eigenvalues, axes = linalg.eigh(curvature)
    # The search may go on from here. With the eigenvalues made positive, its Newton steps still lead uphill.
    measured_axes = guessed_root @ axes
    climb.use_measured(measured_axes / np.maximum(np.abs(eigenvalues), FLATTEST) @ measured_axes.T)

    # In a direction that does not bend down, the guess stands in, so that there are draws to look at.
    correction = axes / np.sqrt(np.where(eigenvalues > FLATTEST, eigenvalues, 1))
    correction = correction @ _rotation(guessed_root @ correction, surface.chart)
    root = guessed_root @ correction
    skew = Skew.along(root.T[: surface.chart.count_sds], surface, mode)

    squared_distance = np.sum((mode.gradient @ root) ** 2)
    checks = Approximation(
        nodes=surface.count_nodes,
        is_settled=is_settled and bool(squared_distance < AS_CLOSE_AS_IT_SHOWS),
        is_curved=bool(eigenvalues.min() > FLATTEST),
        shift=_shift(under_finer.gradient, root @ root.T),
        fall=_fall(surface, mode, root, skew),
    )
    return Normal(
        mode=under_finer,
        root=root,
        skew=skew,
        to_finer_mode=under_finer.gradient @ root,
        moment_slopes=np.tensordot(correction.T.astype(np.float32), moment_slopes, 1),
        checks=checks,
    )


def mean_and_log_sd(moments: Moments | None) -> np.ndarray:
    """Each subject's posterior mean and log SD, (2, effects + 1, subjects). Without random effects it is empty."""
    return np.zeros((2, 0, 0)) if moments is None else np.stack([moments.mean, moments.log_sds])


def _settle(climb: Climb) -> tuple[bool, Point]:
    """Refine the nodes until finer ones hardly move the mode.

    Return whether the search settled, and its last point under those finer nodes.
    """
    while True:
        climb.match_guides()
        is_settled = climb.run(CLOSELY)
        under_finer = climb.surface.at(climb.here.theta, finer=True)
        is_coarse = _shift(under_finer.gradient - climb.here.gradient, climb.covariance) > LARGEST_SHIFT
        if not (is_coarse and climb.may_go_on and climb.refine()):
            return is_settled, under_finer


def _differences(surface: Surface, mode: Point, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nudge the mode along each column of `axes`. Return the curvature and the subjects' moments' slopes along them."""
    at_mode = mean_and_log_sd(mode.moments)

    def changes(nudged: Point) -> tuple[np.ndarray, np.ndarray]:
        gradient_fall = (mode.gradient - nudged.gradient) / NUDGE
        moment_slopes = (mean_and_log_sd(nudged.moments) - at_mode) / NUDGE
        return gradient_fall, moment_slopes.astype(np.float32)

    gradient_falls, moment_slopes = zip(*surface.at_each(mode.theta + NUDGE * axes.T, changes), strict=True)
    curvature = np.nan_to_num(np.stack(gradient_falls) @ axes)
    return (curvature + curvature.T) / 2, np.stack(moment_slopes)


def _rotation(root: np.ndarray, chart: VectorChart) -> np.ndarray:
    """Turn a root so that only the first normals move the SDs, and the last move nothing but the climbed effects.

    The covariance stays the same. `Skew` then acts on those first normals, and a pair of draws shares the last.
    """
    not_climbed = np.delete(root, chart.climbed_places, axis=0)
    sds_first = np.roll(not_climbed, chart.count_sds, axis=0)
    rotation, _ = linalg.qr(sds_first.T)
    return rotation


def _shift(gradient: np.ndarray, covariance: np.ndarray) -> float:
    """How far the Newton step for this gradient moves any parameter, in its SDs."""
    return float(np.max(np.abs(covariance @ gradient) / np.sqrt(np.abs(np.diag(covariance)))))


def _fall(surface: Surface, mode: Point, root: np.ndarray, skew: Skew) -> float:
    """How far the log posterior falls from the mode to a typical draw, over how far the normal's does."""
    normals = np.random.default_rng(0).standard_normal((TESTED_PAIRS, len(root)))
    thetas = mode.theta + skew.applied(np.vstack([normals, -normals])) @ root.T
    falls = surface.at_each(thetas, lambda there: mode.value - there.value)
    by_pair = np.reshape(falls, (2, TESTED_PAIRS)).sum(axis=0)
    ratios = by_pair / np.sum(normals**2, axis=1)  # A normal falls by half its sum of squares, twice in a pair.
    return float(np.median(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf)))
