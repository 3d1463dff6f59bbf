"""Probabilities as a table, from what the user asks for."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.prediction.scales import transformation_to
from jaxqr.design import Design, Rows
from jaxqr.design.scaling import FINEST
from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.support.checks import is_number
from jaxqr.support.mentions import mention

LARGEST_COUNT = 2.0**63


def cdf_table(
    design: Design, rows: Rows, asked: Any, scale: str, cdf: Callable[[np.ndarray], np.ndarray]
) -> pd.DataFrame:
    """P(Y <= value), with a column for each value. A model's `cdf` takes them on the scale of the formula's left."""
    listed = checked_values(design, asked, "The values" if design.is_measured else "counts")
    found = cdf(as_at_most(design, np.array(listed, float), scale))
    transformation = transformation_to(design, scale)
    columns = pd.Index(listed, name="value" if design.is_measured else "count")
    if transformation and transformation.falls:
        found = 1 - found
    return pd.DataFrame(found, rows.index, columns)


def checked_values(design: Design, asked: Any, name: str) -> list[Any]:
    """One value of the response or several, as a list."""
    listed = list(asked) if pd.api.types.is_list_like(asked) else [asked]
    largest = limits.MAGNITUDE if design.is_measured else LARGEST_COUNT
    if isinstance(asked, Mapping) or not listed or not all(is_number(each) and abs(each) < largest for each in listed):
        wanted = "one number" if design.is_measured else "one number under 10^18"
        raise InputError(f"{mention(name)} must be {wanted} or a list of them, not {asked!r}.")
    return listed


def as_at_most(design: Design, values: np.ndarray, scale: str) -> np.ndarray:
    """What the left side is at most, when the response is at most each value.

    Where the left side falls as the response rises, it is at most that when the response is above the value.
    """
    transformation = transformation_to(design, scale)
    if transformation is None:
        return values
    images = transformation.extended(values)
    return np.nextafter(images - FINEST * design.scaling.unit, -np.inf) if transformation.falls else images
