"""From the tables `new` and `given` to the rows that a prediction is for, and those that it is conditional on."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.columns.levels import factorize, match
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.new_rows import check_lags, complete_new, has_lags, read_new, under_fitted_names, with_lags
from jaxqr.design.observed import Observed, observe, take
from jaxqr.design.panel_terms.ahead import Ahead, can_run_ahead
from jaxqr.errors import InputError, warn
from jaxqr.formula.names import listing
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
    earlier, history = (None, None) if given is None else _history(design, as_frame(given), frame)
    frame, ahead = with_lags(design, frame, earlier), None
    usable = has_lags(design, frame)
    if runs_ahead and not usable.all() and can_run_ahead(design):
        ahead = Ahead(design, under_fitted_names(design, frame))
        frame, usable = ahead.stand_in(), ahead.reached
    check_lags(design, frame if ahead is None else ahead.frame, usable)
    chosen = frame if usable.all() else frame[usable]
    rows, observed = (
        (build_rows(design, chosen), None) if history is None or history.empty else _together(design, history, chosen)
    )
    warn(*rows.doubts)
    return Asked(rows, frame.index, usable, observed, ahead)


def _history(design: Design, given: pd.DataFrame, new: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The given rows under the fit's names; and those of them that tell of the effects, with their lags."""
    if not design.groupings and not design.parsed.past:
        raise InputError("given updates a subject's random effects, and the model has none. Add one, such as (1 | id).")
    earlier, new = (under_fitted_names(design, each) for each in (given, new))
    subject = [
        name
        for bar in design.parsed.bars
        if ":".join(bar.identifiers) == subjects(design).name
        for name in bar.identifiers
    ]
    needed = list(dict.fromkeys([*subject, *design.parsed.response.columns]))
    for table, frame, names in (("given", earlier, needed), ("With given, the new table", new, subject)):
        if absent := [name for name in names if name not in frame]:
            raise InputError(f"{table} needs the column {listing(absent)}, to say whose {design.noun}s are whose.")
    for name in (each for each in design.identifiers if each in earlier and each in new):
        # One table may hold 7 where the other has "7".
        levels = factorize(new[name].dropna())[1]
        if earlier[name].dtype != new[name].dtype and len(levels):
            codes = match(earlier[name], levels)
            earlier[name] = np.where(codes < 0, earlier[name].astype(object), levels.astype(object)[codes])
    try:
        history = with_lags(design, earlier)
        read = read_new(design, history)
    except InputError as error:
        raise InputError(f"In given: {error}") from error
    has_past = has_lags(design, history)
    has_values = (
        history[[*needed, *(name for name in design.predictors if name in read and name not in design.optional)]]
        .notna()
        .all(axis=1)
        .to_numpy()
    )
    if lost := int(np.sum(has_past & ~has_values)):
        warn(f"Dropped {lost:,} of the {len(history):,} given rows, which have missing values.")
    weights = history.get(design.recipe["weights"] or "", pd.Series(1, history.index))
    return earlier, history[has_values & (weights != 0).to_numpy() & bool(design.groupings)]


def _together(design: Design, history: pd.DataFrame, new: pd.DataFrame) -> tuple[Rows, Observed]:
    """Coded as one table, so that they agree on who is new, and on a new subject's means."""
    new, count = under_fitted_names(design, new), len(history)
    read_new(design, new)
    both = pd.concat([history, new])
    if means := [each.name for each in design.parsed.means if (each.name in new) != (each.name in history)]:
        evaluator = Evaluator(read_new(design, both.drop(columns=means)), deepcopy(design.recipe), fitting=False)
        complete_new(design, evaluator)  # For the table that does not supply them.
        both[means] = np.where(both[means].isna(), evaluator.frame[means], both[means])
    rows, groupings = build_rows(design, both), []
    for grouping in rows.groupings:
        assert grouping.peers is not None
        names = np.unique(grouping.peers[:count][grouping.codes[:count] < 0])
        codes = np.where(
            np.isin(grouping.peers, names),
            len(grouping.levels) + np.searchsorted(names, grouping.peers),
            grouping.codes,
        )
        groupings.append(replace(grouping, codes=codes))
    doubts, rows = rows.doubts, replace(rows, groupings=tuple(groupings))
    observed, asked = observe(design, history, take(rows, slice(count))), take(rows, slice(count, None))
    warn(*_doubts(design, observed, asked))
    return replace(asked, index=new.index, doubts=doubts), observed


def _doubts(design: Design, given: Observed, asked: Rows) -> list[str]:
    at, found = design.groupings.index(subjects(design)), []  # type: ignore[arg-type]
    codes, name = given.rows.groupings[at].codes, design.groupings[at].name
    if not np.isin(asked.groupings[at].codes, codes).any():
        found.append(f"No level of {name} is in both given and the new rows. Check that they spell it alike.")

    def digests(rows: Rows, y: np.ndarray) -> np.ndarray:
        values = np.column_stack([rows.groupings[at].codes, y, rows.offset, rows.fixed]).astype(np.float32)
        return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()

    own = np.isin(design.groupings[at].codes, codes)
    fitted, further = digests(take(design, own), design.y[own]), digests(given.rows, given.y)
    # Two visits may well be alike. They are the same row if their labels agree too, or if all of them recur.
    labelled = set(zip(fitted, design.index[own], strict=True)).intersection(
        zip(further, given.rows.index, strict=True)
    )
    if labelled or (len(fitted) > 1 and np.isin(fitted, further).all()):
        found.append(
            "given seems to repeat rows that the fit has seen, which then count twice. Give only further rows."
        )
    return found
