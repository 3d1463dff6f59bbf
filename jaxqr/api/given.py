"""The table `given`: further rows of some subjects, which a prediction is conditional on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.columns.levels import factorize, match
from jaxqr.design.new_rows import has_lags, under_fitted_names, with_lags
from jaxqr.design.observed import Observed, observe, take
from jaxqr.errors import InputError, warn
from jaxqr.formula.names import listing


class History(NamedTuple):
    """Under the fit's names."""

    earlier: pd.DataFrame
    """All rows, any of which may supply a lag."""
    telling: pd.DataFrame
    """Those that tell of the effects, with their lags."""


def read_history(design: Design, given: pd.DataFrame, new: pd.DataFrame) -> History:
    parsed = design.parsed
    if not design.groupings and not parsed.past:
        raise InputError("given updates a subject's random effects, and the model has none. Add one, such as (1 | id).")
    earlier, new = (under_fitted_names(design, each) for each in (given, new))
    subject = parsed.identifiers_of(subjects(design).name)
    needed = [*parsed.identifiers, *parsed.response.columns]
    needed += [name for name in design.predictors if name not in {each.name for each in parsed.derived}]
    for table, frame, names in (("given", earlier, needed), ("With given, the new table", new, subject)):
        if absent := [name for name in dict.fromkeys(names) if name not in frame]:
            raise InputError(f"{table} needs the column {listing(absent)}.")
    for name in (each for each in design.identifiers if each in earlier and each in new):
        # One table may hold 7 where the other has "7".
        levels = factorize(new[name].dropna())[1]
        if earlier[name].dtype != new[name].dtype and len(levels):
            codes = match(earlier[name], levels)
            earlier[name] = np.where(codes < 0, earlier[name].astype(object), levels.astype(object)[codes])
    try:
        history = with_lags(design, earlier)
    except InputError as error:
        raise InputError(f"In given: {error}") from error
    return History(earlier, history[_tell(design, history, needed, subject)] if design.groupings else history.iloc[:0])


def _tell(design: Design, history: pd.DataFrame, needed: list[str], subject: tuple[str, ...]) -> np.ndarray:
    """Which rows have all that a likelihood needs. A subject's first rows have no lag, which is no fault of theirs."""
    weights = history.get(design.options.weights or "", pd.Series(1, history.index))
    has_values = history[[name for name in needed if name not in design.optional]].notna().all(axis=1) & weights.notna()
    usable = has_values.to_numpy() & has_lags(design, history)
    longest = max((each.steps or 1 for each in design.parsed.past), default=0)
    first_rows = int(history[list(subject)].value_counts().clip(upper=longest).sum())
    if (lost := int(np.sum(~usable))) > first_rows or not usable.any():
        warn(
            f"{lost:,} of the {len(history):,} given rows lack a value{' or a lag' * bool(longest)}, so they tell "
            "nothing of their subjects' effects."
        )
    return usable & (weights.fillna(0) != 0).to_numpy(bool)


def code_together(design: Design, history: pd.DataFrame, new: pd.DataFrame) -> tuple[Rows, Observed]:
    """Coded as one table, so that they agree on who is new."""
    count = len(history)
    both = pd.concat([history, new])
    rows = build_rows(design, both)
    groupings = []
    for grouping in rows.groupings:
        assert grouping.peers is not None
        names = np.unique(grouping.peers[:count][grouping.codes[:count] < 0])
        codes = np.where(
            np.isin(grouping.peers, names),
            len(grouping.levels) + np.searchsorted(names, grouping.peers),
            grouping.codes,
        )
        groupings.append(replace(grouping, codes=codes))
    doubts = rows.doubts
    rows = replace(rows, groupings=tuple(groupings))
    observed = observe(design, history, take(rows, slice(count)))
    asked = take(rows, slice(count, None))
    warn(*_doubts(design, observed, asked))
    return replace(asked, index=new.index, doubts=doubts), observed


def _doubts(design: Design, given: Observed, asked: Rows) -> list[str]:
    at, found = design.groupings.index(subjects(design)), []  # type: ignore[arg-type]
    codes = given.rows.groupings[at].codes
    name = design.groupings[at].name
    if not np.isin(asked.groupings[at].codes, codes).any():
        found.append(f"No level of {name} is in both given and the new rows. Check that they spell it alike.")

    def digests(rows: Rows, y: np.ndarray) -> np.ndarray:
        values = np.column_stack([rows.groupings[at].codes, y, rows.offset, rows.fixed]).astype(np.float32)
        return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()

    own = np.isin(design.groupings[at].codes, codes)
    fitted = digests(take(design, own), design.y[own])
    further = digests(given.rows, given.y)
    # Two visits may well be alike. They are the same row if their labels agree too, or if all of them recur.
    labelled = set(zip(fitted, design.index[own], strict=True)).intersection(
        zip(further, given.rows.index, strict=True)
    )
    if labelled or (len(fitted) > 1 and np.isin(fitted, further).all()):
        found.append(
            "given seems to repeat rows that the fit has seen, which then count twice. Give only further rows."
        )
    return found
