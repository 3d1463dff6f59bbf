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
from jaxqr.charts.scales import date_axis, linear_label
from jaxqr.charts.selection import choose_quantile
from jaxqr.design.columns import as_dates, as_numbers, factorize, kind_of
from jaxqr.errors import InputError

MOST_POINTS = 5000
MOST_BINS = 12
ROWS_A_BIN = 60
MOST_NAMES = 20
QUARTILES = (0.25, 0.5, 0.75)


def draw_residuals(view: FitView, against: Any = None, seed: int = 0) -> Sheet:
    """A known subject's own prediction has seen the row, and would show a trend under the right model too."""
    design = view.design
    values = residuals(view, seed).to_numpy()
    if against is None:
        position = view.quantiles.index(quantile := choose_quantile(view, None))
        linear = design.offset + design.fixed @ view.intervals("posterior").estimates[position]
        column = pd.Series(linear, name=linear_label(f"Typical quantile {quantile:g}", design))
    else:
        column = column_for_rows(design, "against", against)
    given = ", each given its subject's other rows" * bool(design.groupings)
    sheet = Sheet(
        2,
        f"Quantile residuals{given}. If the model is right, their quartiles follow the dashed lines, and the Q-Q plot "
        "keeps mostly to its band.",
        3.2,
    )
    seen = column.notna().to_numpy()
    _scatter(sheet.panels[0], _places(sheet.panels[0], column[seen]), values[seen])
    name_panel(sheet.panels[0], x=str(column.name), y="Residual")
    _normal_quantiles(sheet.panels[1], np.sort(values))
    return sheet


def _places(panel: Axes, column: pd.Series) -> np.ndarray:
    """Where the rows lie on the axis, which this labels."""
    if column.empty:
        raise InputError(f"{column.name!r} is missing in every fitted row.")
    kind = "category" if column.dtype == bool else kind_of(column)
    if kind == "date":
        date_axis(panel)
        return date2num(as_dates(column).dt.tz_localize(None))
    if kind != "category":
        return as_numbers(column)
    codes, levels = factorize(column)
    named = range(0, len(levels), -(-len(levels) // MOST_NAMES))
    panel.set_xticks(named, [shorten(levels[at], 14) for at in named], rotation=90 * (len(levels) > 4))
    return codes.astype(float)


def _scatter(panel: Axes, x: np.ndarray, values: np.ndarray) -> None:
    random = np.random.default_rng(0)
    distinct = np.unique(x)
    points = random.permutation(len(x))[:MOST_POINTS]
    is_few = len(distinct) <= MOST_NAMES
    jitter = random.uniform(-0.25, 0.25, len(points)) * (np.diff(distinct).min() if is_few and len(distinct) > 1 else 0)
    panel.scatter(
        x[points] + jitter, values[points], 7, GREY, alpha=np.clip(200 / len(points), 0.12, 0.4), linewidths=0
    )
    count = int(np.clip(len(x) // ROWS_A_BIN, 2, MOST_BINS))
    bins = pd.DataFrame({"x": x, "residual": values}).groupby(
        x if is_few else (pd.Series(x).rank(pct=True) * count - 1e-9) // 1
    )
    for share in QUARTILES:
        panel.axhline(special.ndtri(share), color=GREY, linewidth=0.8, linestyle="--")
        panel.plot(
            bins["x"].median().to_numpy(),
            bins["residual"].quantile(share).to_numpy(),
            ".-",
            color=VERMILION,
            linewidth=1.2,
        )


def _normal_quantiles(panel: Axes, ordered: np.ndarray) -> None:
    """The band holds each point 19 times in 20. Of many rows, all in the tails are drawn, and some of the rest."""
    count = len(ordered)
    ranks = np.unique(np.ceil(count * special.ndtr(np.linspace(-6, 6, MOST_POINTS))).clip(1, count).astype(int))
    expected = special.ndtri((ranks - 0.375) / (count + 0.25))
    lower, upper = (special.ndtri(special.betaincinv(ranks, count + 1 - ranks, each)) for each in (0.025, 0.975))
    panel.fill_between(expected, lower, upper, color=GREY, alpha=0.2, linewidth=0)
    panel.plot(expected, ordered[ranks - 1], ".", color=BLUE, markersize=3)
    name_panel(panel, x="Normal quantile", y="Residual")
