"""Cells that hold only zeros, or lie wholly at a bound, and have an effect of their own. The data only bound that.

As in Poisson regression, such rows are separated: some direction of the coefficients lowers their eta and moves no
other row's, so the fit improves along it for ever.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, combinations, compress, islice

import numpy as np

from jaxqr.analysis.diagnostics.wording import listed
from jaxqr.analysis.inference.columns import Matrix, StandardColumns, dense
from jaxqr.design import Design
from jaxqr.design.columns import factorize, label

NEGLIGIBLE = 1e-6
MOST_CELLS = 12
"""How many cells a note names."""
MOST_CROSSED = 4
"""How many covariates may be crossed to name a cell."""


def separation_notes(design: Design) -> Iterator[str]:
    """Yield a note for each end of the responses, which names the separated cells and their terms."""
    design = design.straightened
    censoring = np.zeros(len(design.y)) if design.censoring is None else design.censoring
    lowest = censoring < 0
    if not design.is_measured:
        lowest |= design.y == 0
    at_limit = "is at its bound" if design.bounds is not None else "is the last value that can be recorded"
    yield from _note(design, lowest, at_limit if (censoring < 0).any() else "is zero")
    yield from _note(design, censoring > 0, at_limit)


def _note(design: Design, at_end: np.ndarray, state: str) -> Iterator[str]:
    if not at_end.any():
        return
    columns = StandardColumns(design.fixed)
    separated = separated_rows(columns.values, at_end)
    if not separated.any():
        return
    directions = np.linalg.solve(columns.transform, _unmoved_by(columns.values[~separated]))
    sizes = np.linalg.norm(directions, axis=1) * np.linalg.norm(design.fixed, axis=0)
    terms = listed(list(compress(design.terms, sizes > NEGLIGIBLE * sizes.max())))
    cells = list(islice(_cells(design, separated), MOST_CELLS))
    places = [f"wherever {name}" for name, _ in cells]
    is_named = np.any([rows for _, rows in cells], axis=0)
    unnamed = np.count_nonzero(separated & ~is_named)
    if unnamed:
        more = " more" if cells else ""
        places.append(f"in {unnamed:,}{more} rows that the model's terms set apart")
    yield (
        f"At every quantile the {design.noun} {state} {', and '.join(places)}. The data only bound that effect "
        f"({terms}): its size comes from the floor or the prior, and more draws will not help."
    )


def separated_rows(columns: Matrix, zero: np.ndarray) -> np.ndarray:
    """Which rows are separated, given well-conditioned columns of unit length."""
    moves = columns @ _unmoved_by(columns[~zero])
    lengths = np.linalg.norm(moves, axis=1)
    movable = zero & (lengths > NEGLIGIBLE)
    if not movable.any():
        return movable
    from scipy import optimize, sparse

    unit_moves = moves[movable] / lengths[movable, None]
    distinct, codes = np.unique(unit_moves.round(9), axis=0, return_inverse=True)
    count, dimensions = distinct.shape
    # Find the direction d that lowers most rows: maximise sum(t), with moves d + t <= 0 and 0 <= t <= 1.
    best = optimize.linprog(
        c=np.r_[np.zeros(dimensions), -np.ones(count)],
        A_ub=sparse.hstack([distinct, sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(-1e5, 1e5)] * dimensions + [(0, 1)] * count,
    )
    separated = np.zeros_like(movable)
    if best.success:
        t = best.x[dimensions:]
        separated[movable] = t[codes] > 0.5
    return separated


def _unmoved_by(rows: Matrix) -> np.ndarray:
    """The directions of the coefficients that leave these rows' eta alone, one to a column."""
    products = dense(rows.T @ rows)
    with suppress(np.linalg.LinAlgError):  # Mostly there are none, which this shows far sooner.
        np.linalg.cholesky(products - NEGLIGIBLE**2 * np.eye(len(products)))
        return np.zeros((len(products), 0))
    values, vectors = np.linalg.eigh(products)
    return vectors[:, values < NEGLIGIBLE**2]


def _cells(design: Design, separated: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Combinations of covariates' values whose rows are all separated, the simplest first, each with its rows."""
    # A covariate with more values than this is a quantity, and its values name no cell.
    most_values = max(len(design.terms) + 1, MOST_CELLS)
    codes = {}
    levels = {}
    for name in design.covariates:
        codes[name], levels[name] = factorize(design.frame[name])
    discrete = [name for name in levels if len(levels[name]) <= most_values]
    crossings = chain.from_iterable(combinations(discrete, size) for size in range(1, MOST_CROSSED + 1))
    unnamed = separated.copy()
    for names in islice(crossings, 1000):
        if not unnamed.any():
            return
        cell = np.ravel_multi_index([codes[name] for name in names], [len(levels[name]) for name in names])
        for chosen in np.setdiff1d(cell[unnamed], cell[~separated]):
            rows = cell == chosen
            unnamed &= ~rows
            first_row = rows.argmax()
            values = {name: levels[name][codes[name][first_row]] for name in names}
            yield " and ".join(f"{name} is {label(value)}" for name, value in values.items()), rows
