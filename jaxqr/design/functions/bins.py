"""R's `cut`: a number sorted into bins, whose breaks may be learned from the fitted rows."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design.functions.categorical import labelled, read_labels
from jaxqr.design.functions.inputs import Input, OutsideRange, whole_number
from jaxqr.formula import limits
from jaxqr.formula.names import listing


def cut(
    x: Input,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> pd.Categorical:
    if not x.state:
        x.state["breaks"] = _breaks(x.sample, breaks).tolist()
    ends = np.array(x.state["breaks"])
    count = len(ends) - 1
    codes = np.searchsorted(ends, x.values, side="left" if right else "right") - 1
    if include_lowest and right:
        codes[x.values == ends[0]] = 0
    elif include_lowest:
        codes[x.values == ends[-1]] = count - 1
    outside = (codes < 0) | (codes >= count)
    if outside.any():
        raise OutsideRange(
            outside,
            f"is outside the breaks, {ends[0]:g} to {ends[-1]:g}. Fit with wider ones, such as -Inf and Inf, "
            "or with include.lowest = TRUE for a value on the end",
        )
    if labels is None or labels is False:
        labels = _intervals(ends, whole_number("dig.lab", dig_lab, 1, 17), right, include_lowest)
    return labelled(codes, read_labels(labels, count), bool(ordered_result))


def _breaks(sample: np.ndarray, breaks: Any) -> np.ndarray:
    if isinstance(breaks, list) and len(breaks) > 1:
        ends = np.sort(np.array(breaks, float))
    else:
        count = whole_number("the number of intervals", np.ravel(breaks)[0], 2, limits.COLUMNS)
        ends = np.linspace(sample[0], sample[-1], count + 1)
        margin = (sample[-1] - sample[0]) / 1000  # R widens the range by this, so that it holds both its ends.
        ends[0] -= margin
        ends[-1] += margin
    if not (ends[1:] > ends[:-1]).all():
        raise ValueError(f"its breaks must differ, but they are {listing(ends.tolist())}")
    return ends


def _intervals(ends: np.ndarray, fewest_digits: int, right: bool, include_lowest: bool) -> list[str]:
    """The bins' labels, such as "(0,2.5]", with as many digits as tell the breaks apart."""
    for digits in range(fewest_digits, 18):
        texts = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in ends]  # Adding 0.0 makes -0.0 plain.
        if len(set(texts)) == len(texts):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(texts)]
    if include_lowest:
        closed = 0 if right else -1
        names[closed] = f"[{names[closed][1:-1]}]"
    return names
