"""What a column of weights stands for: repeated rows, or unequal chances of being sampled."""

from math import fsum

import numpy as np
import pandas as pd

from jaxqr.design.columns import as_numbers, refuse
from jaxqr.errors import InputError
from jaxqr.support.mentions import mention

WEIGHT_TYPES = ("frequency", "sampling")
LARGEST_USUAL_FREQUENCY = 10
"""A mean above this is likelier to come from a survey, whose weights add up to a population."""
USUAL_MEAN = 0.5, 2.0
"""The usual range of the mean of weights with fractions, which are mostly scaled to a mean of one."""


def weighted_rows(frame: pd.DataFrame, weights: str) -> np.ndarray:
    """Which rows have a weight other than 0. The rest are left out as if they had never been there."""
    values = as_numbers(frame[weights], gaps=True)
    refuse(frame[weights], values < 0, "is a negative weight. Weights must be 0 or more.")
    if len(frame) and not values.any():
        raise InputError(f"There are no rows to fit: every weight in column {weights!r} is zero.")
    return values != 0


def read_weights(column: pd.Series, weight_type: str | None) -> np.ndarray:
    """A column as the rows' weights. Weights of type "sampling" are scaled to a mean of one."""
    weights = as_numbers(column)
    if weight_type == "frequency":
        refuse(
            column,
            weights % 1 != 0,
            f"is not a whole number of rows. For survey weights, {mention('weight_type', 'sampling')}.",
        )
    if weight_type != "sampling":
        return weights
    # Single precision drops the last digits, which are all that still depends on the scale.
    scaled = (weights / (fsum(weights) / len(weights))).astype(np.float32)
    return np.maximum(scaled, np.finfo(np.float32).tiny).astype(float)


def are_frequencies(weights: np.ndarray, weight_type: str | None) -> bool:
    """Whether a row stands for as many independent rows as its weight. With no type given, whole weights do."""
    return weight_type != "sampling" and not (weights % 1).any()


def doubt_about_scale(name: str | None, weights: np.ndarray, weight_type: str | None) -> str | None:
    """A warning on weights of no stated type whose scale makes the sample far larger or smaller than the table."""
    are_whole = are_frequencies(weights, None)
    low, high = (0, LARGEST_USUAL_FREQUENCY) if are_whole else USUAL_MEAN
    if weight_type is not None or low <= weights.mean() <= high:
        return None
    total = f"{weights.sum():,.0f}" if weights.sum() >= 100 else f"{weights.sum():.3g}"
    doubt = (
        f"The weights in {name!r} make the {len(weights):,} rows count as {total}, and the results depend on that "
        f"scale. If they are survey weights, use {mention('weight_type', 'sampling')}, under which it does not matter."
    )
    if are_whole:
        doubt += f" If each counts repeated rows, say so with {mention('weight_type', 'frequency')}."
    return doubt
