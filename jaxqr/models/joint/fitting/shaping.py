"""Which columns shape the joint model's law besides moving it."""

from collections import Counter

import numpy as np

from jaxqr.design import Design
from jaxqr.preparation.panel import Prepared
from jaxqr.preparation.terms import term_widths

WIDEST_SHAPING_TERM = 12
"""A term with more columns, such as a large category, only moves the first stage's distribution."""
SHAPING_WIGGLES = 8
"""So many of a smooth's wiggly columns, the smoothest, shape it too."""


def shaping_columns(design: Design) -> tuple[int, ...]:
    """The positions of the shaping columns, in the basis that has the intercept first."""
    widths = term_widths(design, intercept_first=True)[: design.plain].tolist()
    columns = [at for at, width in enumerate(widths) if at == 0 or width <= WIDEST_SHAPING_TERM]
    curves_by_term = Counter(each.term for each in design.smooths)
    for smooth in design.smooths:
        if curves_by_term[smooth.term] <= WIDEST_SHAPING_TERM:
            columns += smooth.wiggly[:SHAPING_WIGGLES]
    return tuple(columns)


def shaping_in_panel(prepared: Prepared) -> tuple[int, ...]:
    """Where the shaping columns lie among the panel's columns, with its padding."""
    others = np.delete(prepared.columns, shaping_columns(prepared.design))
    return tuple(np.delete(np.arange(prepared.panel.terms), others).tolist())
