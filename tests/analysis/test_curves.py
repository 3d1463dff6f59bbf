"""Tests of whole terms, and bands over all levels."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from fits import simulated
from joint_fits import tilted
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxqr
from experiments.studies.questions import curves
from experiments.studies.questions.common import MODELS
from jaxqr import InputError, JaxqrWarning, simulate
from jaxqr.analysis.inference import anova, bands
from jaxqr.analysis.inference.across_quantiles import quantile_correlation, square_root
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.design import build_design

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
DESIGN = build_design("y ~ shift + (1 | subject)", curves.with_idle_terms(0))


def plausible(events, nominal):
    return stats.binomtest(int(np.sum(events)), len(events), nominal).pvalue > 1e-3


class Noise(Intervals):
    """Estimates that are sums of 60 clusters' Gaussian errors, around a truth of zero. Nothing is sampled."""

    description = "noise"

    def __init__(self, levels, seed, shown=True):
        clusters = SimpleNamespace(design=DESIGN, units=DESIGN.groupings[0], count=60, parameters=1)
        super().__init__(tuple(curves.grid(levels)), clusters, robust=True)
        independent = np.random.default_rng(seed).standard_normal((levels, 60, 4))
        errors = np.tensordot(square_root(quantile_correlation(self.quantiles)), independent, 1)
        self.estimates = errors.sum(axis=1)
        self.shown = shown
        self.available = 59
        self.factors = (errors - errors.mean(axis=1, keepdims=True)) * (60 / 59) ** 0.5

    def split(self, position):
        if self.shown:
            return self.factors[position], np.zeros((4, 4))
        return np.zeros((60, 4)), 60.0 * np.eye(4)

    def meat_degrees(self, position, contrasts, across=False):
        return np.full(len(contrasts), self.available)

    def test_degrees(self, position, contrasts, repeats, across=False):
        return self.available


def rejected(count, levels, **options):
    return np.array([anova.anova(Noise(levels, seed, **options))["p_value"] < 0.05 for seed in range(count)]).T


@pytest.mark.slow
def test_anova_keeps_its_size_with_more_levels_than_clusters(monkeypatch):
    assert all(plausible(each, 0.05) for each in rejected(300, 61))
    monkeypatch.setattr(special, "fdtrc", lambda count, left, ratio: stats.chi2.sf(ratio * count * 59 / left, count))
    assert not plausible(rejected(400, 3)[0], 0.05)


def test_errors_that_the_clusters_do_not_show_are_not_averaged_away(monkeypatch):
    assert rejected(60, 19, shown=False).mean() < 0.05 + 3 * (0.05 / 60) ** 0.5
    monkeypatch.setattr(anova, "quantile_correlation", lambda levels: np.eye(len(levels)))
    assert rejected(60, 19, shown=False)[0].mean() > 0.5


def test_a_band_holds_the_whole_curve_and_single_intervals_do_not(monkeypatch):
    monkeypatch.setattr(bands, "DRAWS", 2000)
    samples = [Noise(19, seed) for seed in range(150)]
    largest = np.array([np.abs(each.estimates / np.linalg.norm(each.factors, axis=1)).max(axis=0) for each in samples])
    single = stats.t.ppf(0.975, 59)
    assert plausible((largest < single * np.array([bands.widening(each, 0.95) for each in samples])).ravel(), 0.95)
    assert not plausible((largest < single).ravel(), 0.95)
    whole = bands.widening(samples[0], 0.95)
    monkeypatch.setattr(bands, "MOST_VALUES", 1)
    assert_allclose(bands.widening(samples[0], 0.95), whole)


@pytest.mark.slow
def test_with_one_or_two_levels_the_tests_are_the_familiar_ones():
    fit = simulated(quantiles=(0.75, 0.25))
    found = fit.anova().set_index(["hypothesis", "term"])
    assert list(found.columns) == ["statistic", "df", "p_value", "tested"]
    squares = fit.compare_quantiles(0.25, 0.75).eval("(estimate / se) ** 2")[1:]
    assert_allclose(found.loc["constant", "statistic"], squares, rtol=1e-3)
    single = simulated(quantiles=0.5)
    assert list(single.anova()["hypothesis"]) == ["zero", "zero"]
    assert single.anova()["p_value"][1] == pytest.approx(single.contrast({"treated": 1})["p_value"][0])
    pd.testing.assert_frame_equal(single.summary(simultaneous=True), single.summary())


def test_anova_finds_a_slope_that_rises_with_the_level():
    found = tilted().anova().set_index(["term", "hypothesis"])
    assert list(found["df"]) == [3, 2, 3, 2]
    assert (found.loc["x", "p_value"] < 1e-3).all()


def test_a_term_too_wide_for_the_clusters_gets_no_p_value():
    few = Noise(5, 0)
    few.available = 20
    assert list(anova.anova(few)["df"]) == [3, 3]
    few.available = 2
    with pytest.warns(JaxqrWarning, match="no test of shift"):
        assert list(anova.anova_cells(anova.anova(few))["p_value"]) == ["no test"] * 2


@pytest.mark.parametrize(("fitted", "interval"), [(simulated, "robust"), (simulated, "posterior"), (tilted, "robust")])
def test_bands_widen_only_the_fixed_effects_and_the_plot_draws_them(fitted, interval):
    fit = fitted()
    single, band = (fit.summary(0.9, interval, simultaneous=each) for each in (False, True))
    ratio = (band["upper"] - band["lower"]) / (single["upper"] - single["lower"])
    fixed = single["kind"] == "fixed"
    degrees = fit.vcov(interval=interval).attrs["df"]
    bonferroni = stats.t.ppf(1 - 0.05 / len(fit.quantiles), degrees) / stats.t.ppf(0.95, degrees)
    assert ratio[fixed].between(1.02, bonferroni).all()
    pd.testing.assert_frame_equal(band[~fixed], single[~fixed])
    assert "simultaneous" in band.attrs["interval"]
    (panel,) = jaxqr.plots.coefficients(fit, "x", level=0.9, interval=interval, simultaneous=True).axes
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == band.query("term == 'x'")["upper"].max()
    with pytest.raises(InputError, match="True or False"):
        fit.summary(simultaneous="yes")


@pytest.mark.slow
def test_size_and_coverage_in_fitted_panels():
    tables = [simulate.location_shift(seed=seed).data for seed in range(150)]
    fits = jaxqr.fit_many(simulate.FORMULA, tables, quantiles=curves.grid(9), **MODELS["paper's"])
    tests = pd.concat(fit.anova() for fit in fits)
    assert plausible(tests.query("hypothesis == 'constant'")["p_value"] < 0.05, 0.05)
    assert not plausible(tests.query("hypothesis == 'zero'")["p_value"] < 0.05, 0.05)
    for simultaneous in (True, False):
        share = curves.whole_curves(fits, simulate.location_shift(), simultaneous)["x"]
        assert plausible(np.arange(150) < round(150 * share), 0.95) == simultaneous
