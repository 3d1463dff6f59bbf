"""Whether subjects differ in a slope that the model gives them in common: a score test of adding `(x | id)`.

Under a Gaussian working model, a subject's rows have the covariance V. A parameter that adds A to V has the score
s'As - tr(A V^-1), where s holds the rows' scores (Lin 1997). A slope brings two such parameters: its covariance with
the first effect, and its variance. Each is estimated by one Newton step, net of the others, and its error comes from
how the subjects' scores scatter. So the working model need not be right about that scatter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxqr.analysis.diagnostics.mundlak import Scores
from jaxqr.analysis.diagnostics.subject_means import covariates_of, means_by, spelled
from jaxqr.analysis.diagnostics.wording import listed
from jaxqr.analysis.inference.clusters import FEWEST_CLUSTERS, membership, row_copies, subjects
from jaxqr.design import Design, Grouping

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
    """One note, which names the covariates and the term to write."""
    tests = slope_tests(design, scores)
    failed = [each for each in tests if each.p_value * len(tests) < FALSE_ALARMS and each.change > LEAST_CHANGE]
    if not failed:
        return
    worst, *others = sorted(failed, key=lambda each: each.p_value)
    factor = design.groupings[_subject_position(design)]
    p_value = "< 0.0001" if worst.p_value < 1e-4 else f"= {worst.p_value:.1g}"
    also = f" The same may hold for {listed([each.covariate for each in others])}." if others else ""
    yield (
        f"The slope of {worst.covariate} differs from one {factor.name} to another (p {p_value}), and the model gives "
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
        if (values - means_by(design, factor, values)).std() > 1e-6 * values.std():
            x = (values - values.mean()) / values.std()
            tests.append(_test(name, x, scores.equations.loaded[position], design, factor, scores))
    return [each for each in tests if each is not None]


def _test(
    name: str, x: np.ndarray, loaded: np.ndarray, design: Design, factor: Grouping, scores: Scores
) -> SlopeTest | None:
    """`loaded` holds the subjects' random columns, for standard normal effects. None if nothing can be tested."""
    size = loaded.shape[1]
    copies = row_copies(design)
    found = _variance_scores(x, loaded, membership(factor, np.ones(len(x))), factor.codes, copies, scores)
    if not (np.diag(found.information) > 0).all():  # The effects fit every row, or the chains have run away.
        return None
    before = size * (size + 1) // 2  # So many parameters are the covariances of the present effects.
    covariance = _own_steps(found, before)
    variance = _own_steps(found, before + size)
    p_values = []
    added = np.zeros(len(x))
    if covariance is not None:
        p_values.append(2 * special.stdtr(len(covariance) - 1, -abs(_t_statistic(covariance))))
        added += 2 * covariance.sum() * x * loaded[:, 0]
    if variance is not None:  # Only a positive variance is a slope's.
        p_values.append(special.stdtr(len(variance) - 1, -_t_statistic(variance)))
        added += 2 * max(variance.sum(), 0) * x**2
    if not p_values:
        return None
    of_effects = sum(np.sum(each**2, axis=1) for each in scores.equations.loaded)
    total = of_effects + copies.sum() / scores.information.sum()
    return SlopeTest(name, min(p_values) * len(p_values), np.sqrt(np.average((added / total) ** 2, weights=copies)))


def _variance_scores(
    x: np.ndarray, loaded: np.ndarray, summed: sparse.csr_array, codes: np.ndarray, copies: np.ndarray, scores: Scores
) -> _VarianceScores:
    """The parameters are the effects' covariances, with the slope last, and then three of the rows' own variance.

    Those three let that variance be a quadratic in x, so that rows which scatter unequally are not taken for a slope.
    """
    size = loaded.shape[1]
    weights = scores.information
    columns = np.column_stack([loaded, x])

    def products(by_row: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each subject's weighted sum of its rows' outer products."""
        outer = np.einsum("n,ni,nj->nij", by_row, values, values)
        return (summed @ outer.reshape(len(x), -1)).reshape(-1, *outer.shape[1:])

    # With C the columns and W the weights, V^-1 C is W times what the effects leave of C.
    direct = products(weights, columns)
    posterior = np.linalg.inv(direct[:, :size, :size] + np.eye(size))
    absorbed = posterior @ direct[:, :size]
    left = columns - np.einsum("ni,nij->nj", loaded, absorbed[codes])
    precision = direct - direct[:, :, :size] @ absorbed
    leverage = weights / copies * np.einsum("ni,nij,nj->n", loaded, posterior[codes], loaded)

    # A covariance adds C (E + E') C' to V, where E has a single one.
    first, second = np.tril_indices(size + 1)
    pulls = summed @ (scores.rows[:, None] * columns)
    of_effects = 2 * (pulls[:, first] * pulls[:, second] - precision[:, first, second])
    crossed = np.tensordot(precision, precision, (0, 0))
    alike = crossed[first[:, None], first, second[:, None], second]
    swapped = crossed[first[:, None], second, second[:, None], first]

    # A parameter of the rows' variance adds a diagonal matrix.
    diagonals = np.vander(x, 3)
    of_rows = summed @ (diagonals * (scores.rows**2 / copies - weights * (1 - leverage))[:, None])
    weighted = diagonals * (weights**2 / copies)[:, None]
    shared = np.stack([posterior @ products(each, loaded) for each in weighted.T])
    among_rows = (weighted.T * (1 - 2 * leverage)) @ diagonals + np.einsum("anij,bnji->ab", shared, shared)
    between = 2 * weighted.T @ (left[:, first] * left[:, second])
    information = np.block([[2 * (alike + swapped), between.T], [between, among_rows]])
    return _VarianceScores(np.hstack([of_effects, of_rows]), information)


def _own_steps(found: _VarianceScores, position: int) -> np.ndarray | None:
    """Each subject's part of the Newton step in one parameter. None if the others can stand in for that one."""
    sizes = np.sqrt(np.diag(found.information))
    information = found.information / np.outer(sizes, sizes)
    by_subject = found.by_subject / sizes
    others = np.arange(len(sizes)) != position
    slopes = np.linalg.lstsq(information[np.ix_(others, others)], information[others, position], rcond=1e-10)[0]
    own = 1 - information[position, others] @ slopes
    if own < LEAST_INFORMATION:
        return None
    return (by_subject[:, position] - by_subject[:, others] @ slopes) / own / sizes[position]


def _t_statistic(steps: np.ndarray) -> float:
    return float(steps.sum() / (steps.std(ddof=1) * np.sqrt(len(steps))))


def _subject_position(design: Design) -> int:
    return [each.name for each in design.groupings].index(subjects(design).name)


def _with_slope(design: Design, factor: Grouping, covariate: str) -> str:
    """The subjects' random effects as a formula writes them, with one more."""
    bars = (bar for bar in design.parsed.bars if {*bar.identifiers} == {*design.parsed.identifiers_of(factor.name)})
    terms = [":".join(each.name for each in term) for bar in bars for term in bar.terms]
    slopes = [each for each in terms if each]
    intercept = "1" if "" in terms else "0"
    return f"({' + '.join([intercept, *slopes, covariate])} | {spelled(design, factor)})"
