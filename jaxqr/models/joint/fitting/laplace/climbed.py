"""What the mode alone would miss of the effects that are climbed, and not integrated out.

At their mode those effects fit the rows better than their draws do, which would bias every other parameter. So the
gradient is also taken at pairs of points where each effect has moved one posterior SD, up or down at random.
"""

from typing import NamedTuple

import numpy as np

from jaxqr.models.joint.fitting.laplace.surface import Point, Surface

PAIRS = 6


class _Probes(NamedTuple):
    """The gradients at pairs of points on either side of one. Each array is (pairs, parameters)."""

    signs: np.ndarray
    """Each pair's move: 1 or -1 for a climbed effect, and 0 for any other parameter."""
    ahead: np.ndarray
    behind: np.ndarray


def level_information(surface: Surface, here: Point) -> dict[int, np.ndarray]:
    """The rows' information about each climbed effect, by factor, for `VectorChart.climbed`."""
    chart = surface.chart
    probes = _probe(surface, here)
    # The random signs leave only the curvature's diagonal (Bekas and others 2007).
    curvature = np.mean(probes.signs * (probes.behind - probes.ahead), axis=0) / 2
    over_prior = np.nan_to_num(curvature / here.located.precision)[chart.climbed_places]
    rows_over_prior = over_prior.clip(1) - 1

    factors = sorted(chart.climbed)
    ends = np.cumsum([len(chart.climbed[at]) for at in factors])
    information = {}
    for at, ratios in zip(factors, np.split(rows_over_prior, ends[:-1]), strict=True):
        sd = here.located.parameters.roots[at][0]
        information[at] = ratios / sd**2
    return information


def determinant_gradient(surface: Surface, here: Point) -> np.ndarray:
    """What averaging over the climbed effects adds to the gradient. It is that of Laplace's log determinant."""
    probes = _probe(surface, here)
    return np.mean(probes.ahead + probes.behind, axis=0) / 2 - here.gradient


def _probe(surface: Surface, here: Point) -> _Probes:
    """Take the gradient on either side of `here`. The chart measures a climbed effect in about its posterior SD."""
    places = surface.chart.climbed_places
    signs = np.zeros((PAIRS, len(here.theta)))
    signs[:, places] = surface.random.choice([-1, 1], signs[:, places].shape)
    gradients = surface.at_each(here.theta + np.vstack([signs, -signs]), lambda there: there.gradient)
    return _Probes(signs, ahead=np.array(gradients[:PAIRS]), behind=np.array(gradients[PAIRS:]))
