"""From the tables `new` and `given` to the rows that a prediction is for, and those that it is conditional on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.prediction.forecasts import Simulator, run_ahead
from jaxqr.api.given import code_together, read_history
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.ahead import Ahead, can_run_ahead
from jaxqr.design.new_rows import check_lags, has_lags, under_fitted_names, with_lags, with_means
from jaxqr.design.observed import Observed, observe
from jaxqr.errors import warn
from jaxqr.formula.names import require_column
from jaxqr.table import as_frame


class Asked(NamedTuple):
    """The rows that a prediction is for, coded as the fitted rows were."""

    rows: Rows
    """The usable rows, which have all the lags that a prediction needs."""
    index: pd.Index
    """The labels of all the rows that were asked for, usable or not."""
    usable: np.ndarray
    """Whether each row of `index` is among `rows`."""
    given: Observed | None = None
    """The rows to condition on. Here and in `rows`, a level that only they have seen is numbered after the fitted."""
    ahead: Ahead | None = None
    """The plan of a forecast, if some lags are yet to be drawn. `rows` then has stand-ins for those lags."""

    def padded(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put a table of the usable rows on the whole index, with NaN in the other rows."""
        return _with_gaps(table, self.usable).set_axis(self.index)

    def padded_by_quantile(self, table: pd.DataFrame, quantile_count: int) -> pd.DataFrame:
        """Pad a long table, which has a line for each usable `row` at each `quantile`."""
        if self.usable.all():
            return table
        padded = _with_gaps(table, self.usable.repeat(quantile_count))
        labels = self.index.to_flat_index().repeat(quantile_count)
        quantiles = np.tile(table["quantile"].head(quantile_count), len(self.index))
        return padded.reset_index(drop=True).assign(row=labels, quantile=quantiles)

    def draw(self, design: Design, simulator: Simulator) -> np.ndarray:
        """Draw the rows' responses, (draws, rows). In a forecast, each period's draws are the next one's lags."""
        if self.ahead is None:
            return simulator.draw(self.rows)
        return run_ahead(design, self.ahead, self.rows, simulator)


def ask(design: Design, new: Any, given: Any = None, *, runs_ahead: bool = False) -> Asked:
    """Read the rows of `new`, or else the fitted ones. If `runs_ahead`, a missing lagged response may be drawn."""
    if new is None and given is None:
        return Asked(design, design.index, np.ones(len(design.index), bool))
    frame = design.frame if new is None else as_frame(new)
    if given is None:
        earlier = None
        informative = design.frame.iloc[:0]
    else:
        earlier, informative = read_history(design, as_frame(given), frame)

    frame = with_lags(design, frame, earlier)
    usable = has_lags(design, frame)
    ahead = None
    if runs_ahead and not usable.all() and can_run_ahead(design):
        ahead = Ahead(design, under_fitted_names(design, frame))
        frame = ahead.stand_in()
        usable = ahead.reached
    check_lags(design, frame if ahead is None else ahead.frame, usable)
    predicted = frame if usable.all() else frame[usable]

    # A subject's means are over all its rows, so they are taken before the rows are coded in parts.
    if len(informative) or ahead:
        informative, predicted = with_means(design, informative, under_fitted_names(design, predicted))
    if ahead:
        ahead.hold(predicted[[each.name for each in design.parsed.means]])

    if len(informative):
        rows, observed = code_together(design, informative, predicted)
    else:
        rows = build_rows(design, predicted)
        observed = None
    warn(*rows.doubts)
    return Asked(rows, frame.index, usable, observed, ahead)


def ask_with_responses(design: Design, new: Any, given: Any) -> tuple[Asked, np.ndarray]:
    """Read the rows of `new` as `ask` does, and the formula's left side in the usable ones."""
    frame = as_frame(new)
    for name in design.parsed.response.columns:
        require_column(name, list(map(str, frame.columns)), "For residuals: the new table")
    asked = ask(design, frame, given)
    observed = observe(design, under_fitted_names(design, frame[asked.usable]), asked.rows)
    return asked, observed.y


def _with_gaps(table: pd.DataFrame, is_filled: np.ndarray) -> pd.DataFrame:
    """Spread the table's rows over the places that are filled, with NaN in the others."""
    if is_filled.all():
        return table
    return table.set_axis(np.flatnonzero(is_filled)).reindex(range(len(is_filled)))
