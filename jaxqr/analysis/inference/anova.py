"""Wald tests of whole terms over all quantiles.

The quantiles' estimates are too many and too alike for their covariance to be inverted. So each coefficient's curve is
reduced to its average, its tilt and its bend, which for three quantiles or fewer loses nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.wording import listed
from jaxqr.analysis.inference.across_quantiles import quantile_correlation, square_root
from jaxqr.analysis.inference.clusters import row_copies
from jaxqr.analysis.inference.degrees import with_bread
from jaxqr.analysis.inference.hypotheses import Hypotheses, Hypothesis
from jaxqr.analysis.inference.intervals import UNLIMITED, Intervals
from jaxqr.analysis.inference.smooths import tested_wiggles
from jaxqr.analysis.inference.two_way import Error, combined_for_test
from jaxqr.analysis.inference.wald import hotelling
from jaxqr.errors import InputError, NotFiniteWarning, warn

MOST_CONTRASTS = 3
DEGREES_PER_TEST = 5
"""A wide term gets fewer contrasts, so that its test has this many degrees of freedom for each one."""
MOST_COLUMNS = 100
"""Past this, the Monte Carlo error of the covariance decides the test."""

Tested = tuple[np.ndarray, np.ndarray]
"""Estimates, (contrasts, columns), and their sources of error, (contrasts, sources, columns)."""


def anova(intervals: Intervals) -> pd.DataFrame:
    """`term, hypothesis, statistic, df, p_value, tested`."""
    hypotheses = Hypotheses(intervals.clusters.design)
    weights = smooth_contrasts(intervals.quantiles)
    if not hypotheses.terms:
        raise InputError("The model has no term to test but its intercept.")
    intervals.check_finite("tests of terms")
    most = min(MOST_COLUMNS, intervals.clusters.count / 2) if intervals.robust else MOST_COLUMNS
    stated = {name: hypotheses.of(name) for name in hypotheses.terms if 0 < hypotheses.width(name) <= most}
    testable = {name: each for name, each in stated.items() if len(each.weights)}
    errors = [_error_sources(way, weights, testable) for way in intervals.ways]
    noises = _bread_noises(intervals, testable)
    estimates = weights @ intervals.estimates
    records = []
    for name in hypotheses.terms:
        width = len(stated[name].weights) if name in stated else hypotheses.width(name)
        parts = []
        if name in testable:
            values = estimates[:, testable[name].columns] @ testable[name].weights.T
            parts.append([(values, each[name]) for each in errors])
        if hypotheses.is_smooth(name):
            width += len(wiggles := tested_wiggles(intervals, name, most - width))
            parts = (
                [*parts, [_without_penalty(way, weights, wiggles) for way in intervals.ways]] if width <= most else []
            )
        by_way = [_side_by_side(way, own) for way, *own in zip(intervals.ways, *parts, strict=True)]
        degrees_of = partial(_degrees, tested=testable.get(name), is_smooth=hypotheses.is_smooth(name))
        error_of = partial(_error, intervals, by_way, degrees_of)
        degrees = error_of(slice(0, 1)).degrees if parts else degrees_of(intervals.ways[0], repeats=1, across=False)
        affordable = int(degrees // (DEGREES_PER_TEST * max(width, 1)))
        for hypothesis, first in (("zero", 0), ("constant", 1))[: len(weights)]:
            chosen = slice(first, first + max(affordable, 1))
            statistic = p_value = np.nan
            if parts:
                covariance, meat_degrees = error_of(chosen)
                noise = 0.0 if hypotheses.is_smooth(name) else _noise(intervals.quantiles, chosen, width, noises[name])
                statistic, p_value = hotelling(
                    by_way[0][0][chosen].ravel(), covariance, with_bread(meat_degrees, noise)
                )
            records.append(
                (name, hypothesis, statistic, width * len(weights[chosen]), p_value, hypotheses.describe(name))
            )
    table = pd.DataFrame(records, columns=["term", "hypothesis", "statistic", "df", "p_value", "tested"])
    if untested := list(table.loc[table["p_value"].isna(), "term"].unique()):
        warn(
            f"There is no test of {listed(untested)}. A term may have up to {MOST_COLUMNS} columns, and needs at least "
            "twice as many clusters, and far more draws, than it has columns. One with no df has nothing that the "
            "rows can tell from the other terms.",
            category=NotFiniteWarning,
        )
    table.attrs = {"interval": intervals.description}
    return table


def anova_cells(table: pd.DataFrame) -> pd.DataFrame:
    """The table's numbers as text."""
    statistics = table["statistic"].map("{:.2f}".format, na_action="ignore")
    p_values = table["p_value"].map(lambda p: "<0.0001" if p < 1e-4 else f"{p:.4f}", na_action="ignore")
    return table.assign(
        statistic=statistics.astype(object).fillna(""), p_value=p_values.astype(object).fillna("no test")
    )


def smooth_contrasts(quantiles: Sequence[float]) -> np.ndarray:
    """(contrasts, quantiles): orthogonal polynomials in p, under weights p (1 - p) that spare the noisy tails.

    All but the first sum to zero, so a constant curve has only an average.
    """
    p = np.array(quantiles)
    root = np.sqrt(p * (1 - p))[:, None]
    powers = np.vander(p - p.mean(), min(MOST_CONTRASTS, len(p)), increasing=True)
    return (np.linalg.qr(root * powers)[0] * root).T


def _error_sources(intervals: Intervals, weights: np.ndarray, terms: dict[str, Hypothesis]) -> dict[str, np.ndarray]:
    """For each term, F of its contrasts: (contrasts, sources, columns)."""
    shared: dict[str, np.ndarray] = {}
    roots: dict[str, list[np.ndarray]] = {name: [] for name in terms}
    for position, by_contrast in enumerate(weights.T):
        sources, own = intervals.split(position)
        for name, (columns, tested) in terms.items():
            shared[name] = shared.get(name, 0) + np.multiply.outer(by_contrast, sources[:, columns] @ tested.T)
            roots[name].append(square_root(tested @ own[np.ix_(columns, columns)] @ tested.T))
    combined = weights[:, None] * square_root(quantile_correlation(intervals.quantiles))
    return {
        name: np.hstack([shared[name], np.tensordot(combined, roots[name], 1).reshape(len(weights), -1, len(tested))])
        for name, (_, tested) in terms.items()
    }


def _bread_noises(intervals: Intervals, terms: dict[str, Hypothesis]) -> dict[str, np.ndarray]:
    """For each term, its `test_noise` at each quantile."""
    contrasts = [each.contrasts(len(intervals.terms)) for each in terms.values()]
    positions = range(len(intervals.quantiles))
    by_quantile = [[intervals.test_noise(position, each) for each in contrasts] for position in positions]
    return dict(zip(terms, np.transpose(by_quantile), strict=True))


def _noise(quantiles: Sequence[float], chosen: slice, width: int, noises: np.ndarray) -> float:
    """Of a test of the `chosen` contrasts. Each quantile has a bread of its own, which counts by its leverage there."""
    p = np.array(quantiles)
    contrasts = smooth_contrasts(quantiles)[chosen]
    leverages = np.sum(contrasts**2, axis=0) / (p * (1 - p))
    count = width * len(contrasts)
    # The noise is spread over the entries of a larger covariance.
    return float(leverages**2 @ noises) * width * (width + 1) / (count * (count + 1))


def _without_penalty(intervals: Intervals, weights: np.ndarray, columns: np.ndarray) -> Tested:
    """Wiggly coefficients, one Newton step from the estimate toward where their scores are zero.

    A test of the shrunk ones would hardly ever reject, since their covariance also allows for the shrinking.
    """
    clusters = intervals.clusters
    values = []
    sources = []
    design = clusters.design
    by_row = design.fixed @ clusters.basis[:, columns]
    for position in range(len(intervals.quantiles)):
        means, slopes, scores, sums, others = clusters.wiggles(position, columns)
        values.append(means + scores @ by_row / slopes)
        if intervals.robust:
            sources.append(np.vstack([clusters.scatter(sums, clusters.parameters), others]) / slopes)
        else:
            sources.append((scores / np.sqrt(np.maximum(row_copies(design), 1)))[:, None] * by_row / slopes)
    return weights @ values, np.tensordot(weights, sources, 1)


def _side_by_side(intervals: Intervals, parts: list[Tested]) -> Tested:
    """As one. They share the clusters' sources of error, and no others."""
    if len(parts) < 2:
        return parts[0] if parts else (np.empty(0), np.empty(0))
    (values, first), (more, second) = parts
    shared = len(intervals.clusters.units.levels) * intervals.robust
    second = np.insert(second, [shared] * (first.shape[1] - shared), 0, axis=1)
    first = np.pad(first, ((0, 0), (0, second.shape[1] - first.shape[1]), (0, 0)))
    return np.hstack([values, more]), np.concatenate([first, second], axis=-1)


def _error(intervals: Intervals, by_way: list[Tested], degrees_of: Callable[..., float], chosen: slice) -> Error:
    """Of the `chosen` contrasts of a term. All but the first contrast are differences across the quantiles."""
    errors = []
    for way, (_, sources) in zip(intervals.ways, by_way, strict=True):
        joined = np.hstack(list(sources[chosen]))
        errors.append(Error(joined.T @ joined, degrees_of(way, repeats=len(sources[chosen]), across=chosen.start > 0)))
    return combined_for_test(intervals, errors)


def _degrees(intervals: Intervals, tested: Hypothesis | None, repeats: int, *, across: bool, is_smooth: bool) -> float:
    """Of a term's test, with the leverage at the most central quantile."""
    if not intervals.robust:
        return UNLIMITED
    # A smooth's wiggles are tested without their penalty, so the fit's leverage is not theirs.
    if is_smooth or tested is None:
        return max(intervals.clusters.count - intervals.clusters.parameters, 1)
    contrasts = tested.contrasts(len(intervals.terms))
    central = int(np.argmin(np.abs(np.array(intervals.quantiles) - 0.5)))
    return intervals.test_degrees(central, contrasts, repeats, across=across)
