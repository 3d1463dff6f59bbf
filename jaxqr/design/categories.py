"""A categorical covariate as codes into the levels that the fit saw."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.columns import refuse
from jaxqr.design.levels import factorize, label, match
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.names import listing


class Category(NamedTuple):
    codes: np.ndarray
    labels: list[str]
    reference: int


def categorize(column: pd.Series, state: dict[str, Any], /, ref: Any = None, levels: Any = None) -> Category:
    """Code a column by the levels in `state`, which an empty `state` learns. `ref` and `levels` are the formula's."""
    if not state:
        state.update(_learn(column, ref, levels))
    codes = match(column, pd.Index(state["levels"]))
    refuse(column, codes < 0, f"is a category that the fit never saw. It saw {listing(state['levels'])}.")
    return Category(codes, [label(level) for level in state["levels"]], state["reference"])


def _learn(column: pd.Series, reference: Any, order: Any) -> dict[str, Any]:
    codes, found = factorize(column)
    limits.check_size(f"The category {column.name!r}, with {len(found):,} levels,", len(found) - 1)
    if column.dtype.kind == "f":
        refuse(column, np.isinf(column.to_numpy(dtype=float)), "is not finite. Correct it, or leave the row out.")
    levels = [level if type(level) in (str, int, float, bool) else label(level) for level in found.tolist()]
    if len(levels) < 2:
        raise InputError(f"The category {column.name!r} is constant: always {levels[0]!r}. Remove it from the formula.")

    def positions(values: Any) -> list[int]:
        return match(pd.Series(values, name=column.name), pd.Index(levels)).tolist()

    if order is not None:
        listed = [position for position in dict.fromkeys(positions(order)) if position >= 0]
        refuse(column, ~np.isin(codes, listed), "is not among the levels given in the formula. Add it to them.")
        levels = [levels[position] for position in listed]
    (first,) = [0] if reference is None else positions([reference])
    if first < 0:
        raise InputError(f"The reference {reference!r} is not a level of {column.name!r}, which has {listing(levels)}.")
    return {"levels": levels, "reference": first}
