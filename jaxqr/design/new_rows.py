"""The columns that a model reads of new rows, with the derived ones made where the table does not give them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Design
from jaxqr.design.columns import row_name
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.panel_terms.means import add_new_means
from jaxqr.design.panel_terms.past import Past
from jaxqr.errors import InputError, NotFiniteWarning, warn
from jaxqr.formula.names import find_column, require_column


def select(frame: pd.DataFrame, headers: dict[str, str]) -> pd.DataFrame:
    """A copy of the columns whose headers are the values, named by the keys."""
    positions = {str(header): position for position, header in enumerate(frame.columns)}
    selected = frame.take([positions[header] for header in headers.values()], axis=1).copy()
    selected.columns = pd.Index(list(headers))
    return selected


def read_new(design: Design, new: pd.DataFrame) -> pd.DataFrame:
    """Under the fit's names, and with the lags."""
    parsed = design.parsed
    headers = list(map(str, new.columns))
    derived = {each.name: each for each in parsed.derived}
    found = {name: require_column(name, headers, "The new table") for name in design.predictors if name not in derived}
    lacking = [each for each in parsed.derived if find_column(each.name, headers) is None]
    for name in [*derived, *(name for each in lacking for name in each.columns)]:
        if (header := find_column(name, headers)) is not None:
            found[name] = header
        elif name in new.index.names:
            raise InputError(f"{name!r} is in the index, not a column. Call reset_index() on the new rows.")
    frame = select(new, found)
    wanted = {*design.predictors, *(name for each in lacking if each.is_mean for name in each.sources)}
    if design.history is None or not any(each.name in wanted and not each.is_mean for each in lacking):
        return frame
    for each in lacking:
        for name in each.keys if each.name in wanted and not each.is_mean else ():
            require_column(name, headers, f"For {each.name}: the new table")
    return Past(design.history, parsed, design.recipe).extend(frame)


def complete_new(design: Design, evaluator: Evaluator) -> None:
    """Add the subjects' means to the evaluator's rows, and refuse any that lack a value."""
    frame = evaluator.frame
    parsed = design.parsed
    _refuse_missing(design, frame, design.predictors)
    add_new_means(evaluator, parsed.means, design.frame)
    for each in parsed.means:
        _refuse_missing(design, frame[frame[each.name].isna()], [*each.sources, each.name])


def under_fitted_names(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Whichever of the model's columns the table has."""
    headers = list(map(str, frame.columns))
    names = [*design.frame, *([] if design.history is None else design.history)]
    return select(frame, {name: header for name in names if (header := find_column(name, headers)) is not None})


def with_lags(design: Design, new: pd.DataFrame, earlier: pd.DataFrame | None = None) -> pd.DataFrame:
    """The new table with its lags, which may also come from `earlier` rows that have the fit's names."""
    if not (past := [each.name for each in design.parsed.past]):
        return new
    frame = read_new(design, new)
    headers = list(map(str, new.columns))
    if earlier is not None:
        both = pd.concat([earlier.drop(columns=past, errors="ignore"), under_fitted_names(design, new)])
        frame = read_new(design, both).iloc[len(earlier) :]
    return new.assign(**{name: frame[name].array for name in past if name in frame and not find_column(name, headers)})


def with_means(design: Design, first: pd.DataFrame, second: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two tables under the fit's names, with the subjects' means that either lacks. A new subject's are over both."""
    read_new(design, second)  # The second table must have every column itself.
    means = [each.name for each in design.parsed.means if each.name not in first or each.name not in second]
    if not means:
        return first, second
    both = pd.concat([first, second]) if len(first) else second
    both = read_new(design, both.drop(columns=means, errors="ignore"))
    complete_new(design, Evaluator.as_fitted(both, design.recipe))

    def completed(table: pd.DataFrame, own_rows: slice) -> pd.DataFrame:
        return table.assign(**{name: both[name].array[own_rows] for name in means if name not in table})

    return completed(first, slice(len(first))), completed(second, slice(len(first), None))


def lacking_lags(design: Design, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each lag that a prediction needs and some rows lack, which those are."""
    needed = {*design.parsed.needed} - design.optional
    headers = list(map(str, frame.columns))
    found = {each.name: find_column(each.name, headers) for each in design.parsed.past if each.name in needed}
    gaps = {name: frame.iloc[:, headers.index(header)].isna().to_numpy() for name, header in found.items() if header}
    return {name: each for name, each in gaps.items() if each.any()}


def has_lags(design: Design, frame: pd.DataFrame) -> np.ndarray:
    return ~np.any([np.zeros(len(frame), bool), *lacking_lags(design, frame).values()], axis=0)


def check_lags(design: Design, frame: pd.DataFrame, usable: np.ndarray) -> None:
    """Say that the rows which are not `usable` have no prediction. They serve only as the past of the others."""
    if usable.all():
        return
    gaps = list(lacking_lags(design, frame))
    if not usable.any():
        raise InputError(
            f"No new row has a value of {' and '.join(gaps)}: the earlier period is neither in the new table nor "
            f"in the fitted one. Add its rows, or give the value as a column {gaps[0]!r}."
        )
    warn(
        f"{np.sum(~usable):,} of {len(frame):,} rows have no value of {' or '.join(gaps)}, and so no prediction. "
        f"The first is {row_name(frame.index, int(usable.argmin()))}.",
        category=NotFiniteWarning,
    )


def _refuse_missing(design: Design, frame: pd.DataFrame, names: Sequence[str]) -> None:
    for name in (each for each in names if each in frame and each not in design.optional):
        if (missing := frame[name].isna().to_numpy()).any():
            place = row_name(frame.index, int(missing.argmax()))
            raise InputError(f"Column {name!r}, {place}: the value is missing. Fill it in, or leave the row out.")
