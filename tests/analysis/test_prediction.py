from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, SIMULATION, simulated
from scipy import stats

import jaxqr
from jaxqr import InputError, simulate
from jaxqr.analysis.prediction.scales import on_scale
from jaxqr.models.separate.inference import population

NEW = pd.DataFrame({"x": [0.0, 0.8], "treated": [0, 1], "subject": [999, 7]}, index=["new", "known"])


def test_known_subjects_get_their_effects_and_unknown_ones_none():
    fit = simulated()
    means = fit.summary().query("quantile == 0.5").set_index("term")["mean"]
    effect = fit.subject_effects().query("quantile == 0.5 and subject == 7")["mean"].item()
    linear = np.array([means["Intercept"], means["Intercept"] + 0.8 * means["x"] + means["treated"] + effect])
    np.testing.assert_allclose(fit.predict(NEW, "linear")[0.5], linear)
    np.testing.assert_allclose(fit.predict(NEW, "jittered")[0.5], 0.5 + np.exp(linear))
    assert fit.predict(NEW)[0.5].to_dict() == dict(zip(NEW.index, np.ceil(np.exp(linear) - 0.5), strict=True))


def test_a_subject_in_the_index_is_not_taken_for_a_new_one():
    with pytest.raises(InputError, match="reset_index"):
        simulated().predict(NEW.set_index("subject"))


def test_counts_never_cross_in_whatever_order_the_levels_come():
    linear = np.log([[2.0], [9.0], [5.0]])
    design = SimpleNamespace(is_measured=False)
    rows = SimpleNamespace(index=pd.RangeIndex(1), bounds=None)
    assert on_scale(design, rows, linear, (0.9, 0.1, 0.5), "count").ravel().tolist() == [9, 2, 5]
    far = simulated().predict(NEW.assign(x=[-15, 15]))
    assert (np.diff(far, axis=1) >= 0).all()


def test_intervals_cover_the_true_quantiles_of_known_subjects():
    intervals = simulated().predict_interval().query("quantile == 0.5").set_index("row")
    covered = SIMULATION.true_quantiles(0.5).between(intervals["lower"], intervals["upper"])
    # A subject's rows share one effect, so there are 60 trials.
    assert covered.mean() > stats.binom.ppf(1e-3, 60, 0.95) / 60
    assert (intervals["upper"] / intervals["lower"]).median() < 3


def test_the_populations_quantile_integrates_the_effects_out():
    fit = simulated()
    new = NEW.head(1)
    shift = (fit.predict(new, "linear", unseen="population") - fit.predict(new, "linear")).iloc[0]
    total = DATA.assign(rest=np.log(DATA["y"] + 0.5) - 0.5 * DATA["x"] - 0.3 * DATA["treated"])["rest"].std()
    expected = stats.norm.ppf(0.75) * (total - 0.5)
    # The quartiles of 300 residuals of SD 0.5 have a standard error of 0.04.
    np.testing.assert_allclose(shift, [-expected, 0, expected], atol=0.08)
    pd.testing.assert_frame_equal(fit.predict(NEW.tail(1), unseen="population"), fit.predict(NEW.tail(1)))


def test_the_residuals_sampled_for_it_do_not_depend_on_the_tables_order(monkeypatch):
    monkeypatch.setattr(population, "RESIDUAL_ROWS", 60)
    shuffled = jaxqr.fit(FORMULA, DATA.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(
        *(each.predict(NEW, "linear", unseen="population") for each in (shuffled, simulated()))
    )


def test_marginal_effects_are_differences_of_predictions():
    fit = simulated()
    effects = fit.marginal_effects().set_index(["variable", "quantile"])["estimate"]
    quantile = lambda **values: np.exp(fit.predict(DATA.assign(**values), "linear")).mean()  # noqa: E731
    np.testing.assert_allclose(effects["treated"], quantile(treated=1) - quantile(treated=0))
    np.testing.assert_allclose(effects["x"], (quantile(x=DATA["x"] + 1e-6) - quantile()) / 1e-6, rtol=1e-4)
    at = (
        fit.marginal_effects(pd.Index(["x", "treated"]), at={"x": [-1, 1]})
        .query("variable == 'treated'")
        .query("x == 1")["estimate"]
    )
    np.testing.assert_allclose(at, quantile(x=1, treated=1) - quantile(x=1, treated=0))


def test_a_marginal_effects_error_is_that_of_its_draws():
    posterior = simulated()._posterior
    beta = posterior.coefficients[1].reshape(-1, 3)
    effects = posterior.effect_draws[0][1].reshape(-1, 60)
    rest = np.exp(beta[:, :1] + beta[:, 1:2] * DATA["x"].to_numpy() + effects[:, DATA["subject"] - 1])
    drawn = rest.mean(axis=1) * np.expm1(beta[:, 2])
    found = simulated().marginal_effects("treated", interval="posterior").query("quantile == 0.5")["se"].item()
    assert found == pytest.approx(drawn.std(), rel=0.1)  # The delta method drops the second-order terms.


@pytest.mark.parametrize(
    ("written", "per_unit"),
    [
        (lambda x: pd.to_timedelta(100 * x, "D"), 100),
        (lambda x: pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * x, "D"), 100),
        (lambda x: (pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * x, "D")).dt.strftime("%Y-%m-%d %H:%M:%S"), 100),
        (lambda x: x.map("{:.12f}".format), 1),
    ],
)
def test_a_slope_is_a_slope_however_its_column_is_held(written, per_unit):
    effects = jaxqr.fit(FORMULA, DATA.assign(x=written(DATA["x"]))).marginal_effects("x")
    expected = simulated().marginal_effects("x")
    assert effects["comparison"].tolist() == ["slope"] * 3
    np.testing.assert_allclose(effects["estimate"] * per_unit, expected["estimate"], atol=0.1 * expected["se"].min())


@pytest.mark.slow
def test_cross_validation_scores_rows_that_the_fit_did_not_see():
    rows, subjects = (
        jaxqr.cross_validate(FORMULA, DATA, folds=4, holdout=each, replicates=2) for each in ("rows", "subjects")
    )
    assert (simulated().calibration()["check_loss"] < rows["check_loss"]).all()
    assert (rows["check_loss"] < subjects["check_loss"]).all()
    slack = 3.5 * (0.25 / 60) ** 0.5
    assert subjects.eval(f"below - {slack} <= quantile <= at_or_below + {slack}").all()


def test_posterior_predictive_counts_have_the_fitted_quantile():
    fit = simulated(smoothing="interval")
    counts = fit.posterior_predictive(0.75)
    predicted = fit.predict()[0.75]
    assert counts.lt(predicted, axis=0).mean(axis=None) < 0.75
    assert counts.le(predicted, axis=0).mean(axis=None) > 0.65
    with pytest.raises(InputError, match='smoothing="interval"'):
        simulated().posterior_predictive(0.75)


def test_interval_smoothing_fits_counts_from_zero_to_ten_million():
    levels = (0.01, 0.5, 0.99)
    uniform = np.random.default_rng(1).random(300)  # Stream 0 drew x.
    counts = np.floor(uniform + np.exp(7.5 + 9 * DATA["x"] + 0.3 * stats.norm.ppf(uniform)))
    assert counts.min() == 0 and counts.max() > 10**7
    fit = jaxqr.fit(FORMULA, DATA.assign(y=counts), quantiles=levels, smoothing="interval", draws=5000, warmup=2000)
    slopes = fit.summary().query("term == 'x'")
    assert (np.abs(slopes["mean"] - 9) < 4 * slopes["sd"]).all()
    assert slopes["sd"].max() < 0.3


@pytest.mark.parametrize(
    "design",
    [simulate.paper, simulate.location_shift, simulate.heteroskedastic, simulate.overdispersed, simulate.many_zeros],
)
def test_a_simulators_true_quantiles_are_its_datas(design):
    simulation = design(subjects=4000)
    counts = simulation.data["y"]
    slack = 4 * (0.25 / 20_000) ** 0.5
    for level in (0.1, 0.5, 0.9):
        truth = simulation.true_quantiles(level)
        assert (counts < truth).mean() - slack < level < (counts <= truth).mean() + slack
