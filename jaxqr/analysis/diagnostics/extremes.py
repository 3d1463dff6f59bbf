"""Notes on the response's two ends: a heap, as at a bound that was not declared, and stray values far beyond."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxqr.analysis.diagnostics.wording import marked_quantiles
from jaxqr.analysis.inference.clusters import are_rows_units, row_copies, subjects
from jaxqr.analysis.prediction.scales import transformation_to
from jaxqr.design import Design
from jaxqr.design.columns import row_name
from jaxqr.errors import InputError
from jaxqr.support.mentions import mention, mention_bounds

FEWEST_ROWS = 8
FEWEST_SUBJECTS = 4
FEWEST_MISSING = 12
"""A heap leaves so many rows missing at the next value, were the ratio of the last two values' rows to go on."""
FAR = 30
"""A stray measurement lies so far from the rest, in the standardised units, which are about an SD."""
MOST_JITTERED = 0.25
"""The share of the rows whose quantile may lie in an open cell, in a model that jitters such a cell."""
MOST_CENSORED = 0.5
"""The share of the rows whose quantile may lie in an open cell, in a model that takes such a cell as censored."""


class _AsBounds(NamedTuple):
    """Values of the formula's left side, as the option `bounds` would take them."""

    values: list[float]
    """The values in the measurement's own column."""
    falls: bool = False
    """Whether that column falls as the left side rises."""
    first_step: str = ""
    """What the user must do first, if the left side cannot be undone."""


def heap_notes(design: Design, *, takes_bounds: bool) -> Iterator[str]:
    """Yield one note on a heap at the top of the responses or, for measurements, at either end."""
    sides = (-1, 1) if design.is_measured else (1,)
    heaped_sides = [side for side in sides if _is_heaped(design, side)]
    if not heaped_sides:
        return
    ends = [design.y.max() if side == 1 else design.y.min() for side in heaped_sides]
    given = _as_bounds(design, ends)
    lower, upper = design.options.bounds or (None, None)
    top_side = -1 if given.falls else 1
    phrases = []
    for side, end, value in zip(heaped_sides, ends, given.values, strict=True):
        rows = row_copies(design) @ (design.y == end)
        if side == top_side:
            upper = value
            phrases.append(f"a ceiling at {value:,.7g} ({rows:,.0f} rows, and none above)")
        else:
            lower = value
            phrases.append(f"a floor at {value:,.7g} ({rows:,.0f} rows, and none below)")
    options = mention_bounds(_spelled(lower), _spelled(upper))
    if not takes_bounds:
        options = f"{mention('joint', True)} and {options}"
    yield (
        f"The {design.noun}s seem to have {' and '.join(phrases)}. The model knows no such limit, so it can predict "
        f"beyond it, and may misjudge the slopes and how subjects differ. If it is one, {given.first_step}fit with "
        f"{options}."
    )


def _is_heaped(design: Design, side: int) -> bool:
    """Whether the responses heap at their top (`side` 1) or bottom (-1). Unbounded ones thin out toward their end."""
    y = side * design.y
    at_end = y == y.max()
    if design.censoring is not None and design.censoring[at_end].any():
        return False
    value_before = np.max(y[~at_end], initial=-np.inf) if design.is_measured else y.max() - 1
    copies = row_copies(design)
    rows_at_end = copies @ at_end
    ratio = rows_at_end / max(copies @ (y == value_before), 1)

    units = subjects(design)
    # A frequency of one measurement is no heap: where those differ from row to row, the last may be any.
    are_copies_subjects = are_rows_units(design) and not design.is_measured
    subjects_at_end = rows_at_end if are_copies_subjects else len(np.unique(units.codes[at_end]))
    is_shared = subjects_at_end >= min(FEWEST_SUBJECTS, len(units.levels) / 2)
    return bool(is_shared and rows_at_end >= FEWEST_ROWS and ratio >= 0.5 and rows_at_end * ratio >= FEWEST_MISSING)


def _as_bounds(design: Design, values: list[float]) -> _AsBounds:
    try:
        transformation = transformation_to(design, "response" if design.is_measured else "count")
        if transformation is None:
            return _AsBounds(values)
        return _AsBounds(transformation.invert(np.array(values)).tolist(), transformation.falls)
    except InputError:
        return _AsBounds(values, first_step=f"make {design.response} a column of the table, and ")


def _spelled(bound: float | str | None) -> str | None:
    if bound is None:
        return None
    return f'"{bound}"' if isinstance(bound, str) else f"{bound:.15g}"


def open_cell_notes(design: Design, quantiles: Sequence[float], linear: np.ndarray, *, censors: bool) -> Iterator[str]:
    """Name the quantiles that lie among values which are all recorded alike. `linear` is eta, (quantiles, rows)."""
    if design.grid is None:
        return
    if censors:
        largest_share = MOST_CENSORED
        how_many = "most"
        harm = "The coefficients there lean on the model's shape, since the data cannot tell those values apart."
    else:
        largest_share = MOST_JITTERED
        how_many = "many"
        harm = (
            f"That can flatten the slopes there. {mention('joint', True)} takes those rows as censored, and is free "
            "of this."
        )
    for end in design.grid.open_ends(design.y):
        bottom, top = end.cell
        shares = np.average((bottom < linear) & (linear < top), axis=1, weights=design.weights)
        if where := marked_quantiles(quantiles, shares > largest_share):
            yield (
                f"For {how_many} rows, the fit puts {where} among the values that are recorded as {end.value:.7g}, "
                f"which under {design.response} stands for that or {end.beyond}. {harm}"
            )


def stray_notes(design: Design, *, resists: bool) -> Iterator[str]:
    """Say so if a few measurements outweigh all the others, as a code for a missing value does."""
    if not design.is_measured:
        return
    sizes = np.abs(design.standardised)
    is_stray = sizes > FAR
    stray_total = design.weights @ np.where(is_stray, sizes, 0)
    if stray_total > design.weights @ sizes / 2:
        at = int(sizes.argmax())
        others = np.count_nonzero(is_stray) - 1
        more = f", and {others:,} more" if others else ""
        harm = ""
        if not resists:
            harm = f" They inflate sigma, which biases every estimate. {mention('joint', True)} resists them."
        yield (
            f"A few measurements lie very far from the rest: {design.y[at]:.7g} in {row_name(design.index, at)}"
            f"{more}.{harm} If they mark missing values, empty those cells; if the response is that skewed, fit its "
            "logarithm."
        )
