"""The functions that make each row's value from that row alone."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np


def round_the_product(x: Any, digits: Any = 0) -> np.ndarray:
    """Round as the first version of the formula language did."""
    return np.round(x * 10.0**digits) / 10.0**digits


def round_as_stored(x: Any, digits: Any = 0) -> np.ndarray:
    """Round by R's rule: to the nearer of the two candidates as they are stored, and to the even one in a tie."""
    power = 10.0 ** np.floor(digits + 0.5)
    size = np.abs(x)
    steps = np.floor(size * power)
    low = steps / power
    high = np.ceil(size * power) / power
    below = size - low
    above = high - size
    goes_down = (below < above) | ((below == above) & (steps % 2 == 0))
    return np.copysign(np.where(goes_down, low, high), x)


def extreme(strict: np.ufunc, skipping: np.ufunc) -> Callable[..., Any]:
    """R's `pmin` or `pmax`, from the ufunc that keeps a missing value and the one that skips it."""

    def of_all(x: Any, y: Any, *more: Any, na_rm: Any = False) -> Any:
        return reduce(skipping if np.all(na_rm) else strict, (x, y, *more))

    return of_all


def unary(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a ufunc's other arguments: its second is an array to overwrite."""
    return lambda x: function(x)
