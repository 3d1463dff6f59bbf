"""Checks of single arguments, each with a message that says what to pass instead."""

import difflib
from collections.abc import Iterable, Sequence
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxqr.errors import InputError
from jaxqr.support.mentions import mention

LARGEST_LINEAR = 43.0
"""The largest linear predictor of a count: just under the logarithm of the largest 64-bit integer."""


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Check that the argument is one of the listed words."""
    listed = list(choices)
    if isinstance(value, str) and value in listed:
        return value
    close = difflib.get_close_matches(str(value), listed, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"{mention(name)} must be one of {', '.join(map(repr, listed[:30]))}, not {value!r}.{hint}")


def whole(name: str, value: Any, least: int) -> int:
    """Check that the argument is a whole number, which may be written 1e4."""
    if not is_number(value) or value != int(value) or value < least:
        raise InputError(f"{mention(name)} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    """Check that the argument is a number strictly between zero and one."""
    if is_number(value) and 0 < value < 1:
        return float(value)
    hint = f" For {value:g}%, write {value / 100:g}." if is_number(value) and 1 < value < 100 else ""
    raise InputError(f"{mention(name)} must lie strictly between 0 and 1, not {value!r}.{hint}")


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{mention(name)} must be True or False, not {value!r}.")
    return bool(value)


def quantile_index(quantile: Any, quantiles: Sequence[float]) -> int:
    """Where a quantile lies among those fitted."""
    for position, fitted in enumerate(quantiles):
        if is_number(quantile) and abs(fitted - quantile) < 1e-7:
            return position
    raise InputError(f"The quantile {quantile!r} was not fitted. Choose among {list(quantiles)}.")


def is_number(value: Any) -> bool:
    """Whether the value is a finite real number. True and False are not."""
    if isinstance(value, bool):
        return False
    return isinstance(value, Integral) or (isinstance(value, Real) and isfinite(value))
