"""The fan chart: predicted quantiles over a covariate, with the data."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxqr.analysis.prediction.scales import own_scale, untransformed
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import GREY, VERMILION, Sheet, name_panel, sentences, shorten
from jaxqr.charts.profile import Grid, grid_of, held_values, rows_of_subject, unseen_rows
from jaxqr.charts.scales import count_axis, date_axis, dot_opacity, use_log, use_log_of_measurements
from jaxqr.charts.selection import quantile_colours, quantiles_remark, spaced_quantiles
from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.support.checks import LARGEST_LINEAR, choice

MOST_POINTS = 5000
MOST_HELD = 12
"""The most held columns that the caption lists."""
MARKERS = "osD^v<>ph"


def draw_fan(
    view: FitView,
    covariate: str,
    at: Mapping[str, Any] | None = None,
    unseen: str = "typical",
    confidence: float = 0.95,
    interval: str = "robust",
    log: bool | None = None,
    subject: Any = None,
) -> Sheet:
    """The predicted quantiles and the data: lines with bands over a quantity, or points with bars over a category."""
    design = view.design
    if not design.covariates:
        raise InputError("The model has no covariate to draw a fan over.")
    grid = grid_of(design, choice("covariate", covariate, design.covariates))
    subject_name, is_own = rows_of_subject(design, subject)
    held = held_values(design, covariate, at, is_own)
    rows = unseen_rows(design, covariate, grid.values, held)
    scale = _scale_of(design)
    table = view.predict_interval(rows, scale, unseen, confidence, interval)
    interval_kind = table.attrs["interval"]
    shown = spaced_quantiles(table["quantile"].unique())
    table = table[table["quantile"].isin(shown)]

    y, were_moved = _at_held_offset(design, covariate, held, scale)
    is_left_out = pd.isna(grid.observed)
    # Moved to the held offset, a measurement may leave the range of its transformation, and then has no place.
    visible = np.flatnonzero(~is_left_out & np.isfinite(y))
    random = np.random.default_rng(0)
    points = np.sort(random.permutation(visible)[:MOST_POINTS])

    caption = sentences(
        _subject_remark(design, unseen),
        f"{100 * confidence:g}% intervals: {interval_kind}.",
        _held_remark(held),
        "Beyond its own data, a smooth goes on straight." if rows.doubts else "",
        quantiles_remark(shown, view),
        f"The {len(grid.values)} commonest categories." if is_left_out.any() else "",
        _dots_remark(design, len(points), were_moved=were_moved),
    )
    sheet = Sheet(1, caption, height=3.8)
    (panel,) = sheet.panels
    places = grid.observed[points]
    if grid.categorical:
        places = places + random.uniform(-0.35, 0.35, len(points))
    panel.scatter(places, y[points], s=9, c=GREY, alpha=dot_opacity(len(points)), linewidths=0)
    _draw_quantiles(panel, grid, table, shown, stepped=not design.is_measured)

    if subject is not None:
        own = visible[is_own[visible]]
        own = own[np.argsort(grid.observed[own], kind="stable")]
        name = shorten(subject_name, 30)
        panel.plot(grid.observed[own], y[own], "o-", color=VERMILION, markersize=4.5, linewidth=1.2, label=name)
        points = np.union1d(points, own)

    if design.is_measured:
        is_log = use_log_of_measurements(y[visible], log)
        _measurement_axis(panel, y[visible], table, is_log)
    else:
        is_log = use_log(y, log)
        _count_axis(panel, y[points], table, is_log)
    _covariate_axis(panel, grid)

    is_duration = design.frame[covariate].dtype.kind == "m" and not grid.categorical
    response = shorten(design.parsed.response.columns[0] if scale == "response" else design.response, 32)
    x_name = f"{covariate} (days)" if is_duration else covariate
    y_name = f"{response} (log scale)" if is_log else response
    name_panel(panel, x=x_name, y=y_name)
    sheet.legend()
    return sheet


def _scale_of(design: Design) -> str:
    """The scale to draw on. A measurement's transformation is undone, if it can be."""
    if design.is_measured:
        with suppress(InputError):
            untransformed(design, design.y[:1], "response")
            return "response"
    return own_scale(design)


def _at_held_offset(design: Design, covariate: str, held: dict[str, Any], scale: str) -> tuple[np.ndarray, bool]:
    """The responses as they would be at the held offset, and whether any has moved.

    At their own offsets, they could not be compared with one curve.
    """
    held_rows = unseen_rows(design, covariate, design.frame[covariate].array, held)
    shift = held_rows.offset - design.offset
    were_moved = np.abs(shift).max() / design.scaling.unit > 1e-9
    if design.is_measured:
        return untransformed(design, design.y + shift, scale), were_moved
    if shift.max() > LARGEST_LINEAR:
        raise InputError("The counts overflow when rescaled to the held offset. Check that it is on the log scale.")
    return design.y * np.exp(shift), were_moved


def _count_axis(panel: Axes, counts: np.ndarray, table: pd.DataFrame, is_log: bool) -> None:
    top = max(counts.max(), table["estimate"].max(), 1)
    # A wild upper bound must not squeeze the data.
    top = max(top, min(table["upper"].max(), 1.5 * top))
    if is_log:
        bottom = min(counts.min(), table["lower"].min())
        count_axis(panel, "y", 0.85 * bottom - 0.15, 1.2 * top, log=True)
    else:
        count_axis(panel, "y", -0.03 * top, 1.05 * top, log=False)


def _measurement_axis(panel: Axes, y: np.ndarray, table: pd.DataFrame, is_log: bool) -> None:
    forward = np.log if is_log else np.positive
    back = np.exp if is_log else np.positive
    low = forward(y.min())
    high = forward(y.max())
    span = high - low
    # A wild band must not squeeze the data, so the axis passes them by half their range at most.
    bands = np.clip([table["lower"].min(), table["upper"].max()], back(low - span / 2), back(high + span / 2))
    band_low, band_high = forward(bands)
    bottom = min(low, band_low) - span / 25
    top = max(high, band_high) + span / 25
    panel.set_yscale("log" if is_log else "linear")
    panel.set_ylim(back(bottom), back(top))


def _subject_remark(design: Design, unseen: str) -> str:
    if not design.groupings:
        return "Predicted p-quantiles."
    return "A typical subject's p-quantiles." if unseen == "typical" else "The population's p-quantiles."


def _held_remark(held: dict[str, Any]) -> str:
    if not held:
        return ""
    pairs = []
    for name, value in held.items():
        text = f"{value:.5g}" if isinstance(value, float | np.floating) else shorten(value, 26)
        pairs.append(f"{shorten(name)} = {text}")
    more = f" and {len(pairs) - MOST_HELD} more" if len(pairs) > MOST_HELD else ""
    return f"Held at {', '.join(pairs[:MOST_HELD])}{more}."


def _dots_remark(design: Design, drawn: int, *, were_moved: bool) -> str:
    rows = f"{drawn:,} of the {len(design.y):,} rows" if drawn < len(design.y) else "all rows"
    if not were_moved:
        return f"Dots: {rows}."
    verb = "moved" if design.is_measured else "rescaled"
    return f"Dots: {rows}, {verb} to the held offset."


def _draw_quantiles(panel: Axes, grid: Grid, table: pd.DataFrame, shown: list[float], *, stepped: bool) -> None:
    colours = quantile_colours(len(shown))
    for rank, (quantile, colour) in enumerate(zip(shown, colours, strict=True)):
        estimate, lower, upper = table.loc[table["quantile"] == quantile, ["estimate", "lower", "upper"]].to_numpy().T
        line: dict[str, Any] = {"color": colour, "label": f"p = {quantile:g}"}
        band: dict[str, Any] = {"color": colour, "alpha": 0.14, "linewidth": 0}
        if grid.categorical:
            # The quantiles stand side by side within each level.
            places = grid.places + 0.6 * ((rank + 0.5) / len(shown) - 0.5)
            panel.plot(places, estimate, MARKERS[rank], markersize=5, **line)
            panel.vlines(places, lower, upper, color=colour)
        elif stepped:
            # Quantiles often share a count, so each line is thinner than the one it may lie on.
            lines_to_come = len(shown) - 1 - rank
            width = 1.3 + 1.5 * lines_to_come / max(len(shown) - 1, 1)
            panel.plot(grid.places, estimate, drawstyle="steps-mid", linewidth=width, **line)
            panel.fill_between(grid.places, lower, upper, step="mid", **band)
        else:
            panel.plot(grid.places, estimate, linewidth=1.3, **line)
            panel.fill_between(grid.places, lower, upper, **band)


def _covariate_axis(panel: Axes, grid: Grid) -> None:
    if grid.categorical:
        names = [shorten(each, 20) for each in grid.values]
        is_crowded = len(names) * max(map(len, names)) > 36
        if is_crowded:
            angle = 90 if len(names) > 10 else 35
            panel.set_xticks(grid.places, names, rotation=angle, horizontalalignment="right", rotation_mode="anchor")
        else:
            panel.set_xticks(grid.places, names)
        panel.set_xlim(-0.5, len(names) - 0.5)
    elif grid.places.dtype.kind == "M":
        date_axis(panel, fewest_ticks=3, most_ticks=7)
