"""Axes and densities. Counts may end at five or run to millions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FixedLocator, MaxNLocator, StrMethodFormatter
from scipy.ndimage import gaussian_filter1d

from jaxqr.design import Design
from jaxqr.errors import InputError

DENSITY_CELLS = 400


def linear_label(name: str, design: Design) -> str:
    """The name of an axis in the linear predictor's units, which are logarithms only for counts."""
    return name if design.is_measured else f"{name} (log scale)"


def use_log(counts: np.ndarray, log: bool | None) -> bool:
    """Whether counts get a log axis: as asked, or else if the largest would squeeze the rest against zero."""
    _check_log(log)
    if log is None:
        return bool(counts.max() > max(30, 12 * np.median(counts)))
    return bool(log)


def use_log_of_measurements(values: np.ndarray, log: bool | None) -> bool:
    """Whether measurements get a log axis: as asked, or else if they are all positive and have a long tail."""
    _check_log(log)
    if log is None:
        return bool(values.min() > 0 and values.max() > 12 * np.median(values))
    if log and values.min() <= 0:
        raise InputError("A log axis needs measurements above zero. Leave log out.")
    return bool(log)


def _check_log(log: bool | None) -> None:
    if log not in (None, True, False):
        raise InputError(f"log must be True, False or None, not {log!r}.")


def count_axis(panel: Axes, name: str, low: float, high: float, log: bool) -> None:
    """Give the axis "x" or "y" whole-number ticks. The log scale is that of 1 + count, so that zero has a place."""
    if log:
        getattr(panel, f"set_{name}scale")("function", functions=(_log1p, np.expm1))
    axis = getattr(panel, f"{name}axis")
    ticks = _log_ticks(low, high)
    if log and len(ticks) > 2:
        axis.set_major_locator(FixedLocator(ticks.tolist(), nbins=12))
    else:
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}" if high < 1e6 else "{x:g}"))
    getattr(panel, f"set_{name}lim")(low, high)


def _log_ticks(low: float, high: float) -> np.ndarray:
    """Zero and the powers of ten in this range and, if it is short, twice and five times those."""
    is_short = high < 100 * (max(low, 0) + 3)
    multiples = [1, 2, 5] if is_short else [1]
    ticks = np.append(0, np.outer(10.0 ** np.arange(19), multiples))
    return ticks[(low <= ticks) & (ticks <= high)]


def dot_opacity(count: int) -> float:
    """How dark each of so many dots is drawn, so that a crowd of them still shows its density."""
    return np.clip(200 / count, 0.12, 0.4)


def date_axis(panel: Axes, fewest_ticks: int = 2, most_ticks: int = 6) -> None:
    """Give the x axis short date labels."""
    locator = AutoDateLocator(minticks=fewest_ticks, maxticks=most_ticks)
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(ConciseDateFormatter(locator, usetex=False))


def smoothed(shares: np.ndarray, cell: float, values: np.ndarray, least_bandwidth: float = 0.0) -> np.ndarray:
    """A kernel density from the shares of `values` in cells of one width: Silverman's rule, reflected at the ends."""
    interquartile_range = np.ptp(np.quantile(values, [0.25, 0.75]))
    sd = values.std()
    if interquartile_range > 0:
        sd = min(sd, interquartile_range / 1.34)
    bandwidth = max(0.9 * sd * values.size**-0.2, least_bandwidth, cell)
    return gaussian_filter1d(shares / cell, bandwidth / cell)


def _log1p(values: np.ndarray) -> np.ndarray:
    return np.log1p(np.maximum(values, -0.99))
