"""The fixed effects and their covariance as labelled tables, for other packages to take. Smooths are left out."""

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.intervals import Intervals


def coefficients(intervals: Intervals) -> pd.DataFrame:
    """The estimates, with a row for each term and a column for each quantile level."""
    values = intervals.estimates[:, intervals.clusters.design.is_shown].T
    return pd.DataFrame(values, _terms(intervals), pd.Index(intervals.quantiles, name="quantile"))


def covariance_at(intervals: Intervals, p_index: int) -> pd.DataFrame:
    """The covariance of one quantile's coefficients."""
    shown = intervals.clusters.design.is_shown
    terms = _terms(intervals)
    covariance = intervals.covariance(p_index)[np.ix_(shown, shown)]
    return _labelled(covariance, terms, intervals.term_degrees[p_index, shown], intervals)


def whole_covariance(intervals: Intervals) -> pd.DataFrame:
    """The covariance of all quantiles' coefficients. Between two quantiles it is as in `compare_quantiles`."""
    shown = intervals.clusters.design.is_shown
    terms = _terms(intervals)
    p_indices = range(len(intervals.quantiles))
    sources = np.hstack([shared[:, shown] for shared, _ in map(intervals.split, p_indices)])
    values = sources.T @ sources
    for p_index in p_indices:
        block = slice(p_index * len(terms), (p_index + 1) * len(terms))
        values[block, block] = covariance_at(intervals, p_index)
    labels = pd.MultiIndex.from_product([intervals.quantiles, terms], names=["quantile", "term"])
    return _labelled(values, labels, intervals.term_degrees[:, shown].ravel(), intervals)


def _terms(intervals: Intervals) -> pd.Index:
    return pd.Index(intervals.clusters.design.shown_terms, name="term")


def _labelled(covariance: np.ndarray, labels: pd.Index, degrees: np.ndarray, intervals: Intervals) -> pd.DataFrame:
    table = pd.DataFrame((covariance + covariance.T) / 2, labels, labels)
    table.attrs = {"interval": intervals.description, "df": np.inf}
    if intervals.robust:
        table.attrs |= {"df": float(degrees.min(initial=np.inf)), "df_by_term": degrees.tolist()}
    return table
