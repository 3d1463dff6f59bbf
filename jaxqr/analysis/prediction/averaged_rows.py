"""The arguments `at` and `over`: values to give the rows, and which rows to average over."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.prediction.covariates import settable
from jaxqr.analysis.row_columns import column_for_rows
from jaxqr.design import Design
from jaxqr.design.columns import label
from jaxqr.design.columns.levels import factorize, match
from jaxqr.errors import InputError
from jaxqr.support.checks import choice


def settings_in(design: Design, at: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Check `at`, and list the values that it gives each column."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise InputError(f'at must give columns their values, as in {{"age": [20, 40]}}, not {at!r}.')
    return {choice("A column in at", name, settable(design)): _listed(each, "at") for name, each in at.items()}


def heading_for(name: str, argument: str, result_columns: Collection[str]) -> str:
    """A set column's heading in a table of results. If the table has that name already, the argument's goes first."""
    return f"{argument}_{name}" if name in result_columns else name


def rows_over(design: Design, over: Any) -> np.ndarray:
    """Which fitted rows have the values of a mapping, or are true in a column."""
    chosen = np.ones(len(design.y), bool)
    if isinstance(over, Mapping):
        for name, values in over.items():
            column = design.frame[choice("A column in over", name, design.frame)]
            chosen &= _has_values(column, _listed(values, "over"))
    elif over is not None:
        column = column_for_rows(design, "over", over)
        if not column.isin([0, 1]).all():
            raise InputError(
                'over must be true or false in every fitted row, or give columns their values, as in {"arm": "drug"}.'
            )
        chosen = column.to_numpy(bool)
    if not design.weights[chosen].any():
        raise InputError("No fitted row is among those that over asks for.")
    return chosen


def _has_values(column: pd.Series, values: list[Any]) -> np.ndarray:
    codes, levels = factorize(column)
    places = match(pd.Series(values, name=column.name), levels)
    if (places < 0).any():
        raise InputError(f"In over: no fitted row has {column.name} = {label(values[places.argmin()])}.")
    return np.isin(codes, places)


def _listed(values: Any, argument: str) -> list[Any]:
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    if not listed:
        raise InputError(f"Each column in {argument} needs at least one value.")
    return listed
