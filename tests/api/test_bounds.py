"""Responses at a bound, in the joint model."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from experiments.studies.joint import shapes
from experiments.studies.measurements.designs import DESIGNS, FORMULA
from experiments.studies.measurements.intervals import BOUNDED
from jaxqr import core
from jaxqr.models.joint.inference.regression import Regressions

pytestmark = pytest.mark.slow
TABLE = DESIGNS["normal"].table(0).assign(limit=lambda table: np.exp(8 + table["subject"] % 3))
TABLE = TABLE.assign(load=np.maximum(np.exp(TABLE["y"]), TABLE["limit"]))
NEW = pd.DataFrame({"subject": [0, 1, -1], "x": -1.0, "treated": 1, "limit": [np.exp(9), np.nan, np.exp(10)]})
OPTIONS = {"joint": True, "quantiles": (0.1, 0.5, 0.9), "replicates": 4, "draws": 500, "warmup": 200}
LOGGED = FORMULA.replace("y", "log(load)", 1)


@cache
def detected():
    return jaxqr.fit(LOGGED, TABLE, response="continuous", bounds=("limit", None), **OPTIONS)


def test_the_coefficients_are_the_unbounded_ones_and_a_hidden_quantile_is_noted():
    table = detected().summary(0.999).query("term == 'x'")
    assert (table["lower"] < 2).all() and (table["upper"] > 2).all()
    (note,) = [each for each in detected().notes if "bound" in each]
    assert "quantile 0.1 at or beyond a bound" in note


def test_predictions_probabilities_and_draws_keep_within_each_rows_bound():
    fit = detected()
    limits = NEW["limit"].fillna(0)
    assert_allclose(fit.predict(NEW, "response"), np.exp(fit.predict(NEW, "linear")).clip(limits, axis=0))
    assert (np.exp(fit.predict(NEW, "linear")[0.1]) < limits).sum() == 2
    assert (fit.predict_interval(NEW, "response")["lower"] >= limits.repeat(3).to_numpy()).all()
    drawn = fit.posterior_predictive(new=NEW, scale="response")
    limit = limits[0]
    assert drawn.ge(limits, axis=0).all(axis=None)
    under, at = fit.cdf([limit * 0.999, limit], NEW, scale="response").iloc[0]
    assert under == 0 and stats.binomtest(int(np.sum(drawn.iloc[0] == limit)), drawn.shape[1], at).pvalue > 1e-4


def test_a_history_wholly_at_a_bound_pulls_the_prediction_down_with_each_row():
    new = NEW.tail(1).assign(limit=np.exp(9))
    histories = (new.loc[new.index.repeat(rows)].assign(load=np.exp(9)) for rows in (1, 6))
    chances = [detected().cdf(9.5, new, given=each).iloc[0, 0] for each in (None, *histories)]
    assert chances[0] < chances[1] < chances[2]


def test_a_future_period_wholly_at_a_bound_is_scored():
    later = TABLE.drop_duplicates("subject").assign(load=lambda table: table["limit"], period=1)
    table = pd.concat([TABLE.assign(period=0), later], ignore_index=True)
    options = {"response": "continuous", "bounds": ("limit", None), "folds": 1, **OPTIONS}
    found = jaxqr.cross_validate(LOGGED, table, holdout="future", time="period", **options)
    at_bound = detected().cdf(np.exp([8, 9, 10]), later, scale="response").to_numpy()
    chances = at_bound[np.arange(len(later)), later["subject"] % 3]
    assert_allclose(found["log_score"], np.log(chances).mean(), rtol=1e-3)


def test_it_is_saved_and_answers_every_question(tmp_path):
    detected().save(tmp_path / "fit.nc")
    fit = jaxqr.load(tmp_path / "fit.nc")
    assert str(fit) == str(detected()) and f"with {TABLE.eval('load == limit').sum()} rows at it" in str(fit)
    for table in (fit.marginal_effects(), fit.criteria(), fit.sensitivity(), fit.influence(), fit.calibration()):
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)
    fit.report(tmp_path / "report.html")
    state, model, panel, _ = fit.to_core()
    assert np.isfinite(core.joint_log_density(state, model, panel))
    first = jax.eval_shape(core.joint_start, jax.random.key(0), model, panel)
    assert first.curves.shape == (len(model.levels(np.float32)), panel.terms + 1)


def test_the_order_of_the_rows_changes_no_estimate():
    shuffled = TABLE.sample(frac=1, random_state=0)
    other = jaxqr.fit(LOGGED, shuffled, response="continuous", bounds=("limit", None), **OPTIONS)
    assert_allclose(other.summary()["mean"], detected().summary()["mean"], rtol=1e-6)


def test_a_held_out_row_at_its_bound_scores_its_probability():
    options = {"response": "continuous", "bounds": ("limit", None), "folds": 2, **OPTIONS}
    table = jaxqr.cross_validate(LOGGED, TABLE, **options)
    assert table.eval("below - 0.08 < quantile < at_or_below + 0.08").all()
    assert -1.6 < table["log_score"][0] < -0.9


@pytest.mark.parametrize("name", ["detection limit, normal", "ceiling, heavy-tailed, no random effects"])
def test_the_medians_slope_is_unbiased_only_if_the_hidden_values_are_imputed(name, monkeypatch):
    case = BOUNDED[name]
    count = 20
    bounds = case.bounds()
    tables = [case.censored(bounds, seed) for seed in range(count)]
    options = OPTIONS | case.options | {"quantiles": 0.5, "replicates": 1, "bounds": bounds}

    def p_value():
        slopes = [fit.summary()["mean"][1] for fit in jaxqr.fit_many(case.formula, tables, **options)]
        return stats.ttest_1samp(slopes, case.slope).pvalue

    assert p_value() > 1e-3
    monkeypatch.setattr(Regressions, "_imputed_responses", lambda self, _: np.tile(self.rows.y, (self.count, 1)))
    assert p_value() < 1e-3


def test_days_out_of_thirty_converge_and_stay_under_their_ceiling():
    data = shapes.ceiling(0)
    fit, ignored = (jaxqr.fit(shapes.FORMULA, data, bounds=each, **OPTIONS) for each in ((0, 30), None))
    assert fit.summary()["rhat"].max() < 1.05 and not any("ceiling" in each for each in fit.notes)
    assert fit.predict().max(axis=None) == fit.posterior_predictive().max(axis=None) == 30
    assert_allclose(fit.cdf([30, 31]), 1)
    errors = [(each.predict()[0.5] - data["new"]).abs() for each in (fit, ignored)]
    assert stats.ttest_rel(*errors, alternative="less").pvalue < 1e-3


def test_ten_or_more_is_as_probable_as_it_is_common():
    random = np.random.default_rng(0)
    table = TABLE[["subject", "x", "treated"]]
    means = np.exp(1.8 + 0.4 * table["x"] + 0.5 * random.normal(size=len(table))[table["subject"]])
    table = table.assign(y=np.minimum(random.poisson(means), 10))
    fit = jaxqr.fit(FORMULA, table, bounds=(None, 10), **OPTIONS)
    share = np.mean(table["y"] == 10)
    assert abs(1 - fit.cdf(9)[9].mean() - share) < 2 * np.sqrt(share * (1 - share) / len(table))
