"""Bounds on the response. A value at one is only known to be there or beyond."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design.columns import as_numbers, refuse, row_name
from jaxqr.design.recipe import Bound
from jaxqr.design.response.transformation import Transformation
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.names import require_column
from jaxqr.support.checks import is_number

_ENDS = {"lower": -np.inf, "upper": np.inf}


def check_bounds(bounds: Any, headers: list[str]) -> list[Bound] | None:
    """The option as plain JSON, or None if it bounds nothing."""
    if bounds is None:
        return None
    is_pair = pd.api.types.is_list_like(bounds, allow_sets=False) and not isinstance(bounds, Mapping)
    if not is_pair or len(listed := list(bounds)) != 2:
        raise InputError(f"bounds must be a pair (lower, upper), such as (None, 30), not {bounds!r}.")
    checked = [_checked(end, each, headers) for end, each in zip(_ENDS, listed, strict=True)]
    return None if checked == [None, None] else checked


def _checked(end: str, bound: Any, headers: list[str]) -> Bound:
    if isinstance(bound, str):
        return require_column(bound, headers, "For bounds: the table")
    if bound is None or (isinstance(bound, float) and bound == _ENDS[end]):
        return None
    if not is_number(bound) or abs(bound) > limits.MAGNITUDE:
        raise InputError(f"The {end} bound must be a number, the name of a column, or None, not {bound!r}.")
    return float(bound)


def bound_columns(bounds: Sequence[Bound] | None) -> list[str]:
    return [each for each in bounds or () if isinstance(each, str)]


def read_bounds(bounds: Sequence[Bound], frame: pd.DataFrame) -> np.ndarray:
    """(2, rows), infinite where there is none. An empty cell is none."""
    found = np.empty((2, len(frame)))
    for values, absent, bound in zip(found, _ENDS.values(), bounds, strict=True):
        values[:] = (
            as_numbers(frame[bound], gaps=True) if isinstance(bound, str) else np.nan if bound is None else bound
        )
        values[np.isnan(values)] = absent
    if (crossed := found[0] >= found[1]).any():
        at = int(crossed.argmax())
        place = f" in {row_name(frame.index, at)}" * bool(bound_columns(bounds))
        raise InputError(f"The lower bound, {found[0, at]:.10g}, must lie under the upper, {found[1, at]:.10g}{place}.")
    return found


def check_whole(bounds: Sequence[Bound], values: np.ndarray, frame: pd.DataFrame) -> None:
    """A count's bounds are counts."""
    for least, (end, bound, own) in enumerate(zip(_ENDS, bounds, values, strict=True)):
        if (bad := np.isfinite(own) & ((own != np.floor(own)) | (own < least))).any():
            complaint = f"cannot be the {end} bound of a count, which must be a whole number of at least {least}."
            if isinstance(bound, str):
                refuse(frame[bound], bad, complaint)
            raise InputError(f"{bound:g} {complaint}")


def on_bounds(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The values, with any set to its bound that is what a file of 15 digits, or of single precision, makes of that."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values, values.astype(np.float32))
        for bound in bounds:
            is_at = (np.abs(values - bound) <= 1e-14 * np.abs(values)) | is_single & (
                values == bound.astype(np.float32)
            )
            values = np.where(is_at, bound, values)
    return values


def check_within(column: pd.Series, values: np.ndarray, bounds: np.ndarray) -> None:
    for (end, absent), bound in zip(_ENDS.items(), bounds, strict=True):
        if (beyond := values < bound if absent < 0 else values > bound).any():
            refuse(
                column,
                beyond,
                f"is beyond its {end} bound, {bound[beyond.argmax()]:.15g}. Correct the one or the other.",
            )


def check_some_inside(name: Hashable, values: np.ndarray, bounds: np.ndarray) -> None:
    """A fit needs a value that is not at a bound. Further rows need none."""
    if ((values == bounds[0]) | (values == bounds[1])).all():
        raise InputError(f"Every value of {name!r} is at a bound, so nothing shows how far they lie beyond.")


def transformed(bounds: np.ndarray, transformation: Transformation) -> np.ndarray:
    """On the scale of the formula's left side. One outside its domain, as zero is for a logarithm, bounds nothing."""
    images = transformation.extended(np.where(np.isfinite(bounds), bounds, np.nan))
    images = images[::-1] if transformation.falls else images
    return np.where(np.isfinite(images), images, np.array([*_ENDS.values()])[:, None])
