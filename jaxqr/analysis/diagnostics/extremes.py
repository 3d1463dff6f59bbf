"""Notes on the response's two ends: a heap, as at a bound that was not declared, and stray values far beyond."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxqr.analysis.diagnostics.wording import marked_quantiles
from jaxqr.analysis.inference.clusters import are_rows_units, row_copies, subjects
from jaxqr.analysis.prediction.scales import transformation_to
from jaxqr.design import Design
from jaxqr.design.columns import row_name
from jaxqr.errors import InputError

FEWEST_ROWS = 8
FEWEST_SUBJECTS = 4
FEWEST_MISSING = 12
"""Rows that the next value would have, were the last two values' ratio to go on."""
FAR = 30
"""In a measurement's units, which are about its SD."""
MOST_JITTERED = 0.25
MOST_CENSORED = 0.5
"""The share of the rows whose quantile may lie in an open cell, in a model that treats such a cell so."""


def heap_notes(design: Design, *, takes_bounds: bool) -> Iterator[str]:
    """One note, for the top and, of measurements, the bottom."""
    ends = [side for side in ((-1, 1) if design.is_measured else (1,)) if _is_heaped(design, side)]
    if not ends:
        return
    values, sign, first = _as_bounds_are_given(design, [side * np.max(side * design.y) for side in ends])
    phrases = []
    bounds = list(design.recipe["bounds"] or (None, None))
    for side, value in zip(ends, values, strict=True):
        is_top = side == sign
        size = row_copies(design) @ (side * design.y == np.max(side * design.y))
        bounds[is_top] = value
        limit, beyond = ("ceiling", "above") if is_top else ("floor", "below")
        phrases.append(f"a {limit} at {value:,.7g} ({size:,.0f} rows, and none {beyond})")
    yield (
        f"The {design.noun}s seem to have {' and '.join(phrases)}. The model knows no such limit, so it can predict "
        f"beyond it, and may misjudge the slopes and how subjects differ. If it is one, {first}fit with "
        f"{'' if takes_bounds else 'joint=True and '}bounds=({', '.join(map(_spelled, bounds))})."
    )


def _is_heaped(design: Design, side: int) -> bool:
    """Unbounded responses thin out toward their end, so few subjects reach it."""
    y = side * design.y
    owners = subjects(design)
    copies = row_copies(design)
    censoring = design.censoring
    at_end = y == y.max()
    if censoring is not None and censoring[at_end].any():
        return False
    before = y == (np.max(y[~at_end], initial=-np.inf) if design.is_measured else y.max() - 1)
    # A frequency of one measurement is no heap: where those differ from row to row, the last may be any.
    is_counted = are_rows_units(design) and not design.is_measured
    reached = copies @ at_end if is_counted else len(np.unique(owners.codes[at_end]))
    size = copies @ at_end
    ratio = size / max(copies @ before, 1)
    is_shared = reached >= min(FEWEST_SUBJECTS, len(owners.levels) / 2)
    return bool(is_shared and size >= FEWEST_ROWS and ratio >= 0.5 and size * ratio >= FEWEST_MISSING)


def _as_bounds_are_given(design: Design, values: list[float]) -> tuple[list[float], int, str]:
    """In a measurement's own column; -1 if that falls as they rise; and what to do first if it cannot be had."""
    try:
        if transformation := transformation_to(design, "response" if design.is_measured else "count"):
            return transformation.invert(np.array(values)).tolist(), -1 if transformation.falls else 1, ""
    except InputError:
        return values, 1, f"make {design.response} a column of the table, and "
    return values, 1, ""


def _spelled(bound: float | str | None) -> str:
    return f'"{bound}"' if isinstance(bound, str) else "None" if bound is None else f"{bound:.15g}"


def open_cell_notes(design: Design, quantiles: Sequence[float], linear: np.ndarray, *, censors: bool) -> Iterator[str]:
    """On quantiles that lie among values which are all recorded alike. `linear` is eta, (quantiles, rows)."""
    if design.grid is None:
        return
    for end in design.grid.open_ends(design.y):
        shares = np.average((end.cell[0] < linear) & (linear < end.cell[1]), axis=1, weights=design.weights)
        if where := marked_quantiles(quantiles, shares > (MOST_CENSORED if censors else MOST_JITTERED)):
            harm = (
                "The coefficients there lean on the model's shape, since the data cannot tell those values apart."
                if censors
                else "That can flatten the slopes there. joint=True takes those rows as censored, and is free of this."
            )
            yield (
                f"For {'most' if censors else 'many'} rows, the fit puts {where} among the values that are recorded "
                f"as {end.value:.7g}, which under {design.response} stands for that or {end.beyond}. {harm}"
            )


def stray_notes(design: Design, *, resists: bool) -> Iterator[str]:
    """On a few measurements that outweigh all the others, as a code for a missing value does."""
    if not design.is_measured:
        return
    sizes = np.abs(design.standardised)
    is_stray = sizes > FAR
    if design.weights @ (sizes * is_stray) > design.weights @ sizes / 2:
        at = int(sizes.argmax())
        others = np.count_nonzero(is_stray) - 1
        harm = "" if resists else " They inflate sigma, which biases every estimate. joint=True resists them."
        yield (
            f"A few measurements lie very far from the rest: {design.y[at]:.7g} in {row_name(design.index, at)}"
            f"{f', and {others:,} more' * bool(others)}.{harm} If they mark missing values, empty those cells; if the "
            "response is that skewed, fit its logarithm."
        )
