"""The table `given`: further rows of some subjects, which a prediction is conditional on."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.design import Design, Grouping, Rows, build_rows
from jaxqr.design.columns.levels import factorize, match
from jaxqr.design.new_rows import has_lags, under_fitted_names, with_lags
from jaxqr.design.observed import Observed, observe, take
from jaxqr.errors import InputError, warn
from jaxqr.formula.names import listing
from jaxqr.support.mentions import mention


class History(NamedTuple):
    """The rows of `given`, with the fit's names for their columns."""

    earlier: pd.DataFrame
    """All the rows, any of which may supply a lag."""
    informative: pd.DataFrame
    """The rows that tell of their subjects' effects, with their lags."""


def read_history(design: Design, given: pd.DataFrame, new: pd.DataFrame) -> History:
    """Check `given` against the model and the new rows, and find which of its rows are informative."""
    if not design.groupings and not design.parsed.past:
        raise InputError("given updates a subject's random effects, and the model has none. Add one, such as (1 | id).")
    earlier = under_fitted_names(design, given)
    new = under_fitted_names(design, new)
    subject_columns = design.parsed.identifiers_of(subjects(design).name)
    _require_columns(mention("given"), earlier, _needed_columns(design))
    _require_columns("With given, the new table", new, subject_columns)
    for name in design.identifiers:
        if name in earlier and name in new:
            earlier[name] = _spelt_like(earlier[name], new[name])
    try:
        lagged = with_lags(design, earlier)
    except InputError as error:
        raise error.reworded(f"In given: {error}") from error
    if not design.groupings:
        return History(earlier, lagged.iloc[:0])
    return History(earlier, lagged[_is_informative(design, lagged, subject_columns)])


def _needed_columns(design: Design) -> list[str]:
    """The columns that a row's likelihood reads. Lags and means are worked out from these."""
    parsed = design.parsed
    derived = {each.name for each in parsed.derived}
    covariates = [name for name in design.predictors if name not in derived]
    return [*parsed.identifiers, *parsed.response.columns, *covariates]


def _require_columns(table_name: str, frame: pd.DataFrame, names: Iterable[str]) -> None:
    absent = [name for name in dict.fromkeys(names) if name not in frame]
    if absent:
        raise InputError(f"{table_name} needs the column {listing(absent)}.")


def _spelt_like(labels: pd.Series, others: pd.Series) -> pd.Series | np.ndarray:
    """The labels as the other table spells them, since one table may hold 7 where the other has "7"."""
    _, levels = factorize(others.dropna())
    if labels.dtype == others.dtype or not len(levels):
        return labels
    codes = match(labels, levels)
    return np.where(codes < 0, labels.astype(object), levels.astype(object)[codes])


def _is_informative(design: Design, history: pd.DataFrame, subject_columns: tuple[str, ...]) -> np.ndarray:
    """Whether each row has a weight, and all the values that its likelihood needs. Warn if too many do not."""
    weights = history.get(design.options.weights or "", pd.Series(1, history.index))
    required = [name for name in _needed_columns(design) if name not in design.optional]
    has_values = history[required].notna().all(axis=1) & weights.notna()
    usable = has_values.to_numpy() & has_lags(design, history)

    # A subject's first rows have no lag, which is no fault of theirs.
    longest_lag = max((each.steps or 1 for each in design.parsed.past), default=0)
    first_rows = int(history[list(subject_columns)].value_counts().clip(upper=longest_lag).sum())
    lost = int(np.sum(~usable))
    if lost > first_rows or not usable.any():
        lacking = "a value or a lag" if longest_lag else "a value"
        warn(
            f"{lost:,} of the {len(history):,} given rows lack {lacking}, so they tell nothing of their subjects' "
            "effects."
        )
    return usable & (weights.fillna(0) != 0).to_numpy(bool)


def code_together(design: Design, history: pd.DataFrame, new: pd.DataFrame) -> tuple[Rows, Observed]:
    """Code the new rows and the given ones as one table, so that they agree on which subjects are new."""
    given_count = len(history)
    both = build_rows(design, pd.concat([history, new]))
    both = replace(both, groupings=tuple(_with_given_levels(each, given_count) for each in both.groupings))
    observed = observe(design, history, take(both, slice(given_count)))
    asked = take(both, slice(given_count, None))
    warn(*_doubts(design, observed, asked))
    return replace(asked, index=new.index, doubts=both.doubts), observed


def _with_given_levels(grouping: Grouping, given_count: int) -> Grouping:
    """Number the unfitted levels of the first `given_count` rows after the fitted levels."""
    peers = grouping.peers
    assert peers is not None
    is_unfitted = grouping.codes[:given_count] < 0
    further_levels = np.unique(peers[:given_count][is_unfitted])
    further_codes = len(grouping.levels) + np.searchsorted(further_levels, peers)
    return replace(grouping, codes=np.where(np.isin(peers, further_levels), further_codes, grouping.codes))


def _doubts(design: Design, given: Observed, asked: Rows) -> Iterator[str]:
    factor = design.groupings.index(subjects(design))  # type: ignore[arg-type]
    if not np.isin(asked.groupings[factor].codes, given.rows.groupings[factor].codes).any():
        name = design.groupings[factor].name
        yield f"No level of {name} is in both given and the new rows. Check that they spell it alike."
    if _repeats_fitted_rows(design, given, factor):
        yield "given seems to repeat rows that the fit has seen, which then count twice. Give only further rows."


def _repeats_fitted_rows(design: Design, given: Observed, factor: int) -> bool:
    """Whether some given rows are fitted ones. `factor` is the subjects' position among the groupings."""

    def digests(rows: Rows, y: np.ndarray) -> np.ndarray:
        values = np.column_stack([rows.groupings[factor].codes, y, rows.offset, rows.fixed]).astype(np.float32)
        return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()

    is_given_subject = np.isin(design.groupings[factor].codes, given.rows.groupings[factor].codes)
    fitted = digests(take(design, is_given_subject), design.y[is_given_subject])
    further = digests(given.rows, given.y)
    # Two visits may well be alike. They are the same row if their labels agree too, or if all fitted rows recur.
    labelled_fitted = set(zip(fitted, design.index[is_given_subject], strict=True))
    labelled_further = set(zip(further, given.rows.index, strict=True))
    all_recur = len(fitted) > 1 and np.isin(fitted, further).all()
    return bool(labelled_fitted & labelled_further or all_recur)
