"""Each smooth's curve at each quantile, with its band."""

import ast
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxqr.analysis.inference.smooths import as_given, chosen_smooths, smooth_table
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import GREY, Sheet, name_panel, sentences, shorten
from jaxqr.charts.scales import date_axis, linear_label
from jaxqr.charts.selection import (
    DEFAULT_PANELS,
    MOST_PANELS,
    quantile_colours,
    quantiles_remark,
    spaced_quantiles,
    stride_for,
)
from jaxqr.design.coding.smooths import fitted_pieces
from jaxqr.formula.smooths import call_of

POINTS = 200
MOST_TICKS = 500


def draw_smooths(
    view: FitView, terms: str | Sequence[str] | None = None, confidence: float = 0.95, interval: str = "robust"
) -> Sheet:
    """A panel for each curve, over ticks that show where the rows are."""
    design = view.design
    shown = spaced_quantiles(view.quantiles)
    offered = chosen_smooths(design, terms)
    pieces = {each.name: each for each in fitted_pieces(design)}
    most = DEFAULT_PANELS if terms is None else MOST_PANELS
    chosen = offered[:most]
    table = smooth_table(view.intervals(interval), [each.name for each in chosen], POINTS, confidence)
    caption = sentences(
        f"How each smooth moves the p-quantiles of {shorten(design.response, 44)} about their mean.",
        f"{100 * confidence:g}% intervals: {table.attrs['interval']}.",
        quantiles_remark(shown, view),
        f"The first {len(chosen)} of {len(offered):,} curves." if len(chosen) < len(offered) else "",
    )
    sheet = Sheet(len(chosen), caption, height=3.4 if len(chosen) == 1 else 2.7)
    for panel, smooth in zip(sheet.panels, chosen, strict=True):
        curves = table[table["term"] == smooth.name]
        is_dated = not isinstance(curves["x"].iloc[0], float)
        _draw_curves(panel, curves, shown, is_dated=is_dated)

        piece = pieces[smooth.name]
        seen = np.unique(piece.x[piece.rows])
        if smooth.spline.is_cyclic:  # The axis shows one period, so the values are wrapped into it.
            knots = smooth.spline.knots
            seen = knots[0] + (seen - knots[0]) % np.ptp(knots)
        seen = seen[:: stride_for(len(seen), MOST_TICKS)]
        ticks = np.asarray(as_given(design, smooth, seen))
        panel.vlines(ticks, 0, 0.025, color=GREY, linewidth=0.5, transform=panel.get_xaxis_transform())

        panel.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        if is_dated:
            date_axis(panel)
        variable = ast.unparse(call_of(smooth.term).args[0])
        name_panel(panel, smooth.name, variable, linear_label("Effect", design))
    sheet.legend()
    return sheet


def _draw_curves(panel: Axes, curves: pd.DataFrame, quantiles: list[float], *, is_dated: bool) -> None:
    for quantile, colour in zip(quantiles, quantile_colours(len(quantiles)), strict=True):
        rows = curves[curves["quantile"] == quantile]
        x = np.array(rows["x"].tolist(), "datetime64[s]" if is_dated else float)
        panel.plot(x, rows["estimate"].to_numpy(), color=colour, label=f"p = {quantile:g}")
        panel.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.14, linewidth=0)
