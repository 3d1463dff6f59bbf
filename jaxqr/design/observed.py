"""Rows that the fit did not see, with their responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Design, Rows
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.response.reading import read_response
from jaxqr.design.weights import read_weights


@dataclass(frozen=True, eq=False)
class Observed:
    """Coded rows with their responses, on the scale of the formula's left side, and their weights."""

    rows: Rows
    y: np.ndarray
    weights: np.ndarray


def observe(design: Design, frame: pd.DataFrame, rows: Rows) -> Observed:
    """The coded `rows` with their responses, from a `frame` that has the fit's names for its columns.

    A row counts once, unless it has a weight that is no survey's.
    """
    y, _ = read_response(design.parsed.response, Evaluator.as_fitted(frame, design.recipe), design.frame)
    options = design.options
    if options.weights in frame and options.weight_type != "sampling":
        return Observed(rows, y, read_weights(frame[options.weights], options.weight_type))
    return Observed(rows, y, np.ones(len(y)))


def take(rows: Rows, chosen: np.ndarray | slice) -> Rows:
    """The chosen ones of some coded rows."""
    groupings = tuple(
        replace(
            each,
            codes=each.codes[chosen],
            columns=each.columns[chosen],
            peers=None if each.peers is None else each.peers[chosen],
        )
        for each in rows.groupings
    )
    bounds = None if rows.bounds is None else rows.bounds[:, chosen]
    return Rows(rows.index[chosen], rows.fixed[chosen], rows.offset[chosen], groupings, bounds=bounds)


def map_covariates(rows: Rows, change: Callable[[np.ndarray], np.ndarray]) -> Rows:
    """Change `fixed`, `offset` and the effects' `columns` alike."""
    groupings = tuple(replace(each, columns=change(each.columns)) for each in rows.groupings)
    return replace(rows, fixed=change(rows.fixed), offset=change(rows.offset), groupings=groupings)


def stacked(first: Rows, second: Rows) -> Rows:
    """The first rows, followed by the second."""
    groupings = []
    for one, other in zip(first.groupings, second.groupings, strict=True):
        codes = np.append(one.codes, other.codes)
        columns = np.vstack([one.columns, other.columns])
        groupings.append(replace(one, codes=codes, columns=columns, peers=None))
    bounds = None if first.bounds is None or second.bounds is None else np.hstack([first.bounds, second.bounds])
    return Rows(
        index=first.index.to_flat_index().append(second.index.to_flat_index()),
        fixed=np.vstack([first.fixed, second.fixed]),
        offset=np.append(first.offset, second.offset),
        groupings=tuple(groupings),
        bounds=bounds,
    )
