"""The distribution of a count or a measurement."""

from typing import Any

import numpy as np

from jaxqr.charts.canvas import BLUE, VERMILION, Sheet, name_panel, shorten
from jaxqr.charts.scales import DENSITY_CELLS, count_axis, smoothed, use_log, use_log_of_measurements
from jaxqr.design.columns import as_numbers
from jaxqr.errors import InputError
from jaxqr.formula.names import require_column
from jaxqr.table import as_frame

MOST_BINS = 40


def draw_response(data: Any, column: str, log: bool | None) -> Sheet:
    """Bars and curve have area one on the axis as it is drawn."""
    values, missing = _read_values(data, column)
    draw = _draw_measurements if ((values < 0) | (values % 1 != 0)).any() else _draw_counts
    return draw(values, column, f" {missing:,} missing." * (missing > 0), log)


def _draw_measurements(values: np.ndarray, column: str, remark: str, log: bool | None) -> Sheet:
    log = use_log_of_measurements(values, log)
    places, back = (np.log(values), np.exp) if log else (values, np.positive)
    heights, edges = np.histogram(places, min(MOST_BINS, len(np.unique(values))), density=True)
    shares, grid = np.histogram(places, DENSITY_CELLS)
    density = smoothed(shares / len(values), grid[1] - grid[0], places)
    low, median, high = np.quantile(values, [0, 0.5, 1])
    sheet = Sheet(1, f"{len(values):,} measurements: median {median:.6g}, from {low:.6g} to {high:.6g}.{remark}", 3.3)
    (panel,) = sheet.panels
    panel.bar(back(edges[:-1]), heights, np.diff(back(edges)), align="edge", color=BLUE, alpha=0.5, edgecolor="white")
    panel.plot(back((grid[:-1] + grid[1:]) / 2), density, color=VERMILION)
    panel.set_xscale("log" if log else "linear")
    name_panel(panel, x=shorten(column, 32) + " (log scale)" * log, y="Density" + " of the logarithm" * log)
    return sheet


def _draw_counts(counts: np.ndarray, column: str, remark: str, log: bool | None) -> Sheet:
    """Count k covers k - 1/2 to k + 1/2."""
    log = use_log(counts, log)
    forward, back = (np.log1p, np.expm1) if log else (np.positive, np.positive)
    low = counts.min() - 0.5
    high = counts.max() + 0.5
    if log:
        edges = np.unique(np.round(back(np.linspace(forward(low), forward(high), MOST_BINS))[1:-1] + 0.5) - 0.5)
        edges = np.unique([low, *edges, high])
    else:
        step = np.ceil((high - low) / MOST_BINS)
        edges = low + step * np.arange(np.ceil((high - low) / step) + 1)
    heights = np.histogram(counts, edges)[0] / len(counts) / np.diff(forward(edges))

    grid, cell = np.linspace(forward(low), forward(edges[-1]), DENSITY_CELLS + 1, retstep=True)
    values, repeats = np.unique(counts, return_counts=True)
    ends = np.column_stack([values - 0.5, values + 0.5]).ravel()
    cumulative = np.column_stack([repeats.cumsum() - repeats, repeats.cumsum()]).ravel() / len(counts)
    shares = np.diff(np.interp(grid, forward(ends), cumulative))
    # A kernel narrower than half a count would only trace the bars.
    half_count = (forward(np.median(counts) + 0.5) - forward(np.median(counts) - 0.5)) / 2
    density = smoothed(shares, float(cell), forward(counts), half_count)

    sheet = Sheet(
        1,
        f"{len(counts):,} counts: median {np.median(counts):,.10g}, mean {counts.mean():,.1f}, "
        f"largest {counts.max():,.0f}, {np.mean(counts == 0):.0%} zeros.{remark}",
        3.3,
    )
    (panel,) = sheet.panels
    panel.bar(edges[:-1], heights, np.diff(edges), align="edge", color=BLUE, alpha=0.5, edgecolor="white")
    panel.plot(back(grid[:-1] + cell / 2), density, color=VERMILION)
    count_axis(panel, "x", low, edges[-1], log)
    name_panel(panel, x=shorten(column, 32) + " (log scale)" * log, y="Density" + " of log(1 + count)" * log)
    return sheet


def _read_values(data: Any, column: str) -> tuple[np.ndarray, int]:
    """The column's numbers, and how many are missing."""
    frame = as_frame(data)
    headers = list(map(str, frame.columns))
    present = frame.iloc[:, headers.index(require_column(str(column), headers, "The table"))].dropna()
    if present.empty:
        raise InputError(f"Column {column!r} has no values to plot.")
    return as_numbers(present), len(frame) - len(present)
