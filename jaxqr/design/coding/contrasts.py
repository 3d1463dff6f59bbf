"""The columns that stand for a category: one for each level, or R's contrasts beside an intercept."""

import numpy as np

from jaxqr.design.columns.categories import Category
from jaxqr.design.functions.polynomials import orthogonal_polynomials
from jaxqr.errors import InputError
from jaxqr.formula import limits

_LOW_DEGREES = {1: ".L", 2: ".Q", 3: ".C"}
"""R's labels for the linear, quadratic and cubic contrasts."""


def column_labels(category: Category, full: bool) -> dict[int, str]:
    """The position and label of each column. `full` asks for a column for every level."""
    labels = dict(enumerate(category.labels))
    if full:
        return labels
    if category.contrasts == "poly":
        if len(labels) > limits.DEGREE + 1:
            raise InputError(
                f"{category.name!r} has {len(labels):,} levels, so its polynomial contrasts pass the limit of "
                f"degree {limits.DEGREE}. Use factor() or a spline."
            )
        return {degree: _LOW_DEGREES.get(degree, f"^{degree}") for degree in range(1, len(labels))}
    left_out = {"treatment": category.reference, "sum": len(labels) - 1, "helmert": 0}[category.contrasts]
    initial = category.contrasts[0].upper()
    return {position: f"{initial}.{label}" for position, label in labels.items() if position != left_out}


def column_by_level(category: Category, position: int, full: bool) -> np.ndarray:
    """One column's value at each level."""
    levels = np.arange(len(category.levels))
    own = (levels == position).astype(float)
    if full or category.contrasts == "treatment":
        return own
    if category.contrasts == "sum":
        return own - (levels == levels[-1])
    if category.contrasts == "helmert":
        return position * own - (levels < position)
    return orthogonal_polynomials(levels.astype(float), position, {})[:, -1]
