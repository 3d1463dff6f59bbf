"""Any table of estimates with intervals: against the quantile level, a visit or an event time."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxqr.analysis.effect_tables import NAMING, EffectTable, interval_sentence
from jaxqr.charts.canvas import BLUE, GREY, SMALL, Sheet, name_panel, sentences, shorten
from jaxqr.charts.effect_axis import OF_DISTRIBUTION, Axis, axis_of, default_column
from jaxqr.charts.selection import DEFAULT_PANELS, MOST_QUANTILES, quantile_colours, stride_for
from jaxqr.design.columns import label
from jaxqr.errors import InputError
from jaxqr.support.checks import choice

MOST_BARS = 15
"""The most intervals that one line draws as bars. More are drawn as a band."""
MOST_TICKS = 12
LEGEND_COLUMNS = 3


def draw_effects(table: Any, against: str | None = None, reference: Any = None) -> Sheet:
    """A panel for each thing that is estimated, and a line for each quantile or other setting. Arms share a panel."""
    effects = EffectTable.of(table)
    if not effects.has_intervals:
        raise InputError("The table needs the columns lower and upper, for its intervals.")
    against = default_column(effects) if against is None else choice("against", against, effects.labels)
    # Our own columns start with an underscore, to keep them apart from the user's.
    rows = effects.frame.assign(_is_ratio=effects.is_ratio, _is_arm=effects.is_one_arm)
    rows, axis = axis_of(rows, against, reference)
    rows = rows.assign(_x=axis.values, _y=rows[effects.estimate])

    # Each other column either names what is estimated, or is a setting, such as the quantile level or a visit.
    others = [each for each in effects.labels if each != against]
    naming = [each for each in others if each in NAMING and each != "kind"]
    if "_name" in rows:
        naming.append("_name")
    settings = [each for each in others if each not in NAMING]
    varying = [each for each in settings if rows[each].nunique() > 1]
    rows = _with_panels_and_lines(rows, naming, varying)

    arms_first = rows.sort_values("_is_arm", ascending=False, kind="stable")
    panels = list(arms_first.groupby("_panel", sort=False))
    held = [f"{each} = {label(rows[each].iloc[0])}" for each in settings if each not in varying]
    caption = sentences(
        f"At {', '.join(held)}." if held else "",
        interval_sentence(effects.frame),
        f"The first {DEFAULT_PANELS} of {len(panels):,} panels." if len(panels) > DEFAULT_PANELS else "",
    )
    panels = panels[:DEFAULT_PANELS]
    sheet = Sheet(len(panels), caption, height=3.2 if len(panels) < 4 else 2.6)
    for panel, (title, panel_rows) in zip(sheet.panels, panels, strict=True):
        _draw_panel(panel, panel_rows, axis)
        name_panel(panel, str(title), axis.name, "Ratio" if panel_rows["_is_ratio"].all() else "Estimate")
    return sheet


def _with_panels_and_lines(rows: pd.DataFrame, naming: list[str], varying: list[str]) -> pd.DataFrame:
    """The rows with the title of each one's panel as `_panel`, and the name of its line as `_line`.

    The quantiles get a line each or, if there is only one, the other settings do. Among arms, each arm does.
    """
    of_lines = [each for each in varying if each in OF_DISTRIBUTION] or varying
    of_panels = [each for each in varying if each not in of_lines]
    titles = _labels(rows, naming=naming, settings=of_panels)
    lines = _labels(rows, naming=[], settings=of_lines)
    arm_titles = ("Each arm, " + _labels(rows, naming=[], settings=varying)).str.removesuffix(", ")
    arm_lines = _labels(rows, naming=naming, settings=[])
    is_arm = rows["_is_arm"]
    return rows.assign(_panel=titles.mask(is_arm, arm_titles), _line=lines.mask(is_arm, arm_lines))


def _labels(rows: pd.DataFrame, *, naming: list[str], settings: list[str]) -> pd.Series:
    """Each row's label, such as "drug - placebo, visit = 4": its `naming` columns, and then its `settings`."""
    parts = [rows[column].map(label) for column in naming]
    for column in settings:
        name = "p" if column == "quantile" else column
        parts.append(f"{name} = " + rows[column].map(label))
    if not parts:
        return pd.Series("", rows.index, dtype=object)
    return pd.Series([", ".join(each) for each in zip(*parts, strict=True)], rows.index, dtype=object)


def _draw_panel(panel: Axes, rows: pd.DataFrame, axis: Axis) -> None:
    is_numeric = pd.api.types.is_numeric_dtype(rows["_x"])
    reference = axis.reference
    names = []
    if not is_numeric:  # A category's levels stand at 0, 1, 2 and so on.
        names = list(axis.values.unique())
        rows = rows.assign(_x=rows["_x"].map(names.index))
        if reference is not None:
            reference = names.index(reference)
    ticks = np.union1d(rows["_x"], [reference] if axis.is_baseline else [])
    gap = np.diff(ticks).min() if len(ticks) > 1 else 0.1
    no_effect = 1 if rows["_is_ratio"].all() else 0

    lines = list(rows.groupby("_line", sort=False))
    lines = lines[:: stride_for(len(lines), MOST_QUANTILES)]
    colours = quantile_colours(len(lines)) if len(lines) > 1 else [BLUE]
    # Each line is dodged a little to one side, so that the bars do not hide one another.
    from_middle = np.arange(len(lines)) - (len(lines) - 1) / 2
    dodges = from_middle * gap * min(0.12, 0.6 / len(lines))
    for (name, line_rows), colour, dodge in zip(lines, colours, dodges, strict=True):
        points = line_rows[["_x", "_y", "lower", "upper"]].to_numpy(float)
        if axis.is_baseline:
            points = np.vstack([points, [reference, no_effect, no_effect, no_effect]])
        _draw_line(panel, points, shorten(name), colour, dodge, is_numeric=is_numeric)

    if not rows["_is_arm"].all():
        panel.axhline(no_effect, color=GREY, linewidth=0.8, linestyle="--")
    if reference is not None:
        panel.axvline(reference, color=GREY, linewidth=0.8, linestyle=":")
    if axis.is_baseline:
        panel.plot(reference, no_effect, "o", markerfacecolor="white", color=GREY, markersize=7, zorder=3)
    if names:
        _name_levels(panel, ticks, names)
    elif len(ticks) <= MOST_TICKS and gap > np.ptp(ticks) / MOST_TICKS:
        panel.set_xticks(ticks, [f"{each:g}" for each in ticks])
    if len(lines) > 1:
        _add_legend(panel, len(lines))


def _draw_line(panel: Axes, points: np.ndarray, name: str, colour: Any, dodge: float, *, is_numeric: bool) -> None:
    """Draw estimates with their intervals. Each row of `points` holds x, the estimate, and the interval's ends."""
    in_order = points[np.argsort(points[:, 0], kind="stable")]
    x, y, lower, upper = in_order.T
    if len(x) > MOST_BARS and is_numeric:
        panel.plot(x, y, color=colour, label=name)
        panel.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    else:
        style = "o-" if is_numeric else "o"
        panel.plot(x + dodge, y, style, color=colour, markersize=4, linewidth=0.8, label=name)
        panel.vlines(x + dodge, lower, upper, color=colour)


def _name_levels(panel: Axes, ticks: np.ndarray, names: list[str]) -> None:
    shown = ticks[:: stride_for(len(ticks), MOST_TICKS)]
    panel.set_xticks(shown, [shorten(names[int(each)], 16) for each in shown], rotation=30, ha="right")
    panel.set_xlim(ticks[0] - 0.5, ticks[-1] + 0.5)


def _add_legend(panel: Axes, entries: int) -> None:
    """Make room at the top of the panel, and put its legend there."""
    legend_rows = math.ceil(entries / LEGEND_COLUMNS)
    low, high = panel.get_ylim()
    panel.set_ylim(low, high + 0.12 * (high - low) * legend_rows)
    panel.legend(
        loc="upper center", ncols=LEGEND_COLUMNS, frameon=False, fontsize=SMALL, handlelength=1, columnspacing=1
    )
