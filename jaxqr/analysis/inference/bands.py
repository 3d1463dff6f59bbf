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
"""How many values of the sources of error are held at once."""


def with_bands(summary: pd.DataFrame, intervals: Intervals, simultaneous: bool) -> pd.DataFrame:
    """The summary, in which each fixed effect's intervals hold at all quantiles at once if that is asked."""
    simultaneous = true_or_false("simultaneous", simultaneous)
    count = len(intervals.quantiles)
    if count == 1 or not simultaneous:
        return summary
    intervals.check_finite("simultaneous intervals")
    table = summary.copy()
    fixed = summary["kind"] == "fixed"
    by_term = widening(intervals, summary.attrs["level"])
    ratios = np.tile(by_term[intervals.clusters.design.is_shown], count)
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
    """The ratio of each term's critical value in a band to that in one interval. It never exceeds Bonferroni's."""
    count = len(intervals.quantiles)
    alpha = 1 - confidence
    random = np.random.default_rng(0)
    normals = random.standard_normal((count, DRAWS))
    fewest_degrees = intervals.term_degrees.min(axis=0)
    ratios = []
    for degrees, correlation in zip(fewest_degrees, _correlations(intervals), strict=True):
        largest_z = np.abs(square_root(correlation) @ normals).max(axis=0)
        largest_t = largest_z / np.sqrt(random.chisquare(degrees, DRAWS) / degrees)
        critical = np.quantile(largest_t, confidence)
        single = special.stdtrit(degrees, 1 - alpha / 2)
        bonferroni = special.stdtrit(degrees, 1 - alpha / (2 * count))
        ratios.append(np.clip(critical, single, bonferroni) / single)
    return np.array(ratios)


def _correlations(intervals: Intervals) -> Iterator[np.ndarray]:
    """Yield each term's correlations between its estimates at the quantiles, which are in rising order."""
    p_indices = np.argsort(intervals.quantiles).tolist()
    terms = len(intervals.terms)
    own_correlation = quantile_correlation(sorted(intervals.quantiles))
    values_per_term = len(p_indices) * (len(intervals.clusters.units.levels) + terms)
    terms_at_once = max(MOST_VALUES // values_per_term, 1)
    for first in range(0, terms, terms_at_once):
        chosen = slice(first, first + terms_at_once)
        shared_sources = []
        own_variances = []
        for p_index in p_indices:
            shared, own = intervals.split(p_index)
            # These are copies, since a view would keep all the terms' values.
            shared_sources.append(shared.T[chosen].copy())
            own_variances.append(np.diag(own)[chosen].copy())
        for term, own_sds in enumerate(np.sqrt(np.maximum(own_variances, 0)).T):
            sources = np.stack([each[term] for each in shared_sources])
            covariance = sources @ sources.T + own_correlation * np.outer(own_sds, own_sds)
            sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
            yield covariance / np.outer(sds, sds)
