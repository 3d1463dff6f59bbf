"""The units in which a sampler sees the response, so that a prior means the same for grams as for tonnes."""

from typing import Any, NamedTuple

import numpy as np

from jaxqr.errors import InputError

GRID = 2.0**-30
"""Standardised values are multiples of this, so that the same table in other units gives the very same draws."""
WINSORISED = 0.05
"""The share at each end that is pulled in before the SD is taken, so that a stray value cannot set the unit."""
FARTHEST = 1e12
"""The most units that a value may lie from the origin. A larger one's square might overflow single precision."""
FINEST = 2.0**-20
"""Values that are nearer than this share of the unit are ties, which differ only by their arithmetic."""


class Scaling(NamedTuple):
    """A measurement y is sampled as (y - offset - origin) / unit. Counts are sampled as they are."""

    origin: float = 0.0
    unit: float = 1.0
    resolution: float | None = None
    """The step that a measurement was rounded to, in those units. None for counts. `Design.grid` overrides it."""

    @property
    def is_measured(self) -> bool:
        return self.resolution is not None

    @property
    def step(self) -> float:
        """The resolution in the response's own units."""
        return self.unit * (self.resolution or 1.0)

    def standardise(self, values: Any, offset: Any) -> Any:
        return _on_grid((values - offset - self.origin) / self.unit) if self.is_measured else values

    def inner_offset(self, offset: np.ndarray) -> np.ndarray:
        """What the sampler adds to its linear predictor."""
        return np.zeros_like(offset) if self.is_measured else offset

    def restore(self, linear: Any, offset: Any) -> Any:
        """The linear predictor eta in the user's units, from the sampler's."""
        return offset + self.origin + self.unit * linear if self.is_measured else linear


class Responses(NamedTuple):
    """Some rows' responses as a sampler sees them."""

    y: np.ndarray
    """Counts, or the standardised middles of measurements' cells."""
    resolution: np.ndarray | None
    """The width of those cells: one for all rows, or one for each. None for counts."""
    censoring: np.ndarray | None
    """Each cell's openness: -1 if it is open below, 1 if above, and 0 if closed. None if no cell can be open."""

    def take(self, chosen: Any) -> "Responses":
        """The responses of the chosen rows."""
        resolution = self.resolution
        if resolution is not None and resolution.ndim > 0:
            resolution = resolution[chosen]
        censoring = None if self.censoring is None else self.censoring[chosen]
        return Responses(self.y[chosen], resolution, censoring)


def measured_scaling(
    name: str, y: np.ndarray, offset: np.ndarray, weights: np.ndarray, copies: np.ndarray, *, has_intercept: bool
) -> Scaling:
    """A measurement's scaling, whose origin is the median and whose unit is the winsorised SD.

    Without an intercept nothing could take up an origin, so the origin stays at zero.
    `copies` says how many observations a row stands for, and is zero for one at a bound.
    """
    order = np.lexsort((weights, y - offset))  # So that the rows' order changes no digit.
    net = (y - offset)[order]
    shares = weights[order] / weights[order].sum()
    noise = 4 * np.spacing(np.median(np.abs(y) + np.abs(offset)))
    if np.ptp(net) <= noise:
        what = f"{name!r} less its offset" if offset.any() else repr(name)
        raise InputError(f"{what} is the same in every row, so there is nothing to model.")
    origin = weighted_median(net, shares) if has_intercept else 0.0
    low, high = np.quantile(net, [WINSORISED, 1 - WINSORISED], weights=shares, method="inverted_cdf")
    winsorised = net.clip(low, high)
    if np.ptp(winsorised) <= noise:  # Nearly all the values tie, so only the few others have any spread.
        winsorised = net
    deviations = winsorised - origin
    if has_intercept:
        deviations = deviations - shares @ deviations
    unit = float(np.sqrt(shares @ deviations**2))
    return Scaling(origin, unit, _resolution((y - np.median(y)) / unit, copies))


def _resolution(values: np.ndarray, copies: np.ndarray) -> float:
    """The median, over the observations, of the gap to the nearest other value. One that ties with none has no gap.

    The least and the greatest value have no say if there are others, since a heap there may be a limit.
    """
    order = np.argsort(values, kind="stable")
    steps = np.diff(values[order], prepend=-np.inf)
    is_new = steps > FINEST
    gaps_below = steps[is_new]
    gaps_above = np.append(gaps_below[1:], np.inf)
    gaps = np.minimum(gaps_below, gaps_above)
    sizes = np.bincount(np.cumsum(is_new) - 1, copies[order])
    gaps = np.where((sizes > 1) & np.isfinite(gaps), gaps, 0)
    inner = slice(1, -1) if sizes[1:-1].any() else slice(None)
    usual_gap = weighted_median(gaps[inner], sizes[inner])
    return max(float(_on_grid(usual_gap)), FINEST)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _on_grid(values: Any) -> Any:
    return np.round(values / GRID) * GRID
