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
    """For an axis in the linear predictor's units, which only for counts are logarithms."""
    return name if design.is_measured else f"{name} (log scale)"


def use_log(counts: np.ndarray, log: bool | None) -> bool:
    """As asked, or else whether the largest counts would squeeze the rest against zero."""
    if log not in (None, True, False):
        raise InputError(f"log must be True, False or None, not {log!r}.")
    return bool(counts.max() > max(30, 12 * np.median(counts)) if log is None else log)


def use_log_of_measurements(values: np.ndarray, log: bool | None) -> bool:
    """The same, where they are all positive."""
    if use_log(np.zeros(1), log) and values.min() <= 0:
        raise InputError("A log axis needs measurements above zero. Leave log out.")
    return bool(values.min() > 0 and values.max() > 12 * np.median(values) if log is None else log)


def count_axis(panel: Axes, name: str, low: float, high: float, log: bool) -> None:
    """Give the axis "x" or "y" whole-number ticks. The log scale is that of 1 + count, so that zero has a place."""
    ticks = np.append(0, np.outer(10.0 ** np.arange(19), [1, 2, 5] if high < 100 * (max(low, 0) + 3) else [1]))
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    if log:
        getattr(panel, f"set_{name}scale")("function", functions=(_log1p, np.expm1))
    axis = getattr(panel, f"{name}axis")
    even = MaxNLocator(6, integer=True, min_n_ticks=1)
    axis.set_major_locator(FixedLocator(ticks.tolist(), nbins=12) if log and len(ticks) > 2 else even)
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}" if high < 1e6 else "{x:g}"))
    getattr(panel, f"set_{name}lim")(low, high)


def date_axis(panel: Axes, fewest_ticks: int = 2, most_ticks: int = 6) -> None:
    """Give the x axis short date labels."""
    locator = AutoDateLocator(minticks=fewest_ticks, maxticks=most_ticks)
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(ConciseDateFormatter(locator, usetex=False))


def smoothed(shares: np.ndarray, cell: float, values: np.ndarray, least: float = 0.0) -> np.ndarray:
    """A kernel density from the shares of `values` in cells of one width: Silverman's rule, reflected at the ends."""
    sd = min(values.std(), np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34 or np.inf)
    return gaussian_filter1d(shares / cell, max(0.9 * sd * values.size**-0.2, least, cell) / cell)


def _log1p(values: np.ndarray) -> np.ndarray:
    return np.log1p(np.maximum(values, -0.99))
