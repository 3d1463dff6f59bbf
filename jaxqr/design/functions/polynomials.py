"""Raw and orthogonal polynomials."""

from typing import Any

import numpy as np

from jaxqr.design.functions.inputs import Input, require_distinct, whole_number
from jaxqr.formula import limits


def polynomial(x: Input, degree: int = 1, raw: bool = False) -> np.ndarray:
    """R's `poly`: the powers of x, made orthonormal over the fitted rows unless they are `raw`."""
    degree = whole_number("degree", degree, 1, limits.DEGREE)
    if raw:
        return x.values[:, None] ** np.arange(1, degree + 1)
    if not x.state:
        require_distinct(x, degree + 1)
        orthogonal_polynomials(x.sample, degree, x.state)
    return orthogonal_polynomials(x.values, degree, x.state)


def orthogonal_polynomials(values: np.ndarray, degree: int, state: dict[str, Any]) -> np.ndarray:
    """The polynomials of degree 1 and up, by the three-term recurrence.

    An empty `state` learns the recurrence that makes them orthonormal over `values`.
    """
    centres = state.setdefault("centres", [])
    squares = state.setdefault("squares", [])
    monic = [np.ones(len(values))]
    for k in range(degree + 1):
        if len(squares) == k:
            squares.append(float(np.sum(monic[k] ** 2)))
            centres.append(float(np.sum(values * monic[k] ** 2) / np.float64(squares[k])))
        lower = np.divide(squares[k], squares[k - 1]) * monic[k - 1] if k else 0.0
        monic.append((values - centres[k]) * monic[k] - lower)
    return np.column_stack(monic[1:-1]) / np.sqrt(squares[1:])
