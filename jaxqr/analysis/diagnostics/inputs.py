"""Slips in the inputs that would give a confident wrong answer. They are warned of before any sampling."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.inference.columns import Matrix, StandardColumns, beside, gram, sparse_columns
from jaxqr.design import Design
from jaxqr.design.columns import as_numbers
from jaxqr.design.weights import doubt_about_scale

WIDEST_LOG_RATE = 30.0
"""No rate is e^30 times another, or e^30 times one."""
MOST_CELLS = 10**6
"""The limit on rows times columns in the Poisson regression that checks an offset."""


_found: WeakKeyDictionary[Design, list[str]] = WeakKeyDictionary()
"""The notes of each design that has been checked. A fit asks twice: to warn, and for its notes."""


def input_notes(design: Design) -> Iterator[str]:
    """Question the scale of the weights, the offset and the exposure."""
    if design not in _found:
        _found[design] = list(_doubts(design))
    return iter(_found[design])


def _doubts(design: Design) -> Iterator[str]:
    options = design.options
    if doubt := doubt_about_scale(options.weights, design.weights, options.weight_type):
        yield doubt
    if design.is_measured:  # Its offset is in its own units.
        return
    exposure = np.ones(len(design.offset))
    if options.exposure is not None:
        exposure = as_numbers(design.frame[options.exposure])
    unlogged = [name for name in design.offsets if not _is_call_of_log(name)]
    offset = design.offset - np.log(exposure)
    if unlogged and _lacks_its_log(design, offset):
        yield (
            f"offset({unlogged[0]}) does not look like a logarithm: it runs from {offset.min():.3g} to "
            f"{offset.max():.3g}, and multiplies the counts by exp of that. If it is a size or a time at risk, "
            f"write offset(log({unlogged[0]}))."
        )
    if np.ptp(exposure) and _other_scale_fits(design, np.log(exposure), exposure):
        yield (
            f"The exposure {options.exposure!r} looks like a logarithm already: the counts follow exp of it. "
            f"If it is one, write offset({options.exposure}) in the formula instead."
        )


def _is_call_of_log(name: str) -> bool:
    return name.startswith(("log", "np.log")) and "(" in name


def _lacks_its_log(design: Design, offset: np.ndarray) -> bool:
    log_rate = np.log(design.y + 0.5) - design.offset
    if max(np.ptp(log_rate), np.abs(log_rate).max()) > WIDEST_LOG_RATE:
        return True
    if offset.min() >= 0 and offset.max() >= 2 and np.allclose(offset, offset.round(), rtol=0, atol=1e-9):
        return True  # Logarithms are never all whole numbers.
    return offset.min() > 0 and _other_scale_fits(design, offset, np.log(offset))


def _other_scale_fits(design: Design, given: np.ndarray, other: np.ndarray) -> bool:
    """Whether `given` clearly lacks an offset's coefficient of one, while `other` in its place has it."""
    rest = design.offset - given
    slope, error = _poisson_slope(design, given, rest)
    if 2 / 3 < slope < 3 / 2 or abs(slope - 1) < 4 * error:
        return False
    slope, error = _poisson_slope(design, other, rest)
    return abs(slope - 1) < np.clip(2 * error, 0.25, 0.5)


def _poisson_slope(design: Design, column: np.ndarray, offset: np.ndarray) -> tuple[float, float]:
    """The column's coefficient beside the fixed effects in a Poisson regression, and its clustered error."""
    rows, others = _other_columns(design)
    column = column[rows]
    counts = design.y[rows]
    offset = offset[rows]
    explained = others @ _solve(others, np.ones(len(rows)), others.T @ column)
    own = column - explained
    size = np.linalg.norm(own)
    if size <= 1e-6 * np.linalg.norm(column):
        return 1.0, np.inf  # The fixed effects make up for any scale.
    columns = beside(others, own / size)
    linear = np.log(counts + 0.5)
    last = np.eye(columns.shape[1])[-1]
    for _ in range(12):  # Iteratively reweighted least squares.
        mean = np.exp(linear)
        weighted_response = mean * (linear - offset) + counts - mean
        sides = np.column_stack([columns.T @ weighted_response, last])
        coefficients, last_of_inverse = _solve(columns, mean, sides).T
        linear = np.clip(offset + columns @ coefficients, -WIDEST_LOG_RATE, 2 * WIDEST_LOG_RATE)
    residuals = counts - np.exp(linear)
    pulls = np.bincount(subjects(design).codes[rows], columns @ last_of_inverse * residuals)
    return coefficients[-1] / size, float(np.linalg.norm(pulls) / size)


def _other_columns(design: Design) -> tuple[np.ndarray, Matrix]:
    """Some of the rows, and in those an intercept and the fixed columns. A row's zeros cost nothing in a wide table."""
    is_sparse = sparse_columns(design.fixed)
    dense_columns = np.sum(~is_sparse) + 1
    most_rows = max(MOST_CELLS // dense_columns, 2000)
    rows = np.random.default_rng(0).permutation(len(design.fixed))[:most_rows]
    intercept = np.ones(len(rows))
    if is_sparse.any():
        return rows, beside(StandardColumns(design.fixed).values[rows], intercept)
    scaled = design.fixed[rows] / np.abs(design.fixed).max(axis=0)
    return rows, scipy.linalg.orth(beside(scaled, intercept))


def _solve(columns: Matrix, weights: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve (X'WX) b = sides. The ridge lets a column be redundant or empty."""
    products = gram(columns, weights)
    ridge = np.diag(1e-11 * np.diag(products) + 1e-100)
    return np.linalg.solve(products + ridge, sides)
