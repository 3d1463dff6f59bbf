"""What a function that learns from the fitted rows is given, and the checks of it."""

from typing import Any, NamedTuple

import numpy as np


class Input(NamedTuple):
    """The first argument of a function that learns from the fitted rows."""

    values: np.ndarray
    state: dict[str, Any]
    """What the function has learned, as plain JSON. It finds this empty on the fitted rows, and fills it then."""
    sample: np.ndarray
    """What to learn from: the values, sorted so that the order of the rows cannot matter."""


class OutsideRange(ValueError):
    """Some values lie where a function has no result. The evaluator names the first of their rows."""

    def __init__(self, is_outside: np.ndarray, complaint: str) -> None:
        super().__init__(complaint)
        self.is_outside = is_outside


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    if value not in range(lowest, highest + 1):
        raise ValueError(f"{name} must be a whole number from {lowest} to the limit of {highest}")
    return int(value)


def require_distinct(x: Input, fewest: int) -> None:
    distinct = 1 + np.count_nonzero(np.diff(x.sample))
    if distinct < fewest:
        found = "the column is constant" if distinct == 1 else f"there are {distinct}"
        raise ValueError(f"it needs {fewest} distinct values, but {found}")
