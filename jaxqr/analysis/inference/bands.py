"""Bands that hold a coefficient's whole curve: each interval is widened to the quantile of the largest |t|."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.inference.across_quantiles import quantile_correlation, square_root
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.support.checks import true_or_false

DRAWS = 20_000
MOST_VALUES = 5 * 10**7
"""Of the sources of error held at once."""


def with_bands(summary: pd.DataFrame, intervals: Intervals, simultaneous: bool) -> pd.DataFrame:
    """The summary, in which each fixed effect's intervals hold at all quantiles at once if that is asked."""
    simultaneous = true_or_false("simultaneous", simultaneous)
    count = len(intervals.quantiles)
    if count == 1 or not simultaneous:
        return summary
    intervals.check_finite("simultaneous intervals")
    table = summary.copy()
    fixed = summary["kind"] == "fixed"
    ratios = np.tile(widening(intervals, summary.attrs["level"])[intervals.clusters.design.is_shown], count)
    means = summary.loc[fixed, "mean"]
    for end in ("lower", "upper"):
        table.loc[fixed, end] = means + ratios * (summary.loc[fixed, end] - means)
    table.attrs |= {
        "interval": f"{summary.attrs['interval']}, each coefficient's simultaneous over the {count} quantiles",
        "simultaneous": True,
        "df": float(np.median(intervals.term_degrees)),
    }
    return table


def widening(intervals: Intervals, confidence: float) -> np.ndarray:
    """For each term, the band's critical value over that of one interval. It is never more than Bonferroni's."""
    count = len(intervals.quantiles)
    random = np.random.default_rng(0)
    normals = random.standard_normal((count, DRAWS))
    ratios = []
    for degrees, correlation in zip(intervals.term_degrees.min(axis=0), _correlations(intervals), strict=True):
        scale = np.sqrt(random.chisquare(degrees, DRAWS) / degrees)
        largest = np.quantile(np.abs(square_root(correlation) @ normals).max(axis=0) / scale, confidence)
        single, bonferroni = special.stdtrit(degrees, 1 - (1 - confidence) / np.array([2, 2 * count]))
        ratios.append(np.clip(largest, single, bonferroni) / single)
    return np.array(ratios)


def _correlations(intervals: Intervals) -> Iterator[np.ndarray]:
    """Of each term's estimates, between the quantiles in rising order."""
    order = np.argsort(intervals.quantiles).tolist()
    terms = len(intervals.terms)
    of_own = quantile_correlation(sorted(intervals.quantiles))
    width = max(MOST_VALUES // (len(order) * (len(intervals.clusters.units.levels) + terms)), 1)
    for first in range(0, terms, width):
        chosen = slice(first, first + width)
        parts = [(shared.T[chosen].copy(), np.diag(own)[chosen].copy()) for shared, own in map(intervals.split, order)]
        for term in range(len(parts[0][1])):
            sources = np.stack([shared[term] for shared, _ in parts])
            errors = np.sqrt(np.maximum([own[term] for _, own in parts], 0))
            covariance = sources @ sources.T + of_own * np.outer(errors, errors)
            sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
            yield covariance / np.outer(sds, sds)
