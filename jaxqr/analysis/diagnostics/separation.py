"""Cells that hold only zeros, or lie wholly at a bound, and have an effect of their own. The data only bound that.

As in Poisson regression, such rows are separated: some direction of the coefficients lowers their eta and moves no
other row's, so the fit improves along it for ever.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations, compress, islice

import numpy as np

from jaxqr.analysis.diagnostics.wording import listed
from jaxqr.analysis.inference.columns import Matrix, StandardColumns, dense
from jaxqr.design import Design
from jaxqr.design.columns import factorize, label

NEGLIGIBLE = 1e-6
MOST_CELLS = 12
MOST_CROSSED = 4


def separation_notes(design: Design) -> Iterator[str]:
    """A note for each end, which names the cells and the terms."""
    design = design.straightened
    censoring = np.zeros(len(design.y)) if design.censoring is None else design.censoring
    lowest = (censoring < 0) | (design.y == 0) & (not design.is_measured)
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
    if unnamed := np.count_nonzero(separated & ~np.any([rows for _, rows in cells], axis=0)):
        places.append(f"in {unnamed:,}{' more' * bool(cells)} rows that the model's terms set apart")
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

    # Find the direction d that lowers most rows: maximise sum(t), with moves d + t <= 0 and 0 <= t <= 1.
    distinct, codes = np.unique((moves[movable] / lengths[movable, None]).round(9), axis=0, return_inverse=True)
    count, free = distinct.shape
    best = optimize.linprog(
        np.r_[np.zeros(free), -np.ones(count)],
        sparse.hstack([distinct, sparse.eye_array(count)]),
        np.zeros(count),
        bounds=[(-1e5, 1e5)] * free + [(0, 1)] * count,
    )
    movable[movable] = best.success and best.x[free:][codes] > 0.5
    return movable


def _unmoved_by(rows: Matrix) -> np.ndarray:
    """The directions of the coefficients that leave these rows' eta alone, one to a column."""
    products = dense(rows.T @ rows)
    with suppress(np.linalg.LinAlgError):  # Mostly there are none, which this shows far sooner.
        return np.linalg.cholesky(products - NEGLIGIBLE**2 * np.eye(len(products)))[:, :0]
    values, vectors = np.linalg.eigh(products)
    return vectors[:, values < NEGLIGIBLE**2]


def _cells(design: Design, separated: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Combinations of covariates' values whose rows are all separated, the simplest first, each with its rows."""
    coded = {name: factorize(design.frame[name]) for name in design.covariates}
    # A covariate with more values than that is a quantity, and its values name no cell.
    discrete = [name for name, (_, values) in coded.items() if len(values) <= max(len(design.terms) + 1, MOST_CELLS)]
    crossings = (names for size in range(1, MOST_CROSSED + 1) for names in combinations(discrete, size))
    left = separated.copy()
    for names in islice(crossings, 1000):
        if not left.any():
            return
        cell = np.ravel_multi_index([coded[name][0] for name in names], [len(coded[name][1]) for name in names])
        for chosen in np.setdiff1d(cell[left], cell[~separated]):
            rows = cell == chosen
            left &= ~rows
            values = (label(coded[name][1][coded[name][0][rows.argmax()]]) for name in names)
            yield " and ".join(f"{name} is {value}" for name, value in zip(names, values, strict=True)), rows
