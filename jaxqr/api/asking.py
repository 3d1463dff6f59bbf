"""From the tables `new` and `given` to the rows that a prediction is for, and those that it is conditional on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.api.given import code_together, read_history
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.ahead import Ahead, can_run_ahead
from jaxqr.design.new_rows import check_lags, has_lags, under_fitted_names, with_lags, with_means
from jaxqr.design.observed import Observed, observe
from jaxqr.errors import warn
from jaxqr.formula.names import require_column
from jaxqr.table import as_frame


class Asked(NamedTuple):
    rows: Rows
    """Those that have the lags which a prediction needs."""
    index: pd.Index
    usable: np.ndarray
    """Which of the `index` they are."""
    given: Observed | None = None
    """In both, a level that only `given` has seen is numbered after the fitted ones."""
    ahead: Ahead | None = None
    """If some lags are yet to be drawn. `rows` then has stand-ins for them."""

    def padded(self, table: pd.DataFrame) -> pd.DataFrame:
        """With a row of NaN for each that is not usable."""
        if self.usable.all():
            return table.set_axis(self.index)
        return table.set_axis(np.flatnonzero(self.usable)).reindex(range(len(self.usable))).set_axis(self.index)


def ask(design: Design, new: Any, given: Any = None, *, runs_ahead: bool = False) -> Asked:
    if new is None and given is None:
        return Asked(design, design.index, np.ones(len(design.index), bool))
    frame = design.frame if new is None else as_frame(new)
    history = None if given is None else read_history(design, as_frame(given), frame)
    frame = with_lags(design, frame, history and history.earlier)
    ahead = None
    usable = has_lags(design, frame)
    if runs_ahead and not usable.all() and can_run_ahead(design):
        ahead = Ahead(design, under_fitted_names(design, frame))
        frame = ahead.stand_in()
        usable = ahead.reached
    check_lags(design, frame if ahead is None else ahead.frame, usable)
    chosen = frame if usable.all() else frame[usable]
    told = history.telling if history else design.frame.iloc[:0]
    if len(told) or ahead:
        told, chosen = with_means(design, told, under_fitted_names(design, chosen))
    if ahead:
        ahead.hold(chosen[[each.name for each in design.parsed.means]])
    rows, observed = code_together(design, told, chosen) if len(told) else (build_rows(design, chosen), None)
    warn(*rows.doubts)
    return Asked(rows, frame.index, usable, observed, ahead)


def ask_with_responses(design: Design, new: Any, given: Any) -> tuple[Asked, np.ndarray]:
    """Also the formula's left side in the rows that are usable."""
    frame = as_frame(new)
    for name in design.parsed.response.columns:
        require_column(name, list(map(str, frame.columns)), "For residuals: the new table")
    asked = ask(design, frame, given)
    return asked, observe(design, under_fitted_names(design, frame[asked.usable]), asked.rows).y
