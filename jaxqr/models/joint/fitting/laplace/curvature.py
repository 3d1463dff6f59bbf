"""The normal that approximates the posterior at its mode, and its checks."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxqr.models.joint.fitting.laplace.search import AS_CLOSE_AS_IT_SHOWS, CLOSELY, Climb
from jaxqr.models.joint.fitting.laplace.skew import Skew
from jaxqr.models.joint.fitting.laplace.surface import Point, Surface
from jaxqr.models.joint.fitting.record import Approximation
from jaxqr.models.joint.quadrature.guides import Moments

NUDGE = 0.05
"""Of each difference, in the SDs that the search has learned."""
FLATTEST = 0.001
"""Of the curvature that the search has learned. A direction with less counts as having none."""
TESTED_PAIRS = 3


class Normal(NamedTuple):
    """Its steps are the mode's plus `root` times standard normals, with the `skew` applied to those."""

    mode: Point
    root: np.ndarray
    skew: Skew
    finer: np.ndarray
    """The Newton step to the mode under finer nodes, as the standard normals that would lead there."""
    responses: np.ndarray
    """How each subject's `mean_and_log_sd` moves with each of the normals: (parameters, 2, effects + 1, subjects)."""
    checks: Approximation


def normal_at_mode(climb: Climb) -> Normal:
    """Finish the search, and take the curvature from differences of the gradient."""
    surface = climb.surface
    climb.match_guides()
    is_settled = climb.run(CLOSELY)
    mode = climb.here
    variances, axes = linalg.eigh(climb.inverse)
    guess = axes * np.sqrt(np.abs(variances))

    falls = np.empty_like(guess)
    at_mode = mean_and_log_sd(mode.moments)
    responses = np.empty((len(guess), *at_mode.shape), np.float32)
    for at, direction in enumerate(guess.T):
        moved = surface.at(mode.step + NUDGE * direction)
        falls[at] = (mode.gradient - moved.gradient) / NUDGE
        responses[at] = (mean_and_log_sd(moved.moments) - at_mode) / NUDGE
    curvature = np.nan_to_num(falls @ guess)
    bends, axes = linalg.eigh((curvature + curvature.T) / 2)
    # Where it does not bend down, the search's own guess stands in, so that there are draws to look at.
    turn = axes / np.sqrt(np.where(bends > FLATTEST, bends, 1))
    # Turned so that the first normals alone move the SDs, each with the other parameters following it.
    sds = surface.chart.count_sds
    turn = turn @ linalg.qr((guess @ turn)[-sds:].T)[0] if sds else turn
    root = guess @ turn
    climb.inverse = root @ root.T
    distance = np.sum((mode.gradient @ root) ** 2)

    skew = Skew.along(root.T[:sds], surface, mode)
    finer = surface.at(mode.step, finer=True).gradient @ root
    checks = Approximation(
        nodes=surface.count_nodes,
        is_settled=is_settled and bool(distance < AS_CLOSE_AS_IT_SHOWS),
        is_curved=bool(bends[0] > FLATTEST),
        shift=float(np.max(np.abs(root @ finer) / np.linalg.norm(root, axis=1))),
        fall=_fall(surface, mode, root, skew),
    )
    return Normal(mode, root, skew, finer, np.tensordot(turn.T.astype(np.float32), responses, 1), checks)


def _fall(surface: Surface, mode: Point, root: np.ndarray, skew: Skew) -> float:
    """How far the log posterior falls from the mode to a typical draw, over how far the normal's does."""
    ratios = []
    for normals in np.random.default_rng(0).standard_normal((TESTED_PAIRS, len(root))):
        pair = mode.step + skew.applied(np.stack([normals, -normals])) @ root.T
        falls = [mode.value - surface.at(each).value for each in pair]
        ratios.append(np.sum(falls) / (normals @ normals))
    return float(np.median(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf)))


def mean_and_log_sd(moments: Moments | None) -> np.ndarray:
    """(2, effects + 1, subjects). Empty without random effects."""
    return np.zeros((2, 0, 0)) if moments is None else np.stack([moments.mean, moments.log_sds])
