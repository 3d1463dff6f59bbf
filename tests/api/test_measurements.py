"""Measurements, in both models."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxqr
from experiments.repeated import accuracy
from experiments.studies.measurements.designs import DESIGNS, FORMULA
from jaxqr import InputError, core, plots

DESIGN = DESIGNS["heteroskedastic"]
DATA = DESIGN.table(0)
QUANTILES = (0.1, 0.5, 0.9)
NEW = pd.DataFrame({"subject": [0, 1, -1], "x": [-0.5, 0.2, 0.5], "treated": [0, 1, 1]})
OPTIONS = {"response": "continuous", "quantiles": QUANTILES, "replicates": 4, "draws": 500, "warmup": 200}
both = pytest.mark.parametrize("joint", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["paper", "joint"])


@cache
def fitted(joint, times=1.0, plus=0.0, left="y"):
    return jaxqr.fit(FORMULA.replace("y", left, 1), DATA.assign(y=DATA["y"] * times + plus), joint=joint, **OPTIONS)


def in_the_responses_units(fit, origin=0.0):
    """Every answer that is in the response's units, less the origin wherever the answer includes it."""
    summary = fit.summary().query("kind != 'loading'")
    estimates = summary[["mean", "lower", "upper"]].sub(origin * (summary["term"] == "Intercept"), axis=0)
    ends = ["estimate", "lower", "upper"]
    answers = [
        estimates,
        summary["sd"],
        fit.summary(interval="posterior").query("kind != 'loading'")["sd"],
        fit.predict(NEW, unseen="population") - origin,
        fit.predict_interval(NEW, unseen="population")[ends] - origin,
        fit.posterior_predictive(0.5, NEW) - origin,
        fit.marginal_effects()[["se", *ends]],
        fit.subject_effects()[["mean", "sd"]],
        fit.influence()["change"],
        fit.calibration()["check_loss"],
    ]
    return np.concatenate([np.ravel(each) for each in answers])


@both
@pytest.mark.parametrize(("times", "plus"), [(1e-6, 0.0), (1e9, -3e10)])
def test_other_units_change_the_answers_units_and_nothing_else(joint, times, plus):
    first = fitted(joint)
    other = fitted(joint, times, plus)
    assert_allclose(in_the_responses_units(other, plus) / times, in_the_responses_units(first), rtol=1e-4, atol=1e-5)
    assert_allclose(other.anova()["p_value"], first.anova()["p_value"], rtol=1e-3)
    assert other.notes == first.notes


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_densities_and_derivatives_follow_the_units(joint):
    first = fitted(joint)
    other = fitted(joint, 1e9, -3e10)
    assert_allclose(other.criteria()["nll"] - len(DATA) * np.log(1e9), first.criteria()["nll"], rtol=1e-4)
    assert "poisson_nll" not in first.criteria()
    one, two = (each.sensitivity().query("kind != 'loading'")["derivative"] for each in (first, other))
    assert_allclose(two / 1e9, one, rtol=1e-3, atol=1e-5)
    one, two = (float(each.to_arviz(0.5).log_likelihood["y"].mean()) for each in (first, other))
    assert two + np.log(1e9) == pytest.approx(one, rel=1e-4)
    state, model, panel, basis = other.to_core(0.5)
    density = core.joint_log_density(state, model, panel) if joint else core.log_density(state, model, panel, 0.5)
    assert np.isfinite(density) and abs((basis @ state.coefficients)[1] / 1e9 - 2) < 0.5


@both
def test_an_origin_far_beyond_the_spread_costs_no_digits(joint):
    first, other = (
        each.marginal_effects().set_index(["quantile", "variable"]) for each in (fitted(joint), fitted(joint, 1, 1e9))
    )
    assert ((other["estimate"] - first["estimate"]).abs() < 0.3 * first["se"]).all()
    assert re.search(r"Intercept +1\.0000000\d\d+e\+09", str(fitted(joint, 1, 1e9)))


@both
def test_a_slope_is_its_marginal_effect_and_its_intervals_hold_the_truth(joint):
    table = fitted(joint).summary(0.999).query("term == 'x'")
    assert_allclose(fitted(joint).marginal_effects("x")[["estimate", "se"]], table[["mean", "sd"]], rtol=1e-4)
    truth = pd.Series([DESIGN.slopes(each)["x"] for each in QUANTILES], table.index)
    assert truth.between(table["lower"], table["upper"]).all()


@both
def test_a_logarithm_comes_back_on_the_columns_scale(joint):
    fit = fitted(joint, left="log(y)")
    assert_allclose(fit.predict(NEW, "response"), np.exp(fit.predict(NEW)))
    ends = ["estimate", "lower", "upper"]
    assert_allclose(fit.predict_interval(NEW, "response")[ends], np.exp(fit.predict_interval(NEW)[ends]))
    assert_allclose(fit.posterior_predictive(0.5, NEW, scale="response"), np.exp(fit.posterior_predictive(0.5, NEW)))
    assert_allclose(np.log(fit.ratios()["ratio"]), fit.summary().query("kind == 'fixed'")["mean"])


@pytest.mark.slow
def test_a_falling_left_side_gives_the_columns_own_quantiles():
    fit = fitted(True, left="I(-y)")
    plain = fitted(True)
    found = fit.predict(NEW, "response", unseen="population")
    expected = plain.predict(NEW, unseen="population")
    assert list(found) == [0.9, 0.5, 0.1]
    assert_allclose(found[list(expected)], expected, atol=0.15)
    assert fit.predict_interval(NEW, "response").eval("lower < estimate < upper").all()
    above = fitted(True, times=-1.0).cdf([-9, -11], NEW)  # From the same draws.
    assert_allclose(fit.cdf([9, 11], NEW, scale="response"), 1 - above, atol=1e-5)


@pytest.mark.slow
def test_probabilities_quantiles_and_draws_are_of_one_law():
    fit = fitted(True)
    quantiles = fit.predict(NEW, unseen="population")
    for at in range(len(NEW)):
        assert_allclose(fit.cdf(quantiles.iloc[at], NEW.iloc[[at]]).iloc[0], QUANTILES, atol=1e-4)
    drawn = fit.posterior_predictive(new=NEW)
    under = np.array([drawn.le(quantiles[each], axis=0).sum(axis=1) for each in QUANTILES]).T
    low, high = stats.binom.interval(1 - 1e-4, drawn.shape[1], QUANTILES)
    assert ((low <= under) & (under <= high)).all()


@pytest.mark.slow
def test_a_code_for_a_missing_value_moves_a_joint_fit_by_less_than_its_errors():
    """The slope at 0.9 moves most: by about one of the clean fit's standard errors, and two thirds of its own."""
    fit = jaxqr.fit(FORMULA, DATA.assign(y=DATA["y"].mask(DATA.index == 7, 999999999)), joint=True, **OPTIONS)
    found, clean = (each.summary().query("kind == 'fixed'") for each in (fit, fitted(True)))
    assert ((found["mean"] - clean["mean"]).abs() < found["sd"]).all() and (found["sd"] < 2 * clean["sd"]).all()
    assert "row 7" in fit.notes[0]


@pytest.mark.slow
def test_a_scores_probabilities_and_draws_are_of_what_is_recorded():
    scores = ((DATA["y"] - 10) / 1.5).round().clip(-2, 2)
    fit = jaxqr.fit(FORMULA, DATA.assign(y=scores), joint=True, bounds=(-2, 2), **OPTIONS)
    values = np.arange(-2, 3)
    drawn = fit.posterior_predictive().to_numpy()
    shares = [np.mean(scores <= each) for each in values]
    assert_array_equal(np.unique(drawn), values)
    for found in (fit.cdf(values).mean(), [np.mean(drawn <= each) for each in values]):
        assert_allclose(found, shares, atol=1.5 / np.sqrt(len(DATA)))  # Three standard errors at most.


@pytest.mark.slow
def test_without_random_effects_the_joint_model_is_quantile_regression():
    fit = jaxqr.fit("y ~ x + treated", DATA, joint=True, **OPTIONS)
    columns = np.column_stack([np.ones(len(DATA)), DATA["x"], DATA["treated"]])
    identity = np.eye(len(DATA))
    for quantile, table in fit.summary().groupby("quantile"):
        costs = np.repeat([0, quantile, 1 - quantile], [3, len(DATA), len(DATA)])
        limits = [(None, None)] * 3 + [(0, None)] * 2 * len(DATA)
        exact = optimize.linprog(costs, A_eq=np.hstack([columns, identity, -identity]), b_eq=DATA["y"], bounds=limits)
        assert (np.abs(table["mean"] - exact.x[:3]) < table["sd"] / 4).all()


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_coarse_rounding_keeps_the_coverage_only_if_it_is_undone(joint, monkeypatch):
    count = 60
    design = DESIGNS["normal"]
    tables = [design.table(seed).assign(y=lambda table: 3 * (table["y"] / 3).round()) for seed in range(count)]
    options = OPTIONS | {"quantiles": 0.5, "replicates": 1, "warmup": 100, "joint": joint}

    def covered():
        found = accuracy(jaxqr.fit_many("y ~ x + treated", tables, cluster="subject", **options), design.slopes)
        return count * found["coverage"].min()

    assert covered() >= stats.binom.ppf(1e-3, count, 0.95)
    monkeypatch.setattr("jaxqr.design.scaling._resolution", lambda *_: 2.0**-20)
    assert covered() < stats.binom.ppf(1e-3, count, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_it_is_saved_drawn_reported_and_cross_validated_in_its_own_words(joint, tmp_path):
    fit = fitted(joint, left="log(y)")
    fit.save(tmp_path / "fit.nc")
    again = jaxqr.load(tmp_path / "fit.nc")
    assert str(again) == str(fit)
    pd.testing.assert_frame_equal(again.predict_interval(NEW, "response"), fit.predict_interval(NEW, "response"))
    again.report(tmp_path / "report.html")
    words = re.sub(r"<style>.*</style>|<[^>]*>", "", (tmp_path / "report.html").read_text(), flags=re.DOTALL)
    assert "median measurement" in words and not re.search(r"\bcounts?\b", words)
    (axes,) = plots.fan(again, "x").axes
    assert axes.get_ylabel() == "y" and 5 < np.median(axes.lines[1].get_ydata()) < 15
    one_quantile = jaxqr.fit(FORMULA, DATA, joint=joint, **OPTIONS | {"quantiles": 0.5})
    for figure in (plots.coefficients(again), plots.coefficients(one_quantile), plots.caterpillar(again)):
        assert not any("log scale" in each.get_text() for each in figure.findobj(Text))
    table = jaxqr.cross_validate(FORMULA, DATA, folds=2, joint=joint, **OPTIONS)
    assert (np.abs(table["below"] - table["quantile"]) < 0.1).all()
    assert not joint or -2.2 < table["log_score"][0] < -1.4  # The true law's, given the effects, is -1.37.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": "interval"}, "smoothing belongs to counts"),
        ({"smoothing": "interval", "joint": True}, "smoothing belongs to counts"),
        ({"zeta": 1e-3}, "zeta belongs to counts"),
        ({"bounds": (0, None)}, "bounds needs joint=True"),
        ({"response": "continous"}, "Did you mean 'continuous'"),
    ],
)
def test_an_option_without_meaning_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxqr.fit(FORMULA, DATA, **OPTIONS | options)


def test_a_question_without_meaning_is_refused():
    for scale in ("count", "jittered"):
        with pytest.raises(InputError, match="'modelled', 'response', 'linear'"):
            fitted(False).predict(scale=scale)
    with pytest.raises(InputError, match="no ratios"):
        fitted(False).ratios()


@pytest.mark.slow
def test_a_fan_leaves_out_the_rows_that_the_held_offset_moves_to_infinity():
    data = DATA.assign(shift=np.linspace(-1, 1, len(DATA)))
    fit = jaxqr.fit("I(1 / y) ~ x + offset(shift) + (1 | subject)", data, **OPTIONS)
    (axes,) = plots.fan(fit, "x").axes
    assert np.isfinite(axes.get_ylim()).all() and 0 < len(axes.collections[0].get_offsets()) < len(DATA)
