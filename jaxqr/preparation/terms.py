"""Where the fixed columns lie in a panel, so that a model with one more term can run the same programs."""

from math import ceil

import numpy as np

from jaxqr.design import Design
from jaxqr.panel.dummies import FEWEST_DUMMIES

NARROWEST = 10
"""The small terms are padded to at least this many columns."""
STEP = 8
"""Beyond `NARROWEST`, the small terms are padded to a multiple of this many columns."""


def term_widths(design: Design, *, intercept_first: bool) -> np.ndarray:
    """How many columns each column's term has. The first counts as a term of its own, and wiggly ones as large."""
    _, terms, counts = np.unique(design.term_of[: design.plain], return_inverse=True, return_counts=True)
    first = design.constant[0] if intercept_first else 0
    widths = np.append(1, np.delete(counts[terms], first))
    wiggly = len(design.terms) - design.plain
    return np.pad(widths, (0, wiggly), constant_values=FEWEST_DUMMIES)


def column_order(widths: np.ndarray) -> np.ndarray:
    """The first column, the large terms, and then the small ones. So a new small term moves no large one."""
    is_small = widths[1:] < FEWEST_DUMMIES
    return np.append(0, 1 + np.argsort(is_small, kind="stable"))


def count_spare(widths: np.ndarray) -> int:
    """The columns of zeros that bring the small terms' to 10, 16, 24, 32 or so on."""
    small = int(np.sum(widths < FEWEST_DUMMIES))
    padded = NARROWEST if small <= NARROWEST else STEP * ceil(small / STEP)
    return padded - small
