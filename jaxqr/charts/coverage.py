"""Whether predicted quantiles have the share of responses below them that they should."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxqr.charts.canvas import BLUE, GREY, VERMILION, Sheet, name_panel
from jaxqr.errors import InputError

COLUMNS = ["quantile", "below", "at_or_below"]
SLACK = 0.01  # Large counts seldom tie, so their bars are too short to meet the diagonal exactly.


def draw_calibration(table: pd.DataFrame, *, held_out: bool) -> Sheet:
    """A bar for each quantile, which meets the diagonal if that quantile is calibrated."""
    shares = _checked_shares(table)
    quantiles, below, at_or_below = shares.T
    where = "" if held_out else " of the fitted rows"
    caption = f"Calibration{where}: each bar runs from P(y < q) to P(y ≤ q), for the predicted quantile q."
    sheet = Sheet(1, caption, height=3.6)
    (panel,) = sheet.panels
    panel.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--")
    is_near = (below <= quantiles + SLACK) & (quantiles <= at_or_below + SLACK)
    width = np.clip(100 / len(quantiles), 1.5, 4)
    _draw_bars(panel, shares[is_near], width, colour=BLUE, marker="_", name=f"Within {SLACK} of p")
    _draw_bars(panel, shares[~is_near], width, colour=VERMILION, marker="x", name="Further off")
    panel.set(xlim=(0, 1), ylim=(0, 1))
    name_panel(panel, x="Quantile level p", y="Share of rows")
    sheet.legend()
    return sheet


def _checked_shares(table: pd.DataFrame) -> np.ndarray:
    """The table's `COLUMNS` as an array."""
    if not isinstance(table, pd.DataFrame) or not set(COLUMNS) <= set(table.columns) or table.empty:
        raise InputError(
            f"Pass a fit, or the table of jaxqr.cross_validate, with rows and the columns {', '.join(COLUMNS)}."
        )
    if "formula" in table and table["formula"].nunique() > 1:
        raise InputError("The table is of several formulas. Pass the rows of one.")
    shares = table[COLUMNS].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if not ((shares >= 0) & (shares <= 1 + 1e-9)).all():
        raise InputError(f"The columns {', '.join(COLUMNS)} must hold numbers from 0 to 1.")
    return shares


def _draw_bars(panel: Axes, shares: np.ndarray, width: float, *, colour: str, marker: str, name: str) -> None:
    if len(shares) == 0:
        return
    quantiles, below, at_or_below = shares.T
    panel.vlines(quantiles, below, at_or_below, color=colour, linewidth=width)
    # A marker at each end keeps a bar of no length in sight.
    x = np.tile(quantiles, 2)
    y = np.concatenate([below, at_or_below])
    panel.plot(x, y, marker, color=colour, markersize=2.2 * width, label=name, clip_on=False)
