"""Residuals against the prediction or a column, and against the normal's quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from scipy import special

from jaxqr.analysis.diagnostics.residuals import residuals
from jaxqr.analysis.row_columns import column_for_rows
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import BLUE, GREY, VERMILION, Sheet, name_panel, shorten
from jaxqr.charts.scales import date_axis, dot_opacity, linear_label
from jaxqr.charts.selection import choose_quantile, stride_for
from jaxqr.design.columns import as_dates, as_numbers, factorize, kind_of
from jaxqr.errors import InputError

MOST_POINTS = 5000
MOST_BINS = 12
ROWS_A_BIN = 60
MOST_NAMES = 20
QUARTILES = (0.25, 0.5, 0.75)


def draw_residuals(view: FitView, against: Any = None, seed: int = 0) -> Sheet:
    """A scatter plot of the residuals, beside their Q-Q plot."""
    design = view.design
    values = residuals(view, seed).to_numpy()
    column = _typical_prediction(view) if against is None else column_for_rows(design, "against", against)
    given = ", each given its subject's other rows" if design.groupings else ""
    caption = (
        f"Quantile residuals{given}. If the model is right, their quartiles follow the dashed lines, and the Q-Q plot "
        "keeps mostly to its band."
    )
    sheet = Sheet(2, caption, height=3.2)
    scatter_panel, qq_panel = sheet.panels
    is_known = column.notna().to_numpy()
    x = _set_up_axis(scatter_panel, column[is_known])
    _draw_dots(scatter_panel, x, values[is_known])
    _draw_quartiles(scatter_panel, x, values[is_known])
    name_panel(scatter_panel, x=str(column.name), y="Residual")
    _draw_qq(qq_panel, np.sort(values))
    return sheet


def _typical_prediction(view: FitView) -> pd.Series:
    """Each row's linear predictor for a typical subject, at the quantile nearest the median.

    The subject's own prediction has seen the row, and would show a trend under the right model too.
    """
    design = view.design
    quantile = choose_quantile(view, None)
    coefficients = view.intervals("posterior").estimates[view.quantiles.index(quantile)]
    linear = design.offset + design.fixed @ coefficients
    return pd.Series(linear, name=linear_label(f"Typical quantile {quantile:g}", design))


def _set_up_axis(panel: Axes, column: pd.Series) -> np.ndarray:
    """Give the horizontal axis the ticks that suit this column, and return each row's place on it."""
    if column.empty:
        raise InputError(f"{column.name!r} is missing in every fitted row.")
    kind = "category" if column.dtype == bool else kind_of(column)
    if kind == "date":
        date_axis(panel)
        return date2num(as_dates(column).dt.tz_localize(None))
    if kind != "category":
        return as_numbers(column)
    codes, levels = factorize(column)
    named = range(0, len(levels), stride_for(len(levels), MOST_NAMES))
    rotation = 90 if len(levels) > 4 else 0
    panel.set_xticks(named, [shorten(levels[at], 14) for at in named], rotation=rotation)
    return codes.astype(float)


def _draw_dots(panel: Axes, x: np.ndarray, values: np.ndarray) -> None:
    """Draw a sample of the residuals, jittered sideways if x takes only a few values."""
    random = np.random.default_rng(0)
    points = random.permutation(len(x))[:MOST_POINTS]
    places = x[points]
    distinct = np.unique(x)
    if 1 < len(distinct) <= MOST_NAMES:
        places = places + random.uniform(-0.25, 0.25, len(points)) * np.diff(distinct).min()
    panel.scatter(places, values[points], s=7, c=GREY, alpha=dot_opacity(len(points)), linewidths=0)


def _draw_quartiles(panel: Axes, x: np.ndarray, values: np.ndarray) -> None:
    """Draw the residuals' quartiles along x, over dashed lines at the standard normal's."""
    bins = pd.DataFrame({"x": x, "residual": values}).groupby(_bin_of_each(x))
    middles = bins["x"].median().to_numpy()
    for share in QUARTILES:
        panel.axhline(special.ndtri(share), color=GREY, linewidth=0.8, linestyle="--")
        quartiles = bins["residual"].quantile(share).to_numpy()
        panel.plot(middles, quartiles, ".-", color=VERMILION, linewidth=1.2)


def _bin_of_each(x: np.ndarray) -> np.ndarray:
    """Each row's bin. A few distinct values have a bin each, and more are cut into bins of equally many rows."""
    if len(np.unique(x)) <= MOST_NAMES:
        return x
    count = int(np.clip(len(x) // ROWS_A_BIN, 2, MOST_BINS))
    shares_at_or_below = pd.Series(x).rank(pct=True).to_numpy()
    return np.floor(shares_at_or_below * count - 1e-9)  # A row on an edge belongs to the lower bin.


def _draw_qq(panel: Axes, ordered: np.ndarray) -> None:
    """Draw the ordered residuals against the normal's quantiles, in a band that holds each point 19 times in 20."""
    count = len(ordered)
    # Ranks that are even on the normal scale take all the rows in the tails, and some of the rest.
    shares = special.ndtr(np.linspace(-6, 6, MOST_POINTS))
    ranks = np.unique(np.ceil(count * shares).clip(1, count).astype(int))
    expected = special.ndtri((ranks - 0.375) / (count + 0.25))  # Blom's plotting positions.
    # Among n uniforms, the one of rank r is Beta(r, n + 1 - r).
    lower = special.ndtri(special.betaincinv(ranks, count + 1 - ranks, 0.025))
    upper = special.ndtri(special.betaincinv(ranks, count + 1 - ranks, 0.975))
    panel.fill_between(expected, lower, upper, color=GREY, alpha=0.2, linewidth=0)
    panel.plot(expected, ordered[ranks - 1], ".", color=BLUE, markersize=3)
    name_panel(panel, x="Normal quantile", y="Residual")
