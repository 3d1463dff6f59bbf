"""Whether subjects differ in a slope that the model gives them in common: a score test of adding `(x | id)`.

Under a Gaussian working model, a subject's rows have the covariance V. A parameter that adds A to V has the score
s'As - tr(A V^-1), where s holds the rows' scores (Lin 1997). A slope brings two such parameters: its covariance with
the first effect, and its variance. Each is estimated by one Newton step, net of the others, and its error comes from
how the subjects' scores scatter. So the working model need not be right about that scatter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxqr.analysis.diagnostics.mundlak import Scores
from jaxqr.analysis.diagnostics.subject_means import covariates_of, means_by, spelled
from jaxqr.analysis.diagnostics.wording import listed, stated_p_value
from jaxqr.analysis.inference.clusters import FEWEST_CLUSTERS, membership, row_copies, subjects
from jaxqr.design import Design, Grouping
from jaxqr.formula.terms import Term

FALSE_ALARMS = 0.01
"""The share of sound fits that the test is to reject, however many covariates they have."""
LEAST_CHANGE = 0.05
"""A smaller `SlopeTest.change` is worth no note. In a large table the working model's own errors could pass for one."""
LEAST_INFORMATION = 0.01
"""A parameter is not tested if the others leave it less than this share of its information."""
MOST_EFFECTS = 6
"""A subject with more is not tested, since the work grows as the fourth power of their number."""


class SlopeTest(NamedTuple):
    """The test of one covariate's random slope."""

    covariate: str
    p_value: float
    change: float
    """The root mean square of what the slope would add to each row's variance, as a share of that variance."""


class _VarianceScores(NamedTuple):
    """Twice the scores and the information of some parameters of V."""

    by_subject: np.ndarray
    information: np.ndarray


def random_slope_notes(design: Design, scores: Scores) -> Iterator[str]:
    """Yield one note that names the covariates which need a random slope, and the term to write."""
    tests = slope_tests(design, scores)
    failed = [each for each in tests if each.p_value * len(tests) < FALSE_ALARMS and each.change > LEAST_CHANGE]
    if not failed:
        return
    worst, *others = sorted(failed, key=lambda each: each.p_value)
    factor = design.groupings[_subject_position(design)]
    p_value = stated_p_value(worst.p_value)
    also = f" The same may hold for {listed([each.covariate for each in others])}." if others else ""
    yield (
        f"The slope of {worst.covariate} differs from one {factor.name} to another ({p_value}), and the model gives "
        f"them all the same. So the predicted quantiles lie too far apart at some values of {worst.covariate}, and too "
        f"close at others. Add a random slope: write {_with_slope(design, factor, worst.covariate)}.{also}"
    )


def slope_tests(design: Design, scores: Scores) -> list[SlopeTest]:
    """A test for each covariate that varies within subjects, unless they already have a slope in it."""
    if not design.groupings:
        return []
    position = _subject_position(design)
    factor = design.groupings[position]
    if len(factor.levels) < FEWEST_CLUSTERS or len(factor.terms) > MOST_EFFECTS:
        return []
    tests = []
    for name, values in dict(covariates_of(design)).items():
        within_subjects = values - means_by(design, factor, values)
        if within_subjects.std() > 1e-6 * values.std():
            x = (values - values.mean()) / values.std()
            tests.append(_test(name, x, scores.equations.loaded[position], design, factor, scores))
    return [each for each in tests if each is not None]


def _test(
    name: str, x: np.ndarray, loaded: np.ndarray, design: Design, factor: Grouping, scores: Scores
) -> SlopeTest | None:
    """Test a slope in the standardised covariate x, or return None if nothing can be tested.

    `loaded` holds the subjects' random columns, for standard normal effects.
    """
    size = loaded.shape[1]
    copies = row_copies(design)
    found = _variance_scores(x, loaded, factor, copies, scores)
    if not (np.diag(found.information) > 0).all():  # The effects fit every row, or the chains have run away.
        return None
    before = size * (size + 1) // 2  # So many parameters are the covariances of the present effects.
    covariance_steps = _own_steps(found, before)
    variance_steps = _own_steps(found, before + size)
    degrees = len(found.by_subject) - 1
    p_values = []
    added = np.zeros(len(x))  # What the slope would add to each row's variance.
    if covariance_steps is not None:
        p_values.append(2 * special.stdtr(degrees, -abs(_t_statistic(covariance_steps))))
        added += 2 * covariance_steps.sum() * x * loaded[:, 0]
    if variance_steps is not None:  # Only a positive variance is a slope's.
        p_values.append(special.stdtr(degrees, -_t_statistic(variance_steps)))
        added += 2 * max(variance_steps.sum(), 0) * x**2
    if not p_values:
        return None
    of_effects = sum(np.sum(each**2, axis=1) for each in scores.equations.loaded)
    row_variances = of_effects + copies.sum() / scores.information.sum()
    change = np.sqrt(np.average((added / row_variances) ** 2, weights=copies))
    bonferroni_p = min(p_values) * len(p_values)
    return SlopeTest(name, bonferroni_p, change)


def _variance_scores(
    x: np.ndarray, loaded: np.ndarray, factor: Grouping, copies: np.ndarray, scores: Scores
) -> _VarianceScores:
    """Work out the scores and the information of the parameters of V.

    The parameters are the effects' covariances, with the slope's last, and then three of the rows' own variance.
    Those three let that variance be a quadratic in x, so that rows which scatter unequally are not taken for a slope.
    The information between two parameters that add A and B to V goes as tr(A V^-1 B V^-1).
    """
    size = loaded.shape[1]
    weights = scores.information
    columns = np.column_stack([loaded, x])
    codes = factor.codes
    summed = membership(factor, np.ones(len(x)))

    def products(by_row: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each subject's weighted sum of its rows' outer products."""
        outer = np.einsum("n,ni,nj->nij", by_row, values, values)
        return (summed @ outer.reshape(len(x), -1)).reshape(-1, *outer.shape[1:])

    # With C the columns and W the weights, V^-1 C is W times what the effects leave of C.
    direct = products(weights, columns)
    posterior = np.linalg.inv(direct[:, :size, :size] + np.eye(size))
    absorbed = posterior @ direct[:, :size]
    left = columns - np.einsum("ni,nij->nj", loaded, absorbed[codes])
    precision = direct - direct[:, :, :size] @ absorbed  # C'V^-1 C
    leverage = weights / copies * np.einsum("ni,nij,nj->n", loaded, posterior[codes], loaded)

    # A covariance adds C (E + E') C' to V, where E has a single one.
    first, second = np.tril_indices(size + 1)
    pulls = summed @ (scores.rows[:, None] * columns)
    of_effects = 2 * (pulls[:, first] * pulls[:, second] - precision[:, first, second])
    crossed = np.tensordot(precision, precision, (0, 0))
    alike = crossed[first[:, None], first, second[:, None], second]
    swapped = crossed[first[:, None], second, second[:, None], first]
    among_effects = 2 * (alike + swapped)

    # A parameter of the rows' variance adds a diagonal matrix.
    diagonals = np.vander(x, 3)
    of_rows = summed @ (diagonals * (scores.rows**2 / copies - weights * (1 - leverage))[:, None])
    weighted = diagonals * (weights**2 / copies)[:, None]
    shared = np.stack([posterior @ products(each, loaded) for each in weighted.T])
    among_rows = (weighted.T * (1 - 2 * leverage)) @ diagonals + np.einsum("anij,bnji->ab", shared, shared)
    between = 2 * weighted.T @ (left[:, first] * left[:, second])
    information = np.block([[among_effects, between.T], [between, among_rows]])
    return _VarianceScores(np.hstack([of_effects, of_rows]), information)


def _own_steps(found: _VarianceScores, position: int) -> np.ndarray | None:
    """Split the Newton step in one parameter among the subjects, or return None if the others can stand in for it."""
    sizes = np.sqrt(np.diag(found.information))
    information = found.information / np.outer(sizes, sizes)
    by_subject = found.by_subject / sizes
    others = np.arange(len(sizes)) != position
    slopes, *_ = np.linalg.lstsq(information[np.ix_(others, others)], information[others, position], rcond=1e-10)
    own_information = 1 - information[position, others] @ slopes
    if own_information < LEAST_INFORMATION:
        return None
    net_scores = by_subject[:, position] - by_subject[:, others] @ slopes
    return net_scores / own_information / sizes[position]


def _t_statistic(steps: np.ndarray) -> float:
    return float(steps.sum() / (steps.std(ddof=1) * np.sqrt(len(steps))))


def _subject_position(design: Design) -> int:
    return [each.name for each in design.groupings].index(subjects(design).name)


def _with_slope(design: Design, factor: Grouping, covariate: str) -> str:
    """The subjects' random effects as a formula writes them, with one more."""
    identifiers = set(design.parsed.identifiers_of(factor.name))
    terms: list[Term] = []
    for bar in design.parsed.bars:
        if set(bar.identifiers) == identifiers:
            terms += bar.terms
    intercept = "1" if () in terms else "0"
    slopes = [":".join(variable.name for variable in term) for term in terms if term]
    effects = " + ".join([intercept, *slopes, covariate])
    return f"({effects} | {spelled(design, factor)})"
