"""Coefficients against the quantile level."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxqr.analysis.text import formatted
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import BLUE, GREY, SMALL, Sheet, name_panel, sentences, shorten
from jaxqr.charts.scales import linear_label
from jaxqr.charts.selection import MOST_PANELS, Terms, choose_coefficients

MARKED_QUANTILES = 12


def draw_coefficients(
    view: FitView, terms: Terms = None, confidence: float = 0.95, interval: str = "robust", simultaneous: bool = False
) -> Sheet:
    """A panel for each term's path over the quantiles or, if only one quantile was fitted, a forest plot."""
    design = view.design
    summary = view.summary(confidence, interval, simultaneous)
    fixed = summary[summary["kind"] == "fixed"].sort_values("quantile").set_index("term")
    intervals = f"{100 * confidence:g}% intervals: {summary.attrs['interval']}."
    response = shorten(design.response, 44)
    if len(view.quantiles) == 1:
        chosen, remark = choose_coefficients(terms, design, MOST_PANELS)
        heading = f"Coefficients for {response} at quantile {view.quantiles[0]:g}."
        sheet = Sheet(1, sentences(heading, intervals, remark), height=0.9 + 0.36 * len(chosen))
        (panel,) = sheet.panels
        _draw_forest(panel, fixed.loc[chosen])
        name_panel(panel, x=linear_label("Coefficient", design))
        return sheet
    chosen, remark = choose_coefficients(terms, design)
    scale = "" if design.is_measured else ", on the log scale"
    sheet = Sheet(len(chosen), sentences(f"Coefficients for {response}{scale}.", intervals, remark))
    for panel, term in zip(sheet.panels, chosen, strict=True):
        _draw_path(panel, fixed.loc[term])
        name_panel(panel, term, "Quantile level", "Coefficient")
    return sheet


def _draw_path(panel: Axes, rows: pd.DataFrame) -> None:
    quantiles = rows["quantile"].to_numpy()
    marker = "o" if len(rows) <= MARKED_QUANTILES else ""
    panel.plot(quantiles, rows["mean"].to_numpy(), color=BLUE, marker=marker, markersize=4)
    panel.fill_between(quantiles, rows["lower"], rows["upper"], color=BLUE, alpha=0.2, linewidth=0)
    low, high = panel.get_ylim()
    # A distant zero would flatten the path.
    distance_from_zero = max(low, -high)
    if distance_from_zero < high - low:
        panel.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    # A few quantiles get a tick each, if their labels would not collide.
    narrowest_gap = rows["quantile"].diff().min()
    if len(rows) <= 5 and narrowest_gap > np.ptp(quantiles) / 7:
        panel.set_xticks(quantiles, [f"{each:g}" for each in quantiles])


def _draw_forest(panel: Axes, rows: pd.DataFrame) -> None:
    places = range(len(rows))
    panel.plot(rows["mean"].to_numpy(), places, "o", color=BLUE, markersize=4)
    panel.hlines(places, rows["lower"], rows["upper"], color=BLUE)
    panel.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    # Terms have different units, so a small one is legible only as a number.
    labels = [
        f"{shorten(term, 28)}\n{cells['mean']} ({cells['lower']}, {cells['upper']})"
        for term, cells in zip(rows.index, formatted(rows).to_dict("records"), strict=True)
    ]
    panel.set_yticks(places, labels, fontsize=SMALL)
    panel.set_ylim(len(rows) - 0.5, -0.5)
