"""The rows that stand for the population when some columns are set, as at one visit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.prediction.covariates import as_quantity, compared_values
from jaxqr.design import Design
from jaxqr.design.columns import as_dates, as_numbers
from jaxqr.design.columns.levels import match
from jaxqr.preparation.panel import canonical_order


class StandardRows(NamedTuple):
    """They are in an order that does not depend on the table's."""

    sources: np.ndarray
    """The fitted row that each is made from."""
    frame: pd.DataFrame
    """Those rows, with the setting."""
    weights: np.ndarray
    is_seen: np.ndarray
    """Whether the setting left it as it was, so that its response is known."""


def standard_rows(design: Design, setting: Mapping[str, Any]) -> StandardRows:
    """If a column that is set varies within subjects, each subject counts once: by its rows nearest to that value."""
    order = canonical_order(design)
    subject = subjects(design).codes[order]
    distances = {name: _distances(design, name, value)[order] for name, value in setting.items()}
    times = [name for name in setting if design.frame[name].iloc[order].groupby(subject).nunique().max() > 1]

    is_chosen = design.weights[order] > 0
    for name in times:
        distance = pd.Series(np.where(is_chosen, distances[name], np.inf))
        is_chosen &= (distance == distance.groupby(subject).transform("min")).to_numpy()
    sources = order[is_chosen]
    weights = design.weights[sources]
    if times:
        weights = weights / np.bincount(subject[is_chosen])[subject[is_chosen]]
    is_seen = np.ones(len(sources), bool)
    for distance in distances.values():
        is_seen &= distance[is_chosen] == 0
    return StandardRows(sources, design.frame.iloc[sources].assign(**setting), weights, is_seen)


def _distances(design: Design, name: str, value: Any) -> np.ndarray:
    """From each fitted row's value to this one. A category's are in steps of its levels, and a gap is furthest."""
    asked = pd.Series([value], name=name)
    quantity = as_quantity(design, name)
    if quantity is None:
        levels = pd.Index(compared_values(design, name), dtype=object).dropna()
        places = match(design.frame[name], levels)
        return np.where(places < 0, np.inf, np.abs(places - match(asked, levels)))
    if quantity.dtype.kind == "M":
        gaps = (quantity - as_dates(asked).dt.tz_localize(None).iloc[0]).dt.total_seconds().to_numpy()
    else:
        gaps = quantity.to_numpy() - as_numbers(asked, gaps=True)
    # A typed 0.3 is the same visit as a 0.1 + 0.2.
    gaps = np.where(np.abs(gaps) < 1e-9 * np.ptp(gaps[~np.isnan(gaps)]) if np.isfinite(gaps).any() else 0, 0, gaps)
    return np.nan_to_num(np.abs(gaps), nan=np.inf, posinf=np.inf)
