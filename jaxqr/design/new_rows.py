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
    """The columns that a prediction reads of a new table, under the fit's names and with the lags."""
    parsed = design.parsed
    headers = list(map(str, new.columns))
    derived = [each.name for each in parsed.derived]
    found = {name: require_column(name, headers, "The new table") for name in design.predictors if name not in derived}

    # The table may give a derived column itself, or the columns that it is made from.
    lacking = [each for each in parsed.derived if find_column(each.name, headers) is None]
    ingredients = [name for each in lacking for name in each.columns]
    for name in [*derived, *ingredients]:
        header = find_column(name, headers)
        if header is not None:
            found[name] = header
        elif name in new.index.names:
            raise InputError(f"{name!r} is in the index, not a column. Call reset_index() on the new rows.")
    frame = select(new, found)

    wanted = set(design.predictors)
    for each in lacking:
        if each.is_mean:
            wanted.update(each.sources)
    to_look_up = [each for each in lacking if each.name in wanted and not each.is_mean]
    if design.history is None or not to_look_up:
        return frame
    for each in to_look_up:
        for name in each.keys:
            require_column(name, headers, f"For {each.name}: the new table")
    return Past(design.history, parsed, design.recipe).extend(frame)


def complete_new(design: Design, evaluator: Evaluator) -> None:
    """Add the subjects' means to the evaluator's rows, and refuse any row that lacks a value."""
    frame = evaluator.frame
    _refuse_missing(design, frame, design.predictors)
    add_new_means(evaluator, design.parsed.means, design.frame)
    for mean in design.parsed.means:
        _refuse_missing(design, frame[frame[mean.name].isna()], [*mean.sources, mean.name])


def under_fitted_names(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Whichever of the model's columns the table has, named as the fit names them."""
    headers = list(map(str, frame.columns))
    names = list(design.frame)
    if design.history is not None:
        names += list(design.history)
    found = {name: find_column(name, headers) for name in names}
    return select(frame, {name: header for name, header in found.items() if header is not None})


def with_lags(design: Design, new: pd.DataFrame, earlier: pd.DataFrame | None = None) -> pd.DataFrame:
    """The new table with its lags, which may also come from `earlier` rows that have the fit's names."""
    past = [each.name for each in design.parsed.past]
    if not past:
        return new
    frame = read_new(design, new)
    headers = list(map(str, new.columns))
    if earlier is not None:
        both = pd.concat([earlier.drop(columns=past, errors="ignore"), under_fitted_names(design, new)])
        frame = read_new(design, both).iloc[len(earlier) :]
    added = [name for name in past if name in frame and not find_column(name, headers)]
    return new.assign(**{name: frame[name].array for name in added})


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
    """Which rows lack each lag that a prediction needs, by the lag's name. A lag that no row lacks is left out."""
    needed = {*design.parsed.needed} - design.optional
    headers = list(map(str, frame.columns))
    lacking = {}
    for lag in design.parsed.past:
        header = find_column(lag.name, headers) if lag.name in needed else None
        if header is None:
            continue
        is_missing = frame.iloc[:, headers.index(header)].isna().to_numpy()
        if is_missing.any():
            lacking[lag.name] = is_missing
    return lacking


def has_lags(design: Design, frame: pd.DataFrame) -> np.ndarray:
    """Which rows have every lag that a prediction needs."""
    has_all = np.ones(len(frame), bool)
    for is_lacking in lacking_lags(design, frame).values():
        has_all &= ~is_lacking
    return has_all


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
    for name in names:
        if name not in frame or name in design.optional:
            continue
        is_missing = frame[name].isna().to_numpy()
        if is_missing.any():
            place = row_name(frame.index, int(is_missing.argmax()))
            raise InputError(f"Column {name!r}, {place}: the value is missing. Fill it in, or leave the row out.")
