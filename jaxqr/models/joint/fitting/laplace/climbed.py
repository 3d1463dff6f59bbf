"""What the mode alone would miss of the effects that are climbed, and not integrated out.

At their mode those effects fit the rows better than their draws do, which would bias every other parameter. So the
gradient is also taken at pairs of points where each effect has moved one width, up or down at random.
"""

import numpy as np

from jaxqr.models.joint.fitting.laplace.surface import Point, Surface

PAIRS = 6


def level_information(surface: Surface, here: Point) -> dict[int, np.ndarray]:
    """See `VectorChart.climbed`. The random signs leave only the curvature's diagonal (Bekas and others 2007)."""
    chart = surface.chart
    signs, ahead, behind = _gradients_around(surface, here)
    curvature = np.mean(signs * (behind - ahead), axis=0) / 2
    over_prior = np.nan_to_num(curvature / here.located.precision)[chart.climbed_places].clip(1) - 1
    factors = sorted(chart.climbed)
    parts = np.split(over_prior, np.cumsum([len(chart.climbed[at]) for at in factors])[:-1])
    return {at: each / here.located.parameters.roots[at][0] ** 2 for at, each in zip(factors, parts, strict=True)}


def tilt(surface: Surface, here: Point) -> np.ndarray:
    """What averaging over those effects adds to the gradient. It is the gradient of Laplace's log determinant."""
    _, ahead, behind = _gradients_around(surface, here)
    return np.mean(ahead + behind, axis=0) / 2 - here.gradient


def _gradients_around(surface: Surface, here: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signs, and the gradients with those added and taken off. Each is (pairs, parameters)."""
    places = surface.chart.climbed_places
    signs = np.zeros((PAIRS, len(here.step)))
    signs[:, places] = surface.random.choice([-1, 1], signs[:, places].shape)
    gradients = surface.at_each(here.step + np.vstack([signs, -signs]), lambda there: there.gradient)
    return signs, np.array(gradients[:PAIRS]), np.array(gradients[PAIRS:])
