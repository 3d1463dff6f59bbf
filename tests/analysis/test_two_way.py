"""Two-way clusters on least squares, where they have a reference and a table costs no sampling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from experiments.studies.questions.two_way import Design as Panel
from jaxqr.analysis.diagnostics.estimate_notes import stand_in_notes
from jaxqr.analysis.inference.anova import anova
from jaxqr.analysis.inference.clusters import Clusters, membership, robust_units
from jaxqr.analysis.inference.degrees import Degrees
from jaxqr.analysis.inference.effects import compare_quantiles, contrast
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.leverage import Leverage
from jaxqr.analysis.inference.two_way import TwoWay
from jaxqr.design import build_design


class LeastSquares(Intervals):
    """The second quantile's response is twice the first's."""

    description = "least squares"

    def __init__(self, design, units=None):
        columns = design.fixed
        units = units or robust_units(design)
        super().__init__((0.25, 0.75), Clusters(design, np.eye(len(design.terms)), units), robust=True)
        solver = np.linalg.pinv(columns)
        self.estimates = np.outer([1, 2], solver @ design.y)
        residuals = design.y - columns @ self.estimates[0]
        self.leverage = Leverage(self.clusters, columns, units.codes, columns.T @ columns)
        self.pulls = self.leverage.corrected(membership(units, residuals) @ solver.T)
        self.stand_ins = self.leverage.stand_ins(residuals.var() * solver @ solver.T)

    def split(self, position):
        return (1 + position) * self.pulls, (1 + position) ** 2 * self.stand_ins.T @ self.stand_ins

    def stood_in(self, position):
        return np.diag(self.split(position)[1])

    def degrees_at(self, position, across=False):
        return Degrees([self.leverage])


class TwoWayLeastSquares(TwoWay, LeastSquares):
    def one_way(self, units):
        return LeastSquares(self.clusters.design, units)


def two_way(formula, table, cluster=("firm", "year")):
    return TwoWayLeastSquares(build_design(formula, table, cluster=cluster, response="continuous"))


def errors(intervals):
    return np.sqrt(np.diag(intervals.covariance(0)))


def test_an_error_is_that_of_vcovcl_unless_that_is_under_the_states_alone():
    """The figures are from sandwich 3.0.2's `vcovCL(type = "HC2")`, and clubSandwich's CR2 by state."""
    table = jaxqr.datasets.fatalities().assign(rate=lambda rows: np.log(rows["fatal"] / rows["pop"]))
    both = [0.7674756581, 0.0594509349, 0.0124092616, 0.0342114696]
    by_state = [0.8391639398, 0.0624945426, 0.0103684494, 0.0377497121]
    for cluster in (["state", "year"], ["year", "state"]):
        intervals = two_way("rate ~ beertax + unemp + drinkage", table, cluster)
        assert_allclose(errors(intervals), np.maximum(both, by_state), rtol=1e-4)
        assert np.linalg.eigvalsh(intervals.covariance(0)).min() > 0


@pytest.mark.filterwarnings("ignore:There is no test of")
def test_every_question_gives_a_coefficient_the_same_error_and_degrees():
    intervals = two_way("y ~ x + treated", Panel(200, 11).table(0))
    assert errors(intervals)[1] > 1.5 * errors(intervals.ways[0])[1]
    alone = contrast(intervals, {"x": 1}, 0.95).iloc[0]
    assert alone["se"] == pytest.approx(errors(intervals)[1])
    difference = compare_quantiles(intervals, 0.75, 0.25, {"x": 1}, 0.95).iloc[0]
    assert_allclose(*(each[["se", "lower", "p_value"]].astype(float) for each in (difference, alone)))
    constant = anova(intervals).set_index(["term", "hypothesis"]).loc["x", "constant"]
    assert constant["p_value"] == pytest.approx(alone["p_value"])


@pytest.mark.filterwarnings("ignore:There is no test of")  # Here the two quantiles are one and the same.
def test_no_coding_changes_a_contrast_or_a_test():
    table = Panel(50, 11).table(0).assign(g=lambda rows: (rows["firm"] % 7 + rows["year"]) // 6)
    first, second = (two_way(f"y ~ x + {term}", table) for term in ("factor(g)", "relevel(factor(g), ref = '1')"))
    by_contrast = contrast(first, {first.terms[3]: 1, first.terms[2]: -1}, 0.95)
    assert by_contrast["se"][0] == pytest.approx(errors(second)[3])
    assert_allclose(anova(first)["p_value"][3], anova(second)["p_value"][3])


def test_the_years_set_the_degrees_only_where_they_matter():
    degrees = two_way("y ~ x + treated", Panel(200, 11).table(0)).term_degrees[0]
    assert 8 < degrees[1] < 13
    assert degrees[2] > 100


def test_a_note_names_what_one_year_decides_but_not_the_years_dummies():
    table = Panel(50, 11).table(0)
    (note,) = stand_in_notes(two_way("y ~ x + I(year == 3)", table))
    assert "year == 3" in note
    assert not list(stand_in_notes(two_way("y ~ x + factor(year)", table)))


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["x + treated", "x + factor(firm)"])
def test_intervals_cover_and_are_not_wide_where_one_way_fails(terms):
    fits = [two_way(f"y ~ {terms}", Panel(50, 11).table(seed)) for seed in range(200)]
    for chosen, is_sound in ((fits, True), ([each.ways[0] for each in fits], False)):
        found = np.array([contrast(each, {"x": 1}, 0.95).loc[0, ["estimate", "lower", "upper"]] for each in chosen])
        estimates, lower, upper = found.T
        covered = int(np.sum((lower < 0.5) & (upper > 0.5)))
        assert (stats.binomtest(covered, len(fits), 0.95).pvalue > 1e-3) == is_sound
        assert np.median(upper - lower) < 1.3 * 2 * np.quantile(np.abs(estimates - 0.5), 0.95)
