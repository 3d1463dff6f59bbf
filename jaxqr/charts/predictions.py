"""The fan chart: predicted quantiles over a covariate, with the data."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxqr.analysis.prediction.scales import own_scale, untransformed
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import GREY, VERMILION, Sheet, name_panel, shorten
from jaxqr.charts.profile import Grid, held_values, rows_of_subject, sweep, unseen_rows
from jaxqr.charts.scales import count_axis, date_axis, use_log, use_log_of_measurements
from jaxqr.charts.selection import quantile_colours, spaced_quantiles
from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.support.checks import LARGEST_LINEAR, choice

MOST_POINTS = 5000
MOST_HELD = 12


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
    """Lines with bands over a quantity, points with bars over categories."""
    design = view.design
    if not design.covariates:
        raise InputError("The model has no covariate to draw a fan over.")
    along = sweep(design, choice("covariate", covariate, design.covariates))
    label, own = rows_of_subject(design, subject)
    held = held_values(design, covariate, at, own)
    rows = unseen_rows(design, covariate, along.values, held)
    scale = _scale_of(design)
    table = view.predict_interval(rows, scale, unseen, confidence, interval)
    shown = spaced_quantiles(table["quantile"].unique())
    kind = table.attrs["interval"]
    table = table[table["quantile"].isin(shown)]

    y, shift = _at_held_offset(design, covariate, held, scale)
    # Moved to the held offset, a measurement may leave the range of its transformation, and then has no place.
    visible = np.flatnonzero(~pd.isna(along.observed) & np.isfinite(y))
    random = np.random.default_rng(0)
    points = np.sort(random.permutation(visible)[:MOST_POINTS])
    remarks = [
        _subject_remark(design, unseen),
        f"{100 * confidence:g}% intervals: {kind}.",
        _held_remark(held),
        "Beyond its own data, a smooth goes on straight." * bool(rows.doubts),
        f"Drawn: {len(shown)} of {len(view.quantiles)} quantiles." * (len(shown) < len(view.quantiles)),
        f"The {len(along.values)} commonest categories." * bool(pd.isna(along.observed).any()),
        f"Dots: {len(points):,} of the {len(y):,} rows" if len(points) < len(y) else "Dots: all rows",
    ]
    rescaled = f", {'moved' if design.is_measured else 'rescaled'} to the held offset." if shift > 1e-9 else "."
    sheet = Sheet(1, " ".join(filter(None, remarks)) + rescaled, 3.8)
    (panel,) = sheet.panels
    places = along.observed[points]
    if along.categorical:
        places = places + random.uniform(-0.35, 0.35, len(points))
    panel.scatter(places, y[points], 9, GREY, alpha=np.clip(200 / len(points), 0.12, 0.4), linewidths=0)
    _quantiles(panel, along, table, shown, stepped=not design.is_measured)

    if subject is not None:
        path = visible[own[visible]][np.argsort(along.observed[visible][own[visible]], kind="stable")]
        panel.plot(
            along.observed[path],
            y[path],
            "o-",
            color=VERMILION,
            markersize=4.5,
            linewidth=1.2,
            label=shorten(label, 30),
        )
        points = np.union1d(points, path)

    log = (
        _measurement_axis(panel, y[visible], table, log)
        if design.is_measured
        else _count_axis(panel, y, points, table, log)
    )
    _covariate_axis(panel, along)
    unit = " (days)" * (design.frame[covariate].dtype.kind == "m" and not along.categorical)
    name = design.parsed.response.columns[0] if scale == "response" else design.response
    name_panel(panel, x=covariate + unit, y=shorten(name, 32) + " (log scale)" * log)
    sheet.legend()
    return sheet


def _scale_of(design: Design) -> str:
    """A transformed measurement is drawn in its own units, where they can be had."""
    if design.is_measured:
        with suppress(InputError):
            untransformed(design, design.y[:1], "response")
            return "response"
    return own_scale(design)


def _at_held_offset(design: Design, covariate: str, held: dict[str, Any], scale: str) -> tuple[np.ndarray, float]:
    """The responses, since those of other offsets are not comparable with one curve; and how far any has moved."""
    shift = unseen_rows(design, covariate, design.frame[covariate].array, held).offset - design.offset
    moved = np.abs(shift).max() / design.scaling.unit
    if design.is_measured:
        return untransformed(design, design.y + shift, scale), moved
    if shift.max() > LARGEST_LINEAR:
        raise InputError("The counts overflow when rescaled to the held offset. Check that it is on the log scale.")
    return design.y * np.exp(shift), moved


def _count_axis(panel: Axes, counts: np.ndarray, points: np.ndarray, table: pd.DataFrame, log: bool | None) -> bool:
    is_log = use_log(counts, log)
    top = max(counts[points].max(), table["estimate"].max(), 1)
    bottom = min(counts[points].min(), table["lower"].min())
    # A wild upper bound must not squeeze the data.
    top = max(top, min(table["upper"].max(), 1.5 * top))
    low, high = (0.85 * bottom - 0.15, 1.2 * top) if is_log else (-0.03 * top, 1.05 * top)
    count_axis(panel, "y", low, high, is_log)
    return is_log


def _measurement_axis(panel: Axes, y: np.ndarray, table: pd.DataFrame, log: bool | None) -> bool:
    """A wild band must not squeeze the data, so the axis passes them by half their range at most."""
    is_log = use_log_of_measurements(y, log)
    forward, back = (np.log, np.exp) if is_log else (np.positive, np.positive)
    ends = forward([y.min(), y.max()])
    margins = np.ptp(ends) * np.array([-1, 1])
    bands = forward(np.clip([table["lower"].min(), table["upper"].max()], *back(ends + margins / 2)))
    panel.set_yscale("log" if is_log else "linear")
    panel.set_ylim(*back(np.array([min(ends[0], bands[0]), max(ends[1], bands[1])]) + margins / 25))
    return is_log


def _subject_remark(design: Design, unseen: str) -> str:
    if not design.groupings:
        return "Predicted p-quantiles."
    return "A typical subject's p-quantiles." if unseen == "typical" else "The population's p-quantiles."


def _held_remark(held: dict[str, Any]) -> str:
    pairs = [
        f"{shorten(name)} = {f'{value:.5g}' if isinstance(value, float | np.floating) else shorten(value, 26)}"
        for name, value in held.items()
    ]
    more = f" and {len(pairs) - MOST_HELD} more" * (len(pairs) > MOST_HELD)
    return f"Held at {', '.join(pairs[:MOST_HELD])}{more}." * bool(pairs)


def _quantiles(panel: Axes, along: Grid, table: pd.DataFrame, shown: list[float], *, stepped: bool) -> None:
    colours = quantile_colours(len(shown))
    for rank, (quantile, colour) in enumerate(zip(shown, colours, strict=True)):
        estimate, lower, upper = table.loc[table["quantile"] == quantile, ["estimate", "lower", "upper"]].to_numpy().T
        style: dict[str, Any] = {"color": colour, "label": f"p = {quantile:g}"}
        if along.categorical:
            places = along.places + 0.6 * ((rank + 0.5) / len(shown) - 0.5)
            panel.plot(places, estimate, "osD^v<>ph"[rank], markersize=5, **style)
            panel.vlines(places, lower, upper, color=colour)
        else:
            # Quantiles often share a count, so each line is thinner than the one it may lie on.
            width = 1.3 + 1.5 * stepped * (len(shown) - 1 - rank) / max(len(shown) - 1, 1)
            panel.plot(
                along.places, estimate, drawstyle="steps-mid" if stepped else "default", linewidth=width, **style
            )
            panel.fill_between(
                along.places, lower, upper, step="mid" if stepped else None, color=colour, alpha=0.14, linewidth=0
            )


def _covariate_axis(panel: Axes, along: Grid) -> None:
    if along.categorical:
        names = [shorten(each, 20) for each in along.values]
        slanted = len(names) * max(map(len, names)) > 36
        angle = 90 if len(names) > 10 else 35
        slant: dict[str, Any] = {"rotation": angle, "horizontalalignment": "right", "rotation_mode": "anchor"}
        panel.set_xticks(along.places, names, **(slant if slanted else {}))
        panel.set_xlim(-0.5, len(names) - 0.5)
    elif along.places.dtype.kind == "M":
        date_axis(panel, 3, 7)
