"""The functions that make each row's value from that row alone."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np


def round_the_product(x: Any, digits: Any = 0) -> np.ndarray:
    return np.round(x * 10.0**digits) / 10.0**digits


def round_as_stored(x: Any, digits: Any = 0) -> np.ndarray:
    """R's rule: the nearer of the two candidates as they are stored, and the even one in a tie."""
    power = 10.0 ** np.floor(digits + 0.5)
    size = np.abs(x)
    steps = np.floor(size * power)
    low = steps / power
    high = np.ceil(size * power) / power
    down = (size - low < high - size) | ((size - low == high - size) & (steps % 2 == 0))
    return np.copysign(np.where(down, low, high), x)


def extreme(strict: np.ufunc, skipping: np.ufunc) -> Callable[..., Any]:
    return lambda x, y, *more, na_rm=False: reduce(skipping if np.all(na_rm) else strict, (x, y, *more))


def unary(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a ufunc's other arguments: its second is an array to overwrite."""
    return lambda x: function(x)
