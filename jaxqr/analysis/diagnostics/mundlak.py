"""Whether the random effects correlate with a covariate's means: a score test of adding `between(x, id)`.

With s the rows' scores and z the column of means, the statistic is the sum of (z - XB) s, over its clustered error.
B regresses z on the fixed columns X under a Gaussian working model, which allows for their coefficients being
estimates. The working model only sets B, so the test does not lean on the working likelihood's width.
"""

from collections.abc import Callable, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxqr.analysis.diagnostics.subject_means import covariates_of, spelled, varying_means
from jaxqr.analysis.diagnostics.visits import own_means
from jaxqr.analysis.diagnostics.wording import listed, stated_p_value
from jaxqr.analysis.inference.clusters import Clusters, enough, membership
from jaxqr.analysis.inference.columns import StandardColumns, gram
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.mixed import MixedEquations
from jaxqr.design import Grouping
from jaxqr.panel import is_nested_in

FALSE_ALARMS = 0.005
"""The share of sound fits that get the note, however many covariates they have."""
OWN_SIGNIFICANCE = 0.01
"""The significance of the second test: whether the means go with the effects beyond what the visits explain."""


class Scores(NamedTuple):
    """What the test needs of a model."""

    equations: MixedEquations
    information: np.ndarray
    """Each row's information under the working model."""
    rows: np.ndarray
    """The gradient in each row's eta, with the random effects integrated out."""


class Test(NamedTuple):
    """The test of one covariate's means by one factor."""

    covariate: str
    factor: str
    p_value: float
    is_of_visits: bool
    """Whether any correlation comes only from which visits were seen."""


class _Candidate(NamedTuple):
    """A term `between(covariate, factor)` that the model could add."""

    covariate: str
    factor: Grouping
    means: np.ndarray
    """The term's column, z."""


def mundlak_notes(intervals: Intervals, scores: Callable[[StandardColumns], Scores]) -> Iterator[str]:
    """One note that names the covariates and the terms to add, and one on those whose means only show the visits."""
    tests = mundlak_tests(intervals, scores)
    noun = intervals.clusters.design.noun
    failed = [each for each in tests if each.p_value * len(tests) < FALSE_ALARMS]
    failed.sort(key=lambda each: each.p_value)
    if confounded := [each for each in failed if not each.is_of_visits]:
        worst = confounded[0]
        named = [each.covariate for each in confounded if each.factor == worst.factor]
        terms = " + ".join(f"between({each}, {worst.factor})" for each in named[:5])
        yield (
            f"The effects of {worst.factor} correlate with its means of {listed(named)} "
            f"({stated_p_value(worst.p_value)}), so the slope of {worst.covariate} mixes its effect within a subject "
            f"with differences between subjects. To part them, add {terms} to the formula."
        )
    if timed := [each for each in failed if each.is_of_visits]:
        named = list(dict.fromkeys(each.covariate for each in timed))
        yield (
            f"The effects of {timed[0].factor} go with which visits were seen, as when people drop out after high "
            f"{noun}s. That shows in the means of {listed(named)}, but it is no confounding, and adjusting for those "
            f"means would bias the other slopes. The fit stands if leaving depends on observed {noun}s alone."
        )


def mundlak_tests(intervals: Intervals, scores: Callable[[StandardColumns], Scores]) -> list[Test]:
    """Test each covariate whose means the model does not hold yet, by each factor that has enough levels."""
    clusters = intervals.clusters
    design = clusters.design.straightened
    factors = [each for each in design.groupings if enough(len(each.levels), len(design.terms))]
    if not intervals.robust or not factors:
        return []
    covariates = dict(covariates_of(design))
    candidates = []
    for factor in factors:
        candidates += [_Candidate(name, factor, means) for name, means in varying_means(design, factor, covariates)]
    if not candidates:
        return []
    columns = StandardColumns(design.fixed)
    means = np.column_stack([each.means for each in candidates])
    is_new = _are_new(means, columns, design.weights)
    if not is_new.any():
        return []

    found = scores(columns)

    def is_of_visits(candidate: _Candidate) -> bool:
        own = own_means(design, candidate.factor, covariates[candidate.covariate])
        if own is None:
            return True
        net, absorbed = _net_of_fixed_effects(found, columns, own[:, None] - own.mean())
        return _p_value(found, clusters, candidate.factor, net[:, 0], absorbed[:, 0]) > OWN_SIGNIFICANCE

    net, absorbed = _net_of_fixed_effects(found, columns, means[:, is_new])
    tests = []
    for at, candidate in enumerate(compress(candidates, is_new)):
        p_value = _p_value(found, clusters, candidate.factor, net[:, at], absorbed[:, at])
        only_visits = p_value < FALSE_ALARMS and is_of_visits(candidate)
        tests.append(Test(candidate.covariate, spelled(design, candidate.factor), p_value, only_visits))
    return tests


def _are_new(means: np.ndarray, columns: StandardColumns, weights: np.ndarray) -> np.ndarray:
    """Whether the fixed columns leave some of each column of `means` unexplained."""
    slopes = np.linalg.solve(gram(columns.values, weights), columns.values.T @ (weights[:, None] * means))
    unexplained = means - columns.values @ slopes
    return np.linalg.norm(unexplained, axis=0) > 1e-5 * np.linalg.norm(means, axis=0)


def marginal_precision(
    equations: MixedEquations, information: np.ndarray, columns: StandardColumns
) -> tuple[np.ndarray, np.ndarray]:
    """X'V^-1 X, and the part of X that the effects absorb."""
    sides = equations.sides(information, columns.values)
    absorbed = equations.solve(information, sides)
    direct = gram(columns.values, information)
    ridge = np.diag(1e-12 * np.diag(direct))
    return direct - sides.T @ absorbed + ridge, absorbed


def _net_of_fixed_effects(scores: Scores, columns: StandardColumns, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z - XB, and the part of it that the effects absorb. B is (X'V^-1 X)^-1 X'V^-1 z."""
    equations = scores.equations
    information = scores.information
    precision, absorbed_columns = marginal_precision(equations, information, columns)
    sides = equations.sides(information, means)
    cross_products = columns.values.T @ (information[:, None] * means) - absorbed_columns.T @ sides
    slopes = np.linalg.solve(precision, cross_products)
    net = means - columns.values @ slopes
    absorbed = equations.solve(information, sides) - absorbed_columns @ slopes
    return net, absorbed


def _p_value(scores: Scores, clusters: Clusters, factor: Grouping, net: np.ndarray, absorbed: np.ndarray) -> float:
    """The p-value of the sum of (z - XB) s. It is clustered on the `factor`, unless the clusters hold its levels."""
    units = clusters.units if is_nested_in(factor.codes, clusters.units.codes) else factor
    count = len(units.levels)
    degrees = count - clusters.parameters
    # Factors that span several units add the variance of their own effects, as in the sandwich.
    outside = scores.equations.outside(units)
    of_outside = absorbed[outside]
    sums = membership(units, scores.rows) @ (net - of_outside @ scores.equations.z_transposed[outside])
    variance = sums @ sums * count / degrees + of_outside @ of_outside
    t = abs(net @ scores.rows) / np.sqrt(variance + 1e-300)
    return float(2 * special.stdtr(degrees, -t))
