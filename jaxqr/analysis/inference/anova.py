"""Wald tests of whole terms over all quantiles.

The quantiles' estimates are too many and too alike for their covariance to be inverted. So each coefficient's curve is
reduced to three *contrasts*: its average, its trend and its curvature. For three quantiles or fewer that loses nothing.
See "Tests of whole terms" in docs/method/intervals.md.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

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
"""The widest term that is tested. In a wider one, the Monte Carlo error of the covariance decides the test."""

FIRST_CONTRAST = {"zero": 0, "constant": 1}
"""Where each hypothesis starts among the contrasts. A constant effect may have any average."""


class _Tested(NamedTuple):
    """The contrasts of a term's tested columns."""

    estimates: np.ndarray
    """(contrasts, columns)."""
    sources: np.ndarray
    """The estimates' sources of error, (contrasts, sources, columns)."""


class _Term(NamedTuple):
    """What the tests of one term need."""

    name: str
    width: int
    """How many columns are tested."""
    is_smooth: bool
    hypothesis: Hypothesis | None
    """What is tested of the plain columns, if anything can be."""
    by_way: list[_Tested]
    """The contrasts under each way of clustering. A term that gets no test has none."""
    bread_noises: np.ndarray | None
    """The `Intervals.test_noise` of the hypothesis at each quantile."""


class _Row(NamedTuple):
    """A row of the table."""

    term: str
    hypothesis: str
    statistic: float
    df: int
    p_value: float
    tested: str


def anova(intervals: Intervals) -> pd.DataFrame:
    """Test that each term has no effect at any quantile, and that it has the same effect at all."""
    hypotheses = Hypotheses(intervals.clusters.design)
    if not hypotheses.terms:
        raise InputError("The model has no term to test but its intercept.")
    intervals.check_finite("tests of terms")
    polynomials = polynomial_contrasts(intervals.quantiles)
    rows = []
    for term in _terms(intervals, hypotheses, polynomials):
        affordable = _affordable_contrasts(intervals, term)
        for hypothesis, first in FIRST_CONTRAST.items():
            chosen = slice(first, first + affordable)
            count = len(polynomials[chosen])
            if count == 0:  # One quantile has no trend.
                continue
            statistic, p_value = _test(intervals, term, chosen)
            tested = hypotheses.describe(term.name)
            rows.append(_Row(term.name, hypothesis, statistic, term.width * count, p_value, tested))
    table = pd.DataFrame(rows)
    untested = list(table.loc[table["p_value"].isna(), "term"].unique())
    if untested:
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


def polynomial_contrasts(quantiles: Sequence[float]) -> np.ndarray:
    """Orthogonal polynomials in p, (contrasts, quantiles), under weights p (1 - p) that spare the noisy tails.

    All but the first sum to zero, so a constant curve has only an average.
    """
    p = np.array(quantiles)
    root_weights = np.sqrt(p * (1 - p))[:, None]
    powers = np.vander(p - p.mean(), min(MOST_CONTRASTS, len(p)), increasing=True)
    return (np.linalg.qr(root_weights * powers).Q * root_weights).T


def _terms(intervals: Intervals, hypotheses: Hypotheses, polynomials: np.ndarray) -> Iterator[_Term]:
    """Work out each term's contrasts. A smooth's are those of its straight lines and of some wiggly columns."""
    most_columns = min(MOST_COLUMNS, intervals.clusters.count / 2) if intervals.robust else MOST_COLUMNS
    stated = {name: hypotheses.of(name) for name in hypotheses.terms if 0 < hypotheses.width(name) <= most_columns}
    testable = {name: each for name, each in stated.items() if len(each.weights)}
    sources_by_way = [_error_sources(way, polynomials, testable) for way in intervals.ways]
    bread_noises = _bread_noises(intervals, testable)
    all_estimates = polynomials @ intervals.estimates
    for name in hypotheses.terms:
        width = len(stated[name].weights) if name in stated else hypotheses.width(name)
        hypothesis = testable.get(name)
        by_way = []
        if hypothesis is not None:
            estimates = all_estimates[:, hypothesis.columns] @ hypothesis.weights.T
            by_way = [_Tested(estimates, sources[name]) for sources in sources_by_way]
        is_smooth = hypotheses.is_smooth(name)
        if is_smooth:
            wiggles = tested_wiggles(intervals, name, most_columns - width)
            width += len(wiggles)
            by_way = _with_wiggles(intervals, by_way, polynomials, wiggles) if width <= most_columns else []
        yield _Term(name, width, is_smooth, hypothesis, by_way, bread_noises.get(name))


def _affordable_contrasts(intervals: Intervals, term: _Term) -> int:
    """How many contrasts the term's degrees of freedom allow one test, which is at least one."""
    if term.by_way:
        of_average = _error(intervals, term, slice(0, 1))
        degrees = of_average.degrees
    else:
        degrees = _degrees(intervals.ways[0], term, repeats=1, across=False)
    affordable = int(degrees // (DEGREES_PER_TEST * max(term.width, 1)))
    return max(affordable, 1)


def _test(intervals: Intervals, term: _Term, chosen: slice) -> tuple[float, float]:
    """The statistic and the p-value of the test that a term's `chosen` contrasts are zero."""
    if not term.by_way:
        return np.nan, np.nan
    covariance, meat_degrees = _error(intervals, term, chosen)
    degrees = with_bread(meat_degrees, _bread_noise(intervals.quantiles, term, chosen))
    estimates = term.by_way[0].estimates[chosen].ravel()
    return hotelling(estimates, covariance, degrees)


def _error_sources(
    intervals: Intervals, polynomials: np.ndarray, hypotheses: dict[str, Hypothesis]
) -> dict[str, np.ndarray]:
    """The sources of error of each term's contrasts, (contrasts, sources, columns)."""
    shared: dict[str, np.ndarray] = {}
    own_roots: dict[str, list[np.ndarray]] = {name: [] for name in hypotheses}
    for p_index, by_contrast in enumerate(polynomials.T):
        sources, own = intervals.split(p_index)
        for name, (columns, weights) in hypotheses.items():
            shared[name] = shared.get(name, 0) + np.multiply.outer(by_contrast, sources[:, columns] @ weights.T)
            own_roots[name].append(square_root(weights @ own[np.ix_(columns, columns)] @ weights.T))

    # The quantiles' own errors are taken to correlate as one sample's quantiles do.
    mixing = polynomials[:, None] * square_root(quantile_correlation(intervals.quantiles))
    found = {}
    for name, hypothesis in hypotheses.items():
        own_sources = np.tensordot(mixing, own_roots[name], 1).reshape(len(polynomials), -1, len(hypothesis.weights))
        found[name] = np.hstack([shared[name], own_sources])
    return found


def _bread_noises(intervals: Intervals, hypotheses: dict[str, Hypothesis]) -> dict[str, np.ndarray]:
    """The `Intervals.test_noise` of each term's hypothesis, at each quantile."""
    contrasts = [each.contrasts(len(intervals.terms)) for each in hypotheses.values()]
    by_quantile = []
    for p_index in range(len(intervals.quantiles)):
        by_quantile.append([intervals.test_noise(p_index, each) for each in contrasts])
    return dict(zip(hypotheses, np.transpose(by_quantile), strict=True))


def _bread_noise(quantiles: Sequence[float], term: _Term, chosen: slice) -> float:
    """What the breads add to the log variance in a test of the `chosen` contrasts. A smooth's test allows for none.

    Each quantile has a bread of its own, which counts by the square of that quantile's part in the variance.
    """
    if term.is_smooth:
        return 0.0
    p = np.array(quantiles)
    contrasts = polynomial_contrasts(quantiles)[chosen]
    parts = np.sum(contrasts**2, axis=0) / (p * (1 - p))
    width = term.width
    count = width * len(contrasts)
    # The noise is spread over the entries of a larger covariance.
    return float(parts**2 @ term.bread_noises) * width * (width + 1) / (count * (count + 1))


def _with_wiggles(
    intervals: Intervals, straight: list[_Tested], polynomials: np.ndarray, columns: np.ndarray
) -> list[_Tested]:
    """Add these wiggly columns to the contrasts of a smooth's `straight` lines, if it has any, in each way."""
    wiggly = [_without_penalty(way, polynomials, columns) for way in intervals.ways]
    if not straight:
        return wiggly
    return [_side_by_side(*each) for each in zip(intervals.ways, straight, wiggly, strict=True)]


def _without_penalty(intervals: Intervals, polynomials: np.ndarray, columns: np.ndarray) -> _Tested:
    """The contrasts of wiggly coefficients, one Newton step from the estimate toward where their scores are zero.

    A test of the shrunk ones would hardly ever reject, since their covariance also allows for the shrinking.
    """
    clusters = intervals.clusters
    design = clusters.design
    standardised = design.fixed @ clusters.basis[:, columns]
    estimates = []
    sources = []
    for p_index in range(len(intervals.quantiles)):
        wiggles = clusters.wiggles(p_index, columns)
        estimates.append(wiggles.means + wiggles.scores @ standardised / wiggles.slopes)
        if intervals.robust:
            of_scores = np.vstack([clusters.scatter(wiggles.sums, clusters.parameters), wiggles.others])
        else:
            row_scores = wiggles.scores / np.sqrt(np.maximum(row_copies(design), 1))
            of_scores = row_scores[:, None] * standardised
        sources.append(of_scores / wiggles.slopes)
    return _Tested(polynomials @ estimates, np.tensordot(polynomials, sources, 1))


def _side_by_side(intervals: Intervals, straight: _Tested, wiggly: _Tested) -> _Tested:
    """Join two sets of columns, which share the clusters' sources of error and no others."""
    shared = len(intervals.clusters.units.levels) if intervals.robust else 0
    # The joined sources are the clusters', then the straight columns' own, then the wiggly columns' own.
    only_straight = straight.sources.shape[1] - shared
    only_wiggly = wiggly.sources.shape[1] - shared
    of_straight = np.pad(straight.sources, ((0, 0), (0, only_wiggly), (0, 0)))
    of_wiggly = np.insert(wiggly.sources, np.full(only_straight, shared), 0, axis=1)
    estimates = np.hstack([straight.estimates, wiggly.estimates])
    return _Tested(estimates, np.concatenate([of_straight, of_wiggly], axis=-1))


def _error(intervals: Intervals, term: _Term, chosen: slice) -> Error:
    """The covariance of a term's `chosen` contrasts, with the degrees of freedom of its meat."""
    across = chosen.start > 0  # All but the first contrast are differences across the quantiles.
    errors = []
    for way, tested in zip(intervals.ways, term.by_way, strict=True):
        by_contrast = list(tested.sources[chosen])
        sources = np.hstack(by_contrast)
        errors.append(Error(sources.T @ sources, _degrees(way, term, len(by_contrast), across=across)))
    return combined_for_test(intervals, errors)


def _degrees(intervals: Intervals, term: _Term, repeats: int, *, across: bool) -> float:
    """The degrees of freedom of a term's test in one way, from the leverage at the most central quantile."""
    if not intervals.robust:
        return UNLIMITED
    # A smooth's wiggles are tested without their penalty, so the fit's leverage is not theirs.
    if term.is_smooth or term.hypothesis is None:
        return max(intervals.clusters.count - intervals.clusters.parameters, 1)
    contrasts = term.hypothesis.contrasts(len(intervals.terms))
    central = int(np.argmin(np.abs(np.array(intervals.quantiles) - 0.5)))
    return intervals.test_degrees(central, contrasts, repeats, across=across)
