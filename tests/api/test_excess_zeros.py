"""The joint model where zeros stand apart from the other counts, and its map between the grid's levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxqr
from experiments.joint_studies.calibration import FAMILIES, FORMULA, panel, share_under
from jaxqr.analysis.joint.recalibration import IDENTITY, fit_excess, fit_map
from jaxqr.design import build_design
from jaxqr.preparation.excess_zeros import excess_zeros


@pytest.mark.parametrize("family", FAMILIES)
def test_excess_zeros_are_found_where_they_are_and_nowhere_else(family):
    data = panel(family, 0)[0]
    share = excess_zeros(build_design(FORMULA, data))
    # It rests on a third of 2,000 rows, and takes off the ones and twos among them.
    assert share == (pytest.approx(0.3, abs=0.03 + 3.5 * (0.21 / 667) ** 0.5) if "inflated" in family else 0)
    assert excess_zeros(build_design(FORMULA, data.sample(frac=1, random_state=0))) == share


def test_subjects_who_are_always_zero_and_rare_events_are_no_excess():
    data = panel("negative binomial, high", 0)[0]
    assert excess_zeros(build_design(FORMULA, data.assign(y=data["y"] * (data["subject"] % 3 > 0)))) == 0
    assert excess_zeros(build_design(FORMULA, data.assign(y=np.random.default_rng(0).poisson(0.2, len(data))))) == 0


def test_the_chance_of_an_excess_zero_follows_its_covariate():
    random = np.random.default_rng(0)
    columns = np.column_stack([np.ones(20_000), random.normal(size=20_000)])
    is_zero = (random.random(20_000) < special.expit(columns @ [-1, 0.8])) | (random.random(20_000) < 0.1)
    found = fit_excess(columns, is_zero, np.full(20_000, 0.1), np.ones(20_000), 0.1)
    np.testing.assert_allclose(found, [-1, 0.8], atol=0.08)  # Their standard errors are near 0.022.


def test_the_map_undoes_a_wrong_distribution_and_leaves_a_right_one():
    counts = np.random.default_rng(0).poisson(30, 20_000)

    def fitted(mean):
        return fit_map(stats.poisson.cdf(counts - 1, mean), stats.poisson.cdf(counts, mean), np.ones(len(counts)))

    bound, values = 2 / len(counts) ** 0.5, np.arange(22, 40)  # Kolmogorov's, at the 0.1% level.
    assert np.abs(fitted(30) - IDENTITY).max() < bound
    wrong, right = stats.poisson.cdf(values, 31), stats.poisson.cdf(values, 30)
    assert np.abs(np.interp(wrong, IDENTITY, fitted(31)) - right).max() < bound < np.abs(wrong - right).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_zero_inflated_counts_are_calibrated_and_their_subjects_found(tmp_path, monkeypatch):
    data, new = panel("zero-inflated, high", 7)
    options = {"joint": True, "quantiles": (0.1, 0.5, 0.9), "replicates": 2, "draws": 200, "warmup": 60}
    fit = jaxqr.fit(FORMULA, data, **options)
    levels = np.array(fit.quantiles)
    error = np.sqrt(levels * (1 - levels) * (1 / len(data) + 1 / len(new)))
    assert (np.abs(share_under(fit, new).mean() - levels) < 3.5 * error).all()
    assert fit.cdf(0, new).mean().item() == pytest.approx((new["y"] == 0).mean(), abs=3.5 * error[1])
    assert "excess zeros" in str(fit)

    def distance(fit, term, level, truth):
        row = fit.summary().query("term == @term and quantile == @level").iloc[0]
        return abs(row["mean"] - truth) / row["sd"]

    # Among the excess zeros no covariate acts. Above them, x moves the quantiles as it does the mean.
    assert distance(fit, "x", 0.1, 0) < 3.5
    assert distance(fit, "x", 0.5, 0.5) < 3.5
    assert distance(fit, "sd(Intercept | subject)", 0.5, 0.6) < 3.5
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jaxqr.load(tmp_path / "fit.nc").cdf([0, 20], new), fit.cdf([0, 20], new))

    monkeypatch.setattr("jaxqr.preparation.panel.excess_zeros", lambda design: 0.0)
    without = jaxqr.fit(FORMULA, data, **options).summary().query("kind == 'random'")["mean"].iloc[0]
    assert abs(without - 0.6) > 3.5 * fit.summary().query("kind == 'random'")["sd"].iloc[0]
