"""The rows that stand for the population when some columns are set, as at one visit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import are_rows_units, subjects
from jaxqr.analysis.prediction.covariates import as_quantity
from jaxqr.design import Design
from jaxqr.design.columns import as_dates, as_numbers
from jaxqr.design.columns.levels import factorize, match
from jaxqr.errors import InputError
from jaxqr.preparation.panel import canonical_order

NEGLIGIBLE = 1e-9
"""Two values of a column are the same if they differ by less than this share of its range."""


class StandardRows(NamedTuple):
    """The rows that stand for the population, in an order that does not depend on the table's."""

    sources: np.ndarray
    """The fitted row that each is made from."""
    frame: pd.DataFrame
    """The source rows, with the setting's values put in."""
    weights: np.ndarray
    is_seen: np.ndarray
    """Whether the setting left each row as it was, so that its response is known."""
    is_over: np.ndarray
    """Whether each row belongs to the population that `over` asks for."""


def standard_rows(design: Design, setting: Mapping[str, Any], is_over: np.ndarray) -> StandardRows:
    """Pick the rows for a setting: each subject's rows with its values or, if the subject has none, the nearest."""
    order = canonical_order(design)
    is_chosen = design.weights[order] > 0
    is_seen = np.ones(len(order), bool)
    for name, value in setting.items():
        distances = _distances(design, name, value)[order]
        is_seen &= distances == 0
        groups = _groups(design, name)[order]
        open_distances = pd.Series(np.where(is_chosen, distances, np.inf))
        nearest = open_distances.groupby(groups).transform("min")
        is_chosen &= (open_distances == nearest).to_numpy()

    subject = subjects(design).codes[order]
    is_changing = pd.Series(is_over[order]).groupby(subject).transform("nunique").to_numpy() > 1
    if not is_chosen.all() and (is_chosen & is_changing & ~is_seen).any():
        raise InputError(
            "over changes from row to row of a subject, so it does not say whether one who missed that visit belongs. "
            "Give it one value for each subject."
        )
    sources = order[is_chosen]
    frame = design.frame.iloc[sources].assign(**setting)
    return StandardRows(sources, frame, design.weights[sources], is_seen[is_chosen], is_over[sources])


def _groups(design: Design, name: str) -> np.ndarray:
    """The groups that rows are picked within: the subjects. Without any, a column of visits picks among all rows."""
    is_like_visits = design.frame[name].nunique() ** 2 <= len(design.y)
    return np.zeros(len(design.y), int) if are_rows_units(design) and is_like_visits else subjects(design).codes


def _distances(design: Design, name: str, value: Any) -> np.ndarray:
    """The distance from each fitted row's value to this one. A missing value is furthest."""
    gaps = _gaps(design, name, pd.Series([value], name=name))
    span = np.ptp(np.append(gaps[np.isfinite(gaps)], 0))
    gaps = np.where(np.abs(gaps) < NEGLIGIBLE * span, 0, gaps)  # A typed 0.3 is the same visit as a 0.1 + 0.2.
    tie_breaks = np.where(gaps > 0, NEGLIGIBLE * span, 0)  # Of two values that are as far, the earlier is nearer.
    return np.nan_to_num(np.abs(gaps) + tie_breaks, nan=np.inf, posinf=np.inf)


def _gaps(design: Design, name: str, asked: pd.Series) -> np.ndarray:
    """Each fitted row's value less the `asked` one. A category's gaps are in steps of its levels."""
    column = design.frame[name]
    quantity = as_quantity(design, name)
    if quantity is None:
        codes, levels = factorize(column)
        places = np.arange(len(levels))
        if not isinstance(column.dtype, pd.CategoricalDtype):  # Words have no order, but later visits have fewer rows.
            commonest_first = np.argsort(-np.bincount(codes), kind="stable")
            places = np.argsort(commonest_first)
        (wanted,) = match(asked, levels)
        return places[codes] - (places[wanted] if wanted >= 0 else np.nan)
    if quantity.dtype.kind == "M":
        date = as_dates(asked).dt.tz_localize(None).iloc[0]
        return (quantity - date).dt.total_seconds().to_numpy()
    return quantity.to_numpy() - as_numbers(asked, gaps=True)
