"""Which quantile and terms a plot shows."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import colormaps

from jaxqr.analysis.view import FitView
from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.support.checks import choice, quantile_position

Terms = str | Iterable[str] | None
DEFAULT_PANELS = 12
MOST_PANELS = 30
MOST_QUANTILES = 9
"""As many as a centile chart has."""


def choose_quantile(view: FitView, quantile: float | None) -> float:
    """The fitted quantile that was asked for, or else the one nearest the median."""
    if quantile is None:
        return min(sorted(view.quantiles), key=lambda each: round(abs(each - 0.5), 9))
    return view.quantiles[quantile_position(quantile, view.quantiles)]


def spaced_quantiles(quantiles: Iterable[float]) -> list[float]:
    """All of a few quantiles; of many, those nearest the deciles at each end and the quartiles."""
    shown = sorted(quantiles)
    if len(shown) <= MOST_QUANTILES:
        return shown
    return sorted(shown.pop(int(np.abs(np.array(shown) - aim).argmin())) for aim in (0.5, 0.1, 0.9, 0.25, 0.75))


def quantile_colours(count: int) -> np.ndarray:
    return colormaps["viridis"](np.linspace(0, 0.72, count))


def choose_coefficients(terms: Terms, design: Design, most: int = DEFAULT_PANELS) -> tuple[list[str], str]:
    """As `choose_terms`. Those of a category of many levels are shown if they are asked for, or all that there is."""
    by_default = design.printed_terms or design.shown_terms
    return choose_terms(terms, by_default if terms is None else design.shown_terms, most)


def choose_terms(terms: Terms, choices: Sequence[str], most: int = DEFAULT_PANELS) -> tuple[list[str], str]:
    """The terms asked for, or else the first few, with a remark for the caption if that leaves some out."""
    if terms is None:
        return list(choices[:most]), f" The first {most} of {len(choices):,} terms." * (len(choices) > most)
    listed = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms
    chosen = list(dict.fromkeys(choice("A term", term, choices) for term in listed))
    if not 0 < len(chosen) <= MOST_PANELS:
        raise InputError(f"terms must name from 1 to {MOST_PANELS} terms for one figure, not {len(chosen)}.")
    return chosen, ""
