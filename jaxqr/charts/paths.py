"""Coefficients against the quantile level."""

import pandas as pd
from matplotlib.axes import Axes

from jaxqr.analysis.text import formatted
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import BLUE, GREY, SMALL, Sheet, name_panel, shorten
from jaxqr.charts.scales import linear_label
from jaxqr.charts.selection import MOST_PANELS, Terms, choose_coefficients

MARKED_QUANTILES = 12


def draw_coefficients(
    view: FitView, terms: Terms = None, confidence: float = 0.95, interval: str = "robust", simultaneous: bool = False
) -> Sheet:
    """A panel for each term, or with one quantile, a row for each."""
    design = view.design
    summary = view.summary(confidence, interval, simultaneous)
    fixed = summary[summary["kind"] == "fixed"].sort_values("quantile").set_index("term")
    intervals = f"{100 * confidence:g}% intervals: {summary.attrs['interval']}."
    response = shorten(design.response, 44)
    if len(view.quantiles) == 1:
        chosen, remark = choose_coefficients(terms, design, MOST_PANELS)
        caption = f"Coefficients for {response} at quantile {view.quantiles[0]:g}. {intervals}{remark}"
        sheet = Sheet(1, caption, 0.9 + 0.36 * len(chosen))
        _forest(sheet.panels[0], fixed.loc[chosen])
        name_panel(sheet.panels[0], x=linear_label("Coefficient", design))
        return sheet
    chosen, remark = choose_coefficients(terms, design)
    scale = "" if design.is_measured else ", on the log scale"
    sheet = Sheet(len(chosen), f"Coefficients for {response}{scale}. {intervals}{remark}")
    for panel, term in zip(sheet.panels, chosen, strict=True):
        _path(panel, fixed.loc[term])
        name_panel(panel, term, "Quantile level", "Coefficient")
    return sheet


def _path(panel: Axes, rows: pd.DataFrame) -> None:
    quantiles = rows["quantile"].to_numpy()
    panel.plot(
        quantiles, rows["mean"].to_numpy(), color=BLUE, marker="o" * (len(rows) <= MARKED_QUANTILES), markersize=4
    )
    panel.fill_between(quantiles, rows["lower"], rows["upper"], color=BLUE, alpha=0.2, linewidth=0)
    low, high = panel.get_ylim()
    # A distant zero would flatten the path.
    if max(low, -high) < high - low:
        panel.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    if len(rows) <= 5 and rows["quantile"].diff().min() > (quantiles[-1] - quantiles[0]) / 7:
        panel.set_xticks(quantiles, [f"{each:g}" for each in quantiles])


def _forest(panel: Axes, rows: pd.DataFrame) -> None:
    places = range(len(rows))
    panel.plot(rows["mean"].to_numpy(), places, "o", color=BLUE, markersize=4)
    panel.hlines(places, rows["lower"], rows["upper"], color=BLUE)
    panel.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    # Terms have different units, so a small one is legible only as a number.
    values = ("{} ({}, {})".format(*cells) for cells in formatted(rows)[["mean", "lower", "upper"]].to_numpy())
    labels = [f"{shorten(term, 28)}\n{value}" for term, value in zip(rows.index, values, strict=True)]
    panel.set_yticks(places, labels, fontsize=SMALL)
    panel.set_ylim(len(rows) - 0.5, -0.5)
