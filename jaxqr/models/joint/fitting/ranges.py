"""The ranges that keep the joint model from explaining away a row with a far covariate.

At such a row, a slope too small for the others to notice could give any scale, tilt or chance of an excess zero. And
an excess zero or a heavy tail costs about the same wherever the row's location lies, so that could be anywhere too.
"""

from typing import NamedTuple

import numpy as np

from jaxqr.design import Design
from jaxqr.models.joint.fitting.shaping import shaping_columns
from jaxqr.preparation.basis import Basis

BULK = 0.9
FAR = 3.0
"""A value is far if it lies so many times as far from the median as the `BULK` of the rows: 4.9 SDs of a normal."""
TIED = 1e-9
"""Standardised values that differ by less are the same but for rounding."""


class Ranges(NamedTuple):
    """Two kinds of range, each with its lower end first. See the fields of `Panel` that they become."""

    shaping: np.ndarray
    """The range of each standardised shaping column, without its far values: (2, shaping columns)."""
    location: np.ndarray
    """The range of the responses, on the latent scale."""


def ranges_of(design: Design, basis: Basis) -> Ranges:
    columns = design.fixed @ basis.fixed[:, shaping_columns(design)]
    shaping = np.column_stack([_range_without_far_values(each, design.weights) for each in columns.T])
    return Ranges(shaping, _range_of_responses(design))


def _range_of_responses(design: Design) -> np.ndarray:
    """An end is open if a response says only that it lies beyond some value, as a zero or one at a bound does."""
    if design.is_measured:
        lowest = design.responses.y.min()
        highest = design.responses.y.max()
    else:
        lowest = -np.inf
        highest = np.log(design.y.max() + 0.5)
    if design.censoring is not None and (design.censoring < 0).any():
        lowest = -np.inf
    if design.censoring is not None and (design.censoring > 0).any():
        highest = np.inf
    return np.array([lowest, highest])


def _range_without_far_values(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    distances = np.abs(values - median)
    # The rows at the median tell nothing of the spread. With them, a rare dummy's ones would all be far.
    # Nor do the rows that are held out, which may be all the others.
    differs = (distances > TIED) & (weights > 0)
    if differs.any():
        reach = np.quantile(distances[differs], BULK, weights=weights[differs], method="inverted_cdf")
        values = values[distances <= FAR * reach]
    return values.min(), values.max()
