"""The distribution of a count or a measurement."""

from typing import Any

import numpy as np

from jaxqr.charts.canvas import BLUE, VERMILION, Sheet, name_panel, sentences, shorten
from jaxqr.charts.scales import DENSITY_CELLS, count_axis, smoothed, use_log, use_log_of_measurements
from jaxqr.design.columns import as_numbers
from jaxqr.errors import InputError
from jaxqr.formula.names import require_column
from jaxqr.table import as_frame

MOST_BINS = 40


def draw_response(data: Any, column: str, log: bool | None) -> Sheet:
    """A histogram and a kernel density. Each has area one on the axis as it is drawn."""
    values, missing = _read_values(data, column)
    remark = f"{missing:,} missing." if missing else ""
    are_counts = ((values >= 0) & (values % 1 == 0)).all()
    if are_counts:
        return _draw_counts(values, column, remark, use_log(values, log))
    return _draw_measurements(values, column, remark, use_log_of_measurements(values, log))


def _draw_measurements(values: np.ndarray, column: str, remark: str, log: bool) -> Sheet:
    forward = np.log if log else np.positive
    back = np.exp if log else np.positive
    places = forward(values)
    bins = min(MOST_BINS, len(np.unique(values)))
    heights, edges = np.histogram(places, bins, density=True)
    repeats, grid = np.histogram(places, DENSITY_CELLS)
    density = smoothed(repeats / len(values), grid[1] - grid[0], places)

    low, median, high = np.quantile(values, [0, 0.5, 1])
    caption = f"{len(values):,} measurements: median {median:.6g}, from {low:.6g} to {high:.6g}."
    sheet = Sheet(1, sentences(caption, remark), height=3.3)
    (panel,) = sheet.panels
    panel.bar(back(edges[:-1]), heights, np.diff(back(edges)), align="edge", color=BLUE, alpha=0.5, edgecolor="white")
    panel.plot(back((grid[:-1] + grid[1:]) / 2), density, color=VERMILION)
    if log:
        panel.set_xscale("log")
        name_panel(panel, x=f"{shorten(column, 32)} (log scale)", y="Density of the logarithm")
    else:
        panel.set_xscale("linear")
        name_panel(panel, x=shorten(column, 32), y="Density")
    return sheet


def _draw_counts(counts: np.ndarray, column: str, remark: str, log: bool) -> Sheet:
    """The histogram and density of counts, in which the count k covers k - 1/2 to k + 1/2."""
    forward = np.log1p if log else np.positive
    back = np.expm1 if log else np.positive
    edges = _count_edges(counts, log)
    in_bins, _ = np.histogram(counts, edges)
    heights = in_bins / len(counts) / np.diff(forward(edges))

    # Each count is spread evenly over its interval, so the distribution function is linear between the intervals' ends.
    values, repeats = np.unique(counts, return_counts=True)
    ends = np.column_stack([values - 0.5, values + 0.5]).ravel()
    cumulative = np.column_stack([repeats.cumsum() - repeats, repeats.cumsum()]).ravel() / len(counts)
    grid, cell = np.linspace(forward(edges[0]), forward(edges[-1]), DENSITY_CELLS + 1, retstep=True)
    shares = np.diff(np.interp(grid, forward(ends), cumulative))
    # A kernel narrower than half a count would only trace the bars.
    median = np.median(counts)
    half_count = (forward(median + 0.5) - forward(median - 0.5)) / 2
    density = smoothed(shares, float(cell), forward(counts), least_bandwidth=half_count)

    caption = (
        f"{len(counts):,} counts: median {median:,.10g}, mean {counts.mean():,.1f}, "
        f"largest {counts.max():,.0f}, {np.mean(counts == 0):.0%} zeros."
    )
    sheet = Sheet(1, sentences(caption, remark), height=3.3)
    (panel,) = sheet.panels
    panel.bar(edges[:-1], heights, np.diff(edges), align="edge", color=BLUE, alpha=0.5, edgecolor="white")
    panel.plot(back(grid[:-1] + cell / 2), density, color=VERMILION)
    count_axis(panel, "x", edges[0], edges[-1], log)
    if log:
        name_panel(panel, x=f"{shorten(column, 32)} (log scale)", y="Density of log(1 + count)")
    else:
        name_panel(panel, x=shorten(column, 32), y="Density")
    return sheet


def _count_edges(counts: np.ndarray, log: bool) -> np.ndarray:
    """The edges of bins that look about equally wide. Each edge lies halfway between two counts."""
    low = counts.min() - 0.5
    high = counts.max() + 0.5
    if log:
        even_in_logs = np.expm1(np.linspace(np.log1p(low), np.log1p(high), MOST_BINS))
        inner = np.round(even_in_logs[1:-1] + 0.5) - 0.5
        return np.unique([low, *inner, high])
    width = np.ceil((high - low) / MOST_BINS)
    bins = np.ceil((high - low) / width)
    return low + width * np.arange(bins + 1)


def _read_values(data: Any, column: str) -> tuple[np.ndarray, int]:
    """The column's numbers, and how many are missing."""
    frame = as_frame(data)
    headers = list(map(str, frame.columns))
    header = require_column(str(column), headers, "The table")
    present = frame.iloc[:, headers.index(header)].dropna()
    if present.empty:
        raise InputError(f"Column {column!r} has no values to plot.")
    return as_numbers(present), len(frame) - len(present)
