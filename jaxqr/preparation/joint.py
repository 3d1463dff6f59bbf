"""What the joint model takes from a design beyond its panel."""

from collections import Counter

import numpy as np

from jaxqr.design import Design

WIDEST_SHAPING_TERM = 12
"""In columns. A wider term, such as a large category, only moves the first stage's distribution."""


def shaping_columns(design: Design) -> tuple[int, ...]:
    """See `JointModel.shaping`. They are positions in the basis that has the intercept first."""
    widths, first = Counter(design.term_of), design.constant[0]
    others = [term for at, term in enumerate(design.term_of) if at != first]
    return 0, *(at for at, term in enumerate(others, 1) if widths[term] <= WIDEST_SHAPING_TERM)


def is_weighted_afterwards(design: Design) -> bool:
    """A survey's weight says how many a subject stands for. As a power it would say how much its rows tell of it."""
    return bool(design.groupings) and design.recipe["weight_type"] == "sampling"


def first_stage_weights(design: Design) -> np.ndarray:
    return 1.0 * (design.weights > 0) if is_weighted_afterwards(design) else design.weights
