"""The units in which a sampler sees the response, so that a prior means the same for grams as for tonnes."""

from typing import Any, NamedTuple

import numpy as np

from jaxqr.errors import InputError

GRID = 2.0**-30
"""Standardised values are multiples of this, so that the same table in other units gives the very same draws."""
WINSORISED = 0.05
"""The share at each end that is pulled in before the SD is taken, so that a stray value cannot set the unit."""
FARTHEST = 1e12
"""In units. The square of a larger residual might overflow single precision."""
FINEST = 2.0**-20
"""Of the unit. Values nearer than this are ties, which differ only by their arithmetic."""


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
        """eta in the user's units, from the sampler's."""
        return offset + self.origin + self.unit * linear if self.is_measured else linear


class Responses(NamedTuple):
    """Some rows' responses as a sampler sees them."""

    y: np.ndarray
    """Counts, or the standardised middles of measurements' cells."""
    resolution: np.ndarray | None
    """The width of those cells: one for all rows, or one for each. None for counts."""
    censoring: np.ndarray | None
    """-1 for a cell that is open below, 1 for one that is open above, and 0 for the others. None if none can be."""

    def take(self, chosen: Any) -> "Responses":
        return Responses._make(each if each is None or each.ndim == 0 else each[chosen] for each in self)


def measured_scaling(
    name: str, y: np.ndarray, offset: np.ndarray, weights: np.ndarray, copies: np.ndarray, *, has_intercept: bool
) -> Scaling:
    """The median and the winsorised SD. Without an intercept nothing could take up an origin, so it stays at zero.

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
    inner = net.clip(*np.quantile(net, [WINSORISED, 1 - WINSORISED], weights=shares, method="inverted_cdf"))
    inner = (inner if np.ptp(inner) > noise else net) - origin
    unit = float(np.sqrt(shares @ (inner - has_intercept * (shares @ inner)) ** 2))
    return Scaling(origin, unit, _resolution((y - np.median(y)) / unit, copies))


def _resolution(values: np.ndarray, copies: np.ndarray) -> float:
    """The median, over the observations, of the gap to the nearest other value. One that ties with none has no gap.

    The least and the greatest value have no say if there are others, since a heap there may be a limit.
    """
    order = np.argsort(values, kind="stable")
    steps = np.diff(values[order], prepend=-np.inf)
    is_new = steps > FINEST
    gaps = np.minimum(steps[is_new], np.append(steps[is_new][1:], np.inf))
    sizes = np.bincount(np.cumsum(is_new) - 1, copies[order])
    gaps = np.where((sizes > 1) & np.isfinite(gaps), gaps, 0)
    inner = slice(1, -1) if sizes[1:-1].any() else slice(None)
    return max(float(_on_grid(weighted_median(gaps[inner], sizes[inner]))), FINEST)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _on_grid(values: Any) -> Any:
    return np.round(values / GRID) * GRID
