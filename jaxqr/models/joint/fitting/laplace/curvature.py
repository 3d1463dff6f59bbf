"""The normal that approximates the posterior at its mode, and its checks."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxqr.models.joint.fitting.laplace.search import AS_CLOSE_AS_IT_SHOWS, CLOSELY, Climb
from jaxqr.models.joint.fitting.laplace.skew import Skew
from jaxqr.models.joint.fitting.laplace.surface import Point, Surface
from jaxqr.models.joint.fitting.record import LARGEST_SHIFT, Approximation
from jaxqr.models.joint.quadrature.guides import Moments

NUDGE = 0.05
"""Of each difference, in the SDs that the search has learned."""
FLATTEST = 0.001
"""Of the curvature that the search has learned. A direction with less counts as having none."""
TESTED_PAIRS = 3


class Normal(NamedTuple):
    """Its steps are the mode's plus `root` times standard normals, with the `skew` applied to those."""

    mode: Point
    """Worked out with the finer nodes."""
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
    is_settled, under_finer = _settle(climb)
    mode = climb.here
    variances, axes = linalg.eigh(climb.inverse)
    guess = axes * np.sqrt(np.abs(variances))

    at_mode = mean_and_log_sd(mode.moments)

    def changes(moved: Point) -> tuple[np.ndarray, np.ndarray]:
        response = (mean_and_log_sd(moved.moments) - at_mode) / NUDGE
        return (mode.gradient - moved.gradient) / NUDGE, response.astype(np.float32)

    falls, responses = map(np.stack, zip(*surface.at_each(mode.step + NUDGE * guess.T, changes), strict=True))
    curvature = np.nan_to_num(falls @ guess)
    bends, axes = linalg.eigh((curvature + curvature.T) / 2)
    # Should the search go on, it strides along a direction that bends up as it would if that bent down.
    climb.inverse = guess @ axes / np.maximum(np.abs(bends), FLATTEST) @ (guess @ axes).T
    # Where it does not bend down, the search's own guess stands in, so that there are draws to look at.
    turn = axes / np.sqrt(np.where(bends > FLATTEST, bends, 1))
    # Turned so that the first normals alone move the SDs, and the last move only the climbed effects.
    sds = surface.chart.count_sds
    others = np.delete(guess @ turn, surface.chart.climbed_places, axis=0)
    turn = turn @ linalg.qr(np.roll(others, sds, axis=0).T)[0]
    root = guess @ turn
    distance = np.sum((mode.gradient @ root) ** 2)

    skew = Skew.along(root.T[:sds], surface, mode)
    finer = under_finer.gradient @ root
    checks = Approximation(
        nodes=surface.count_nodes,
        is_settled=is_settled and bool(distance < AS_CLOSE_AS_IT_SHOWS),
        is_curved=bool(bends[0] > FLATTEST),
        shift=_shift(under_finer.gradient, root @ root.T),
        fall=_fall(surface, mode, root, skew),
    )
    return Normal(under_finer, root, skew, finer, np.tensordot(turn.T.astype(np.float32), responses, 1), checks)


def _settle(climb: Climb) -> tuple[bool, Point]:
    """Refine the nodes until finer ones hardly move the mode. Says if it settled, and what those finer ones give."""
    while True:
        climb.match_guides()
        is_settled = climb.run(CLOSELY)
        under_finer = climb.surface.at(climb.here.step, finer=True)
        is_coarse = _shift(under_finer.gradient - climb.here.gradient, climb.inverse) > LARGEST_SHIFT
        if not (is_coarse and climb.has_turns and climb.refine()):
            return is_settled, under_finer


def _shift(gradient: np.ndarray, covariance: np.ndarray) -> float:
    """How far the Newton step for this gradient moves any parameter, in its SDs."""
    return float(np.max(np.abs(covariance @ gradient) / np.sqrt(np.abs(np.diag(covariance)))))


def _fall(surface: Surface, mode: Point, root: np.ndarray, skew: Skew) -> float:
    """How far the log posterior falls from the mode to a typical draw, over how far the normal's does."""
    normals = np.random.default_rng(0).standard_normal((TESTED_PAIRS, len(root)))
    steps = mode.step + skew.applied(np.vstack([normals, -normals])) @ root.T
    falls = surface.at_each(steps, lambda there: mode.value - there.value)
    ratios = np.reshape(falls, (2, -1)).sum(axis=0) / np.sum(normals**2, axis=1)
    return float(np.median(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf)))


def mean_and_log_sd(moments: Moments | None) -> np.ndarray:
    """(2, effects + 1, subjects). Empty without random effects."""
    return np.zeros((2, 0, 0)) if moments is None else np.stack([moments.mean, moments.log_sds])
