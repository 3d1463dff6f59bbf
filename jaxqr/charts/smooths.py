"""Each smooth's curve at each quantile, with its band."""

import ast
from collections.abc import Sequence

import numpy as np

from jaxqr.analysis.inference.smooths import as_given, chosen_smooths, smooth_table
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import GREY, Sheet, name_panel, shorten
from jaxqr.charts.scales import date_axis, linear_label
from jaxqr.charts.selection import DEFAULT_PANELS, MOST_PANELS, quantile_colours, spaced_quantiles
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
    chosen = offered[: DEFAULT_PANELS if terms is None else MOST_PANELS]
    table = smooth_table(view.intervals(interval), [each.name for each in chosen], POINTS, confidence)
    caption = (
        f"How each smooth moves the p-quantiles of {shorten(design.response, 44)} about their mean. "
        f"{100 * confidence:g}% intervals: {table.attrs['interval']}."
        + f" Drawn: {len(shown)} of {len(view.quantiles)} quantiles." * (len(shown) < len(view.quantiles))
        + f" The first {len(chosen)} of {len(offered):,} curves." * (len(chosen) < len(offered))
    )
    sheet = Sheet(len(chosen), caption, 3.4 if len(chosen) == 1 else 2.7)
    for panel, smooth in zip(sheet.panels, chosen, strict=True):
        for quantile, colour in zip(shown, quantile_colours(len(shown)), strict=True):
            rows = table[(table["term"] == smooth.name) & (table["quantile"] == quantile)]
            x = np.array(
                rows["x"].tolist(), "M8[s]" if (is_dated := not isinstance(rows["x"].iloc[0], float)) else float
            )
            panel.plot(x, rows["estimate"].to_numpy(), color=colour, label=f"p = {quantile:g}")
            panel.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.14, linewidth=0)
        seen = np.unique(pieces[smooth.name].x[pieces[smooth.name].rows])
        knots = smooth.spline.knots
        seen = knots[0] + (seen - knots[0]) % np.ptp(knots) if smooth.spline.is_cyclic else seen
        seen = np.asarray(as_given(design, smooth, seen[:: -(-len(seen) // MOST_TICKS)]))
        panel.vlines(seen, 0, 0.025, color=GREY, linewidth=0.5, transform=panel.get_xaxis_transform())
        panel.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        if is_dated:
            date_axis(panel)
        variable = ast.unparse(call_of(smooth.term).args[0])
        name_panel(panel, smooth.name, variable, linear_label("Effect", design))
    sheet.legend()
    return sheet
