"""Which quantile and terms a plot shows."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import colormaps

from jaxqr.analysis.view import FitView
from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.support.checks import choice, quantile_index

Terms = str | Iterable[str] | None
DEFAULT_PANELS = 12
MOST_PANELS = 30
MOST_QUANTILES = 9
"""The most quantiles that one panel draws, which is as many as a centile chart has."""


def choose_quantile(view: FitView, quantile: float | None) -> float:
    """The fitted quantile that was asked for, or else the one nearest the median."""
    if quantile is None:
        # Rounding lets 0.3 and 0.7 tie, and a tie goes to the lower one.
        return min(sorted(view.quantiles), key=lambda each: round(abs(each - 0.5), 9))
    return view.quantiles[quantile_index(quantile, view.quantiles)]


def spaced_quantiles(quantiles: Iterable[float]) -> list[float]:
    """The quantiles to draw: all if they are few, or else those nearest the quartiles and the outer deciles."""
    candidates = sorted(quantiles)
    if len(candidates) <= MOST_QUANTILES:
        return candidates
    shown = []
    for aim in (0.5, 0.1, 0.9, 0.25, 0.75):
        nearest = int(np.abs(np.array(candidates) - aim).argmin())
        shown.append(candidates.pop(nearest))
    return sorted(shown)


def quantiles_remark(shown: Sequence[float], view: FitView) -> str:
    """What a caption says if some fitted quantiles are not drawn."""
    if len(shown) < len(view.quantiles):
        return f"Drawn: {len(shown)} of {len(view.quantiles)} quantiles."
    return ""


def stride_for(count: int, most: int) -> int:
    """The step through `count` items that takes no more than `most` of them."""
    return math.ceil(count / most)


def quantile_colours(count: int) -> np.ndarray:
    return colormaps["viridis"](np.linspace(0, 0.72, count))


def choose_coefficients(terms: Terms, design: Design, most: int = DEFAULT_PANELS) -> tuple[list[str], str]:
    """The coefficients to draw, with a remark for the caption.

    Those of a category of many levels are drawn only if they are asked for, or if the model has no others.
    """
    if terms is None:
        return choose_terms(None, design.printed_terms or design.shown_terms, most)
    return choose_terms(terms, design.shown_terms, most)


def choose_terms(terms: Terms, choices: Sequence[str], most: int = DEFAULT_PANELS) -> tuple[list[str], str]:
    """The terms asked for, or else the first few, with a remark for the caption if that leaves some out."""
    if terms is None:
        remark = f"The first {most} of {len(choices):,} terms." if len(choices) > most else ""
        return list(choices[:most]), remark
    listed = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms
    chosen = list(dict.fromkeys(choice("A term", term, choices) for term in listed))
    if not 0 < len(chosen) <= MOST_PANELS:
        raise InputError(f"terms must name from 1 to {MOST_PANELS} terms for one figure, not {len(chosen)}.")
    return chosen, ""
