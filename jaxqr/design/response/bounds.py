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
from jaxqr.support.mentions import mention

_ENDS = {"lower": -np.inf, "upper": np.inf}
"""The two bounds, each with the value that stands for its absence."""


def check_bounds(bounds: Any, headers: list[str]) -> list[Bound] | None:
    """The option `bounds` as plain JSON, or None if it bounds nothing."""
    if bounds is None:
        return None
    is_sequence = pd.api.types.is_list_like(bounds, allow_sets=False) and not isinstance(bounds, Mapping)
    listed = list(bounds) if is_sequence else []
    if len(listed) != 2:
        raise InputError(f"{mention('bounds')} must be a pair (lower, upper), such as (None, 30), not {bounds!r}.")
    checked = [_checked(end, each, headers) for end, each in zip(_ENDS, listed, strict=True)]
    return None if checked == [None, None] else checked


def _checked(end: str, bound: Any, headers: list[str]) -> Bound:
    if isinstance(bound, str):
        return require_column(bound, headers, f"For {mention('bounds')}: the table")
    if bound is None or (isinstance(bound, float) and bound == _ENDS[end]):
        return None
    if not is_number(bound) or abs(bound) > limits.MAGNITUDE:
        raise InputError(f"The {end} bound must be a number, the name of a column, or None, not {bound!r}.")
    return float(bound)


def bound_columns(bounds: Sequence[Bound] | None) -> list[str]:
    return [each for each in bounds or () if isinstance(each, str)]


def read_bounds(bounds: Sequence[Bound], frame: pd.DataFrame) -> np.ndarray:
    """Each row's lower and upper bound, (2, rows). One that is not given, or whose cell is empty, is infinite."""
    lower, upper = (_read_bound(end, bound, frame) for end, bound in zip(_ENDS, bounds, strict=True))
    is_crossed = lower >= upper
    if is_crossed.any():
        at = int(is_crossed.argmax())
        place = f" in {row_name(frame.index, at)}" if bound_columns(bounds) else ""
        raise InputError(f"The lower bound, {lower[at]:.10g}, must lie under the upper, {upper[at]:.10g}{place}.")
    return np.stack([lower, upper])


def _read_bound(end: str, bound: Bound, frame: pd.DataFrame) -> np.ndarray:
    if isinstance(bound, str):
        values = as_numbers(frame[bound], gaps=True)
        return np.where(np.isnan(values), _ENDS[end], values)
    return np.full(len(frame), _ENDS[end] if bound is None else bound, float)


def check_whole(bounds: Sequence[Bound], values: np.ndarray, frame: pd.DataFrame) -> None:
    """Refuse a count's bounds unless they are counts. `values` holds them for each row."""
    for end, bound, own in zip(_ENDS, bounds, values, strict=True):
        least = 0 if end == "lower" else 1
        is_bad = np.isfinite(own) & ((own != np.floor(own)) | (own < least))
        if is_bad.any():
            complaint = f"cannot be the {end} bound of a count, which must be a whole number of at least {least}."
            if isinstance(bound, str):
                refuse(frame[bound], is_bad, complaint)
            raise InputError(f"{bound:g} {complaint}")


def on_bounds(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The values, each set to its bound if only a file's 15 digits, or its single precision, tell the two apart."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values, values.astype(np.float32))
        for bound in bounds:
            is_at = np.abs(values - bound) <= 1e-14 * np.abs(values)
            if is_single:
                is_at |= values == bound.astype(np.float32)
            values = np.where(is_at, bound, values)
    return values


def check_within(column: pd.Series, values: np.ndarray, bounds: np.ndarray) -> None:
    for end, bound in zip(_ENDS, bounds, strict=True):
        is_beyond = values < bound if end == "lower" else values > bound
        if is_beyond.any():
            passed = bound[is_beyond.argmax()]
            refuse(column, is_beyond, f"is beyond its {end} bound, {passed:.15g}. Correct the one or the other.")


def check_some_inside(name: Hashable, values: np.ndarray, bounds: np.ndarray) -> None:
    """Refuse fitted values that are all at a bound. Further rows may all be."""
    lower, upper = bounds
    if ((values == lower) | (values == upper)).all():
        raise InputError(f"Every value of {name!r} is at a bound, so nothing shows how far they lie beyond.")


def transformed(bounds: np.ndarray, transformation: Transformation) -> np.ndarray:
    """The bounds on the scale of the left side. One outside its domain, as zero is for a logarithm, bounds nothing."""
    images = transformation.extended(np.where(np.isfinite(bounds), bounds, np.nan))
    if transformation.falls:
        images = images[::-1]
    absent = np.array([[-np.inf], [np.inf]])
    return np.where(np.isfinite(images), images, absent)
