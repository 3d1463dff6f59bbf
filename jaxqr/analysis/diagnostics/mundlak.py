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
from jaxqr.analysis.diagnostics.wording import listed
from jaxqr.analysis.inference.clusters import enough, membership
from jaxqr.analysis.inference.columns import StandardColumns, gram
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.mixed import MixedEquations
from jaxqr.design import Grouping, Units
from jaxqr.panel import lies_within

FALSE_ALARMS = 0.005
"""The share of sound fits that get the note, however many covariates they have."""
OWN_SIGNIFICANCE = 0.01
"""Of the second test, which asks whether the means go with the effects beyond what the visits explain."""


class Scores(NamedTuple):
    """What the test needs of a model."""

    equations: MixedEquations
    information: np.ndarray
    rows: np.ndarray
    """The gradient in each row's eta, with the random effects integrated out."""


class Test(NamedTuple):
    covariate: str
    factor: str
    p_value: float
    is_of_visits: bool
    """Whether any correlation comes only from which visits were seen."""


def mundlak_notes(intervals: Intervals, scores: Callable[[StandardColumns], Scores]) -> Iterator[str]:
    """One note that names the covariates and the terms to add, and one on those whose means only show the visits."""
    tests = mundlak_tests(intervals, scores)
    noun = intervals.clusters.design.noun
    failed = sorted((each for each in tests if each.p_value * len(tests) < FALSE_ALARMS), key=lambda each: each.p_value)
    if confounded := [each for each in failed if not each.is_of_visits]:
        worst, factor, p_value, _ = confounded[0]
        named = [each.covariate for each in confounded if each.factor == factor]
        yield (
            f"The effects of {factor} correlate with its means of {listed(named)} "
            f"(p {'< 0.0001' if p_value < 1e-4 else f'= {p_value:.1g}'}), so the slope of {worst} mixes its effect "
            f"within a subject with differences between subjects. To part them, add "
            f"{' + '.join(f'between({each}, {factor})' for each in named[:5])} to the formula."
        )
    if timed := [each for each in failed if each.is_of_visits]:
        yield (
            f"The effects of {timed[0].factor} go with which visits were seen, as when people drop out after high "
            f"{noun}s. That shows in the means of {listed(list(dict.fromkeys(each.covariate for each in timed)))}, but "
            "it is no confounding, and adjusting for those means would bias the other slopes. The fit stands if "
            f"leaving depends on observed {noun}s alone."
        )


def mundlak_tests(intervals: Intervals, scores: Callable[[StandardColumns], Scores]) -> list[Test]:
    """For each factor with enough levels, and each covariate whose means the model does not hold yet."""
    design = intervals.clusters.design.straightened
    factors = [each for each in design.groupings if enough(len(each.levels), len(design.terms))]
    if not (intervals.robust and factors and (covariates := dict(covariates_of(design)))):
        return []
    candidates = [(name, each, means) for each in factors for name, means in varying_means(design, each, covariates)]
    if not candidates:
        return []
    columns = StandardColumns(design.fixed)
    means = np.column_stack([each for *_, each in candidates])
    plain = np.linalg.solve(gram(columns.values, design.weights), columns.values.T @ (design.weights[:, None] * means))
    is_new = np.linalg.norm(means - columns.values @ plain, axis=0) > 1e-5 * np.linalg.norm(means, axis=0)
    if not is_new.any():
        return []

    found = scores(columns)
    clusters = intervals.clusters

    def p_values(factors: list[Grouping], tested: np.ndarray) -> Iterator[float]:
        net, absorbed = _net_of_fixed_effects(found, columns, tested)
        for at, factor in enumerate(factors):
            units = clusters.units if lies_within(factor.codes, clusters.units.codes) else factor
            yield _p_value(found, units, net[:, at], absorbed[:, at], clusters.parameters)

    def is_of_visits(name: str, factor: Grouping) -> bool:
        own = own_means(design, factor, covariates[name])
        return own is None or next(p_values([factor], own[:, None] - own.mean())) > OWN_SIGNIFICANCE

    new = list(compress(candidates, is_new))
    return [
        Test(name, spelled(design, factor), p_value, p_value < FALSE_ALARMS and is_of_visits(name, factor))
        for (name, factor, _), p_value in zip(
            new, p_values([each for _, each, _ in new], means[:, is_new]), strict=True
        )
    ]


def marginal_precision(
    equations: MixedEquations, information: np.ndarray, columns: StandardColumns
) -> tuple[np.ndarray, np.ndarray]:
    """X'V^-1 X, and the part of X that the effects absorb."""
    sides = equations.sides(information, columns.values)
    absorbed = equations.solve(information, sides)
    direct = gram(columns.values, information)
    return direct - sides.T @ absorbed + np.diag(1e-12 * np.diag(direct)), absorbed


def _net_of_fixed_effects(scores: Scores, columns: StandardColumns, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z - XB, and the part of it that the effects absorb."""
    equations, information, _ = scores
    precision, of_columns = marginal_precision(equations, information, columns)
    sides = equations.sides(information, means)
    slopes = np.linalg.solve(precision, columns.values.T @ (information[:, None] * means) - of_columns.T @ sides)
    return means - columns.values @ slopes, equations.solve(information, sides) - of_columns @ slopes


def _p_value(scores: Scores, units: Units, net: np.ndarray, absorbed: np.ndarray, parameters: int) -> float:
    """Factors that span several units add the variance of their own effects, as in the sandwich."""
    outside = scores.equations.outside(units)
    count = len(units.levels)
    sums = membership(units, scores.rows) @ (net - absorbed[outside] @ scores.equations.effects[outside])
    variance = sums @ sums * count / (count - parameters) + absorbed[outside] @ absorbed[outside]
    return float(2 * special.stdtr(count - parameters, -abs(net @ scores.rows) / np.sqrt(variance + 1e-300)))
