"""What a function that learns from the fitted rows is given, and the checks of it."""

from typing import Any, NamedTuple

import numpy as np


class Input(NamedTuple):
    values: np.ndarray
    state: dict[str, Any]
    """Plain JSON. Empty when the rows are being fitted, and filled then."""
    sample: np.ndarray
    """What to learn from: the values, sorted so that the order of the rows cannot matter."""


class OutsideRange(ValueError):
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
        raise ValueError(
            f"it needs {fewest} distinct values, but "
            + ("the column is constant" if distinct == 1 else f"there are {distinct}")
        )
