"""Any table of estimates with intervals: against the quantile level, a visit or an event time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxqr.analysis.effect_tables import NAMING, EffectTable, interval_sentence
from jaxqr.charts.canvas import BLUE, GREY, SMALL, Sheet, name_panel, shorten
from jaxqr.charts.selection import DEFAULT_PANELS, MOST_QUANTILES, quantile_colours
from jaxqr.design.columns import label
from jaxqr.design.columns.levels import NUMBER
from jaxqr.errors import InputError
from jaxqr.support.checks import choice, is_number

ALONG = ("quantile", "above")
MOST_BARS = 15
MOST_TICKS = 12
"""Along a line. More are drawn as a band."""
EVENT_TIMES = {
    "comparison": rf"^(?P<time>{NUMBER.pattern}) vs (?P<reference>{NUMBER.pattern})$",
    "term": rf"^(?P<name>[^:]*)\[(?:T\.)?(?P<time>{NUMBER.pattern})\]$",
}
"""How the levels of a numeric category are labelled, in marginal effects and in coefficients."""


class Axis(NamedTuple):
    """What the estimates are drawn against."""

    name: str
    values: pd.Series
    reference: Any
    is_baseline: bool = False
    """Whether the estimates are differences from the reference, which is then a point of each line."""


def draw_effects(table: Any, against: str | None = None, reference: Any = None) -> Sheet:
    """A panel for each thing that is estimated, and a line for each quantile or other setting. Arms share a panel."""
    found = EffectTable.of(table)
    if not found.has_intervals:
        raise InputError("The table needs the columns lower and upper, for its intervals.")
    against = _default_column(found) if against is None else choice("against", against, found.labels)
    rows = found.frame.assign(_is_ratio=found.is_ratio, _is_level=found.is_level)
    rows, axis = _along(rows, against, reference)
    rows = rows.assign(_x=axis.values, _y=rows[found.estimate])

    others = [each for each in found.labels if each != against]
    settings = [each for each in others if each not in NAMING]
    varying = [each for each in settings if rows[each].nunique() > 1]
    naming = [each for each in (*others, "_name") if each in (*NAMING, "_name") and each in rows and each != "kind"]
    rows = _with_panels_and_lines(rows, naming, varying)

    panels = list(rows.sort_values("_is_level", ascending=False, kind="stable").groupby("_panel", sort=False))
    held = [f"{each} = {label(rows[each].iloc[0])}" for each in settings if each not in varying]
    remarks = [f"At {', '.join(held)}." if held else "", interval_sentence(found.frame)]
    if len(panels) > DEFAULT_PANELS:
        remarks.append(f"The first {DEFAULT_PANELS} of {len(panels):,} panels.")
    sheet = Sheet(min(len(panels), DEFAULT_PANELS), " ".join(filter(None, remarks)), 3.2 if len(panels) < 4 else 2.6)
    for panel, (title, own) in zip(sheet.panels, panels, strict=False):
        _draw(panel, own, axis)
        name_panel(panel, str(title), axis.name, "Ratio" if own["_is_ratio"].all() else "Estimate")
    return sheet


def _with_panels_and_lines(rows: pd.DataFrame, naming: list[str], varying: list[str]) -> pd.DataFrame:
    """The quantiles get a line each or, if there is only one, the other settings do. Among arms, each arm does."""
    of_lines = [each for each in varying if each in ALONG] or varying
    of_panels = [each for each in varying if each not in of_lines]
    arm_titles = ("Each arm, " + _named(rows, [], varying)).str.removesuffix(", ")
    return rows.assign(
        _panel=_named(rows, naming, of_panels).mask(rows["_is_level"], arm_titles),
        _line=_named(rows, [], of_lines).mask(rows["_is_level"], _named(rows, naming, [])),
    )


def _default_column(table: EffectTable) -> str:
    """Event times if the table holds them; or else the first setting that varies, the quantile level last."""
    frame = table.frame
    if (
        "comparison" in frame
        and frame["comparison"].nunique() > 2
        and _event_times(frame, "comparison").notna().all(axis=None)
    ):
        return "comparison"
    settings = [each for each in table.labels if each not in (*NAMING, *ALONG)]
    candidates = [each for each in (*settings, *ALONG, *reversed(NAMING)) if each in table.labels]
    if not candidates:
        raise InputError("The table has no column to draw its estimates against, such as quantile.")
    return next((each for each in candidates if frame[each].nunique() > 1), candidates[0])


def _along(rows: pd.DataFrame, against: str, reference: Any) -> tuple[pd.DataFrame, Axis]:
    """Where a column names event times, only the rows that have one are kept."""
    times = _event_times(rows, against) if against in EVENT_TIMES else None
    if times is not None and times["time"].nunique() > 1:
        times = times.dropna()
        rows = rows.loc[times.index]
        if "name" in times:
            rows = rows.assign(_name=times["name"])
        elif reference is None and times["reference"].nunique() == 1:
            reference = float(times["reference"].iloc[0])
        values = times["time"].astype(float)
        names = rows["variable"].unique() if "variable" in rows else []
        axis = Axis(
            str(names[0]) if len(names) == 1 else "Level",
            values,
            reference,
            reference is not None and not values.eq(reference).any(),
        )
    else:
        headings = {"quantile": "Quantile level", "above": "Threshold"}
        is_numeric = pd.api.types.is_numeric_dtype(rows[against]) and not pd.api.types.is_bool_dtype(rows[against])
        axis = Axis(
            headings.get(against, against), rows[against] if is_numeric else rows[against].map(label), reference
        )
    if reference is None:
        return rows, axis
    if pd.api.types.is_numeric_dtype(axis.values):
        if not is_number(reference):
            raise InputError(f"reference must be a number, as the values of {against} are, not {reference!r}.")
        return rows, axis
    return rows, axis._replace(reference=choice("reference", label(reference), axis.values.unique()))


def _event_times(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    return rows[column].astype(str).str.extract(EVENT_TIMES[column])


def _named(rows: pd.DataFrame, by_value: list[str], by_name: list[str]) -> pd.Series:
    """Each row's label from some columns, of which the second kind are named too."""
    parts = [rows[each].map(label) for each in by_value]
    parts += [("p = " if each == "quantile" else f"{each} = ") + rows[each].map(label) for each in by_name]
    return pd.Series([", ".join(each) for each in zip(*parts, strict=True)] or "", rows.index, dtype=object)


def _draw(panel: Axes, rows: pd.DataFrame, axis: Axis) -> None:
    is_numeric = pd.api.types.is_numeric_dtype(rows["_x"])
    names = [] if is_numeric else list(axis.values.unique())
    places = rows["_x"] if is_numeric else rows["_x"].map(names.index)
    reference = axis.reference if is_numeric or axis.reference is None else names.index(axis.reference)
    ticks = np.union1d(places, [reference] if axis.is_baseline else [])
    null = 1 if rows["_is_ratio"].all() else 0

    lines = list(rows.assign(_x=places).groupby("_line", sort=False))
    lines = lines[:: -(-len(lines) // MOST_QUANTILES)]
    colours = quantile_colours(len(lines)) if len(lines) > 1 else [BLUE]
    gap = np.diff(ticks).min() if len(ticks) > 1 else 0.1
    dodges = (np.arange(len(lines)) - (len(lines) - 1) / 2) * gap * min(0.12, 0.6 / len(lines))
    for (name, own), colour, dodge in zip(lines, colours, dodges, strict=True):
        points = own[["_x", "_y", "lower", "upper"]].to_numpy(float)
        if axis.is_baseline:
            points = np.vstack([points, [reference, null, null, null]])
        x, y, lower, upper = points[np.argsort(points[:, 0], kind="stable")].T
        if len(x) > MOST_BARS and is_numeric:
            panel.plot(x, y, color=colour, label=shorten(name))
            panel.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
        else:
            style = "o-" if is_numeric else "o"
            panel.plot(x + dodge, y, style, color=colour, markersize=4, linewidth=0.8, label=shorten(name))
            panel.vlines(x + dodge, lower, upper, color=colour)

    if not rows["_is_level"].all():
        panel.axhline(null, color=GREY, linewidth=0.8, linestyle="--")
    if reference is not None:
        panel.axvline(reference, color=GREY, linewidth=0.8, linestyle=":")
    if axis.is_baseline:
        panel.plot(reference, null, "o", markerfacecolor="white", color=GREY, markersize=7, zorder=3)
    if names:
        shown = ticks[:: -(-len(ticks) // MOST_TICKS)]
        panel.set_xticks(shown, [shorten(names[int(each)], 16) for each in shown], rotation=30, ha="right")
        panel.set_xlim(ticks[0] - 0.5, ticks[-1] + 0.5)
    elif len(ticks) <= MOST_TICKS and gap > np.ptp(ticks) / MOST_TICKS:
        panel.set_xticks(ticks, [f"{each:g}" for each in ticks])
    if len(lines) > 1:
        low, high = panel.get_ylim()
        panel.set_ylim(low, high + 0.12 * (high - low) * -(-len(lines) // 3))  # Room for the legend.
        panel.legend(loc="upper center", ncols=3, frameon=False, fontsize=SMALL, handlelength=1, columnspacing=1)
