"""Residuals, pairs, pooling and forecasts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, simulated
from joint_fits import DATA as TILTED
from joint_fits import fit_joint, tilted
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from experiments.studies.questions import pairs, serial
from experiments.studies.questions.dropout import with_weights
from jaxqr import InputError, JaxqrWarning, plots, simulate
from jaxqr.analysis.diagnostics.serial import serial_correlation
from jaxqr.analysis.inference.comparing import at_once
from jaxqr.analysis.inference.rubin import combine
from jaxqr.analysis.prediction.forecasts import Simulator, run_ahead
from jaxqr.api.asking import ask
from jaxqr.design import build_design

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
VISIT = TILTED.groupby("subject").cumcount().rename("visit")
POOLED_SD = 0.394208066889
SHORT = {"replicates": 2, "draws": 300, "warmup": 100}


def test_residuals_are_standard_normal_on_the_datas_index():
    found = tilted().residuals()
    assert found.index.equals(TILTED.index) and found.equals(tilted().residuals())
    assert not found.equals(tilted().residuals(seed=1))
    assert stats.kstest(found, "norm").pvalue > 0.01
    # Had each row helped to place its own subject, the SD would be near sqrt(4 / 6).
    assert abs(found.std() - 1) < 3 / np.sqrt(2 * len(found))
    with pytest.raises(InputError, match="joint=True"):
        simulated().residuals()


@pytest.mark.parametrize(
    "against", [None, "x", VISIT.iloc[::-1], VISIT.astype(str) + "th", pd.Timestamp(0) + pd.to_timedelta(VISIT, "D")]
)
def test_the_plot_shows_those_residuals(against):
    left, right = plots.residuals(tilted(), against).axes
    assert_allclose(np.sort(left.collections[0].get_offsets()[:, 1]), np.sort(tilted().residuals()))
    assert_allclose(right.lines[0].get_ydata(), np.sort(tilted().residuals()))


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ("visit", r"time=data\['visit'\]"),
        (VISIT.head(9), "the index of the fitted table"),
        (VISIT // 2, "has two rows where visit is 0"),
        (VISIT.mask(VISIT == 2), "is no time"),
        ([1, 2], "a value for each of 600 rows"),
    ],
)
def test_a_time_that_cannot_be_used_is_refused(time, message):
    with pytest.raises(InputError, match=message):
        tilted().serial_correlation(time)


def test_the_serial_test_keeps_its_size_under_random_slopes_and_finds_a_correlation():
    """The residuals are exact, of a Gaussian model. Without the slopes' loadings, most true nulls are rejected."""
    columns = np.column_stack([np.full(6, 0.5), 0.3 * np.arange(6)]) / 0.4
    design = build_design("y ~ t + (t | id)", serial.table(3, 0, 0, 0))
    precision = np.linalg.inv(np.eye(6) + columns @ columns.T)

    def rejects(correlation, loadings, count):
        covariance = correlation ** np.abs(np.subtract.outer(*[np.arange(6)] * 2)) + columns @ columns.T
        responses = np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance, (count, 100))
        residuals = responses @ precision / np.sqrt(np.diag(precision))
        by_row = np.tile(loadings, (100, 1))
        tests = pd.concat(serial_correlation(design, each.ravel(), by_row, "t") for each in residuals)
        return np.mean(tests["p_value"] < 0.05)

    assert abs(rejects(0.0, columns, 400) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 400)
    assert rejects(0.0, columns[:, :1], 40) > 0.5
    assert rejects(0.5, columns, 40) >= 0.9


def terms_in(advice):
    return advice.removeprefix("Add ").removesuffix(" to the formula.")


@pytest.mark.slow
def test_the_serial_tests_advice_removes_the_correlation():
    table = serial.table(3.0, 0, 0.5, 0)
    found = fit_joint("y ~ t + (1 | id)", table).serial_correlation("t").iloc[0]
    assert found["advice"] == "Add log1p(lag(y, id, t)) + log1p(first(y, id, t)) to the formula."
    advised = fit_joint(f"y ~ t + (1 | id) + {terms_in(found['advice'])}", table).serial_correlation("t").iloc[0]
    assert found["p_value"] < 1e-3 < advised["p_value"]


@cache
def trial(joint=False):
    table = pairs.table("count", 0)
    table["y"] *= 1 + 2 * ((table["arm"] == "c") & (table["visit"] == 2))
    return jaxqr.fit(pairs.FORMULA, table, joint=joint, **SHORT)


@pytest.mark.parametrize("joint", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("interval", ["robust", "posterior"])
def test_pairs_are_marginal_effects_with_wider_intervals(joint, interval):
    fit = trial(joint)
    found = fit.pairwise("arm", by="visit", interval=interval)
    single = fit.marginal_effects("arm", at={"visit": [0, 1, 2]}, interval=interval)
    assert list(found) == ["quantile", "visit", "contrast", "estimate", "se", "lower", "upper", "p_value"]
    against_first = found.query("contrast != 'c - b'").reset_index(drop=True)
    assert_allclose(against_first[["visit", "estimate", "se"]], single[["visit", "estimate", "se"]], rtol=1e-6)
    by_cell = fit.pairwise("arm", by="visit", family="cell", interval=interval).query("contrast != 'c - b'")
    assert (against_first["upper"].to_numpy() > by_cell["upper"]).all()
    assert (by_cell["upper"].to_numpy() > single["upper"]).all()
    assert_allclose(found["estimate"].to_numpy().reshape(-1, 3) @ [1, -1, 1], 0, atol=1e-9)
    assert ((found["p_value"] < 0.05) == (found["lower"] * found["upper"] > 0)).all()
    clear = found.query("quantile == 0.5 and p_value < 0.001")
    assert clear[["visit", "contrast"]].to_numpy().tolist() == [[2, "c - a"], [2, "c - b"]]


def test_independent_groups_get_tukeys_intervals():
    weights = np.array([np.eye(5)[b] - np.eye(5)[a] for a in range(5) for b in range(a + 1, 5)])
    found = pd.DataFrame(at_once(weights @ [0, 1, 2, 3, 4.5], weights, 20, 0.95))
    # 100,000 draws give a p-value to 0.0016 at worst, and the critical value to about 0.2%.
    assert_allclose(found["upper"] - found["estimate"], stats.studentized_range.ppf(0.95, 5, 20), rtol=0.008)
    assert_allclose(found["p_value"], stats.studentized_range.sf(found["estimate"], 5, 20), atol=0.006)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x"], "is continuous"),
        (["arm", "x"], "at={'x'"),
        (["arm", "arm"], "cannot be in by"),
        (["arms"], "Did you mean 'arm'"),
    ],
)
def test_pairs_need_levels(arguments, message):
    with pytest.raises(InputError, match=message):
        trial().pairwise(*arguments)


@pytest.mark.parametrize(
    ("degrees", "pooled", "missing"), [(27, 3.79920654915, 0.79560385228), (1e9, 7.92544874339, 0.763434027731)]
)
def test_rubins_rules_agree_with_mice(degrees, pooled, missing):
    """The figures are those of `pool.scalar` in mice 3.15."""
    found = combine(np.array([1.2, 0.9, 1.5, 1.1, 0.7]), np.array([0.04, 0.05, 0.045, 0.06, 0.03]), degrees, 0.95)
    assert_allclose([found["mean"], found["sd"], found["missing_information"]], [1.08, POOLED_SD, missing])
    assert_allclose([found["lower"], found["upper"]], stats.t.interval(0.95, pooled, 1.08, POOLED_SD))
    assert_allclose(found["p_value"], 2 * stats.t.sf(1.08 / POOLED_SD, pooled))


def imputations(formula=FORMULA):
    noise = np.random.default_rng(0).normal(0, 0.5, (3, len(DATA))) * (DATA.index % 3 == 0)
    return [jaxqr.fit(formula, DATA.assign(x=DATA["x"] + each)) for each in noise]


def subgroups():
    """Each imputation puts other subjects, and another number of them, outside the subgroup."""
    subjects = DATA["subject"].unique()
    return jaxqr.fit_many(FORMULA, [DATA[~DATA["subject"].isin(subjects[at : 2 * at])] for at in range(3)])


@pytest.mark.parametrize("make", [imputations, pytest.param(subgroups, marks=pytest.mark.slow)])
def test_pool_combines_the_summaries(make):
    fits = make()
    found = jaxqr.pool(fits)
    assert list(found) == ["quantile", "term", "mean", "sd", "lower", "upper", "p_value", "missing_information"]
    each = pd.concat(fit.summary().query("kind == 'fixed'") for fit in fits).groupby(["quantile", "term"], sort=False)
    assert_allclose(found["mean"], each["mean"].mean())
    assert_allclose(found["sd"] ** 2, each["sd"].agg(lambda sd: np.mean(sd**2)) + 4 / 3 * each["mean"].var())


@pytest.mark.slow
def test_pool_refuses_other_models_and_doubts_what_is_not_comparable():
    others = {
        "terms": jaxqr.fit("y ~ x + (1 | subject)", DATA),
        "kind": simulated(prior=jaxqr.NormalPrior(coefficient_scale=1)),
        "quantiles": simulated(quantiles=(0.1, 0.5, 0.9)),
    }
    for name, other in others.items():
        with pytest.raises(InputError, match=f"Fits 1 and 2 differ in their {name}"):
            jaxqr.pool([simulated(), other])
    for few in (simulated(), [simulated()]):
        with pytest.raises(InputError, match="two or more fits"):
            jaxqr.pool(few)
    with pytest.warns(JaxqrWarning, match="all have the same table"):
        jaxqr.pool([simulated()] * 2)
    with pytest.warns(JaxqrWarning, match=r"'scale\(x\)' learned other centres"):
        jaxqr.pool(imputations("y ~ scale(x) + treated + (1 | subject)"))


@pytest.mark.parametrize(("column", "every", "points"), [("x", 5, True), ("x", 50, False), ("y", 5, False)])
def test_many_gaps_in_a_covariate_point_to_pool(column, every, points):
    with pytest.warns(JaxqrWarning, match="Dropped") as caught:
        build_design(FORMULA, DATA.assign(**{column: DATA[column].mask(DATA.index % every == 0)}))
    assert ("pool" in str(caught[0].message)) == points


@pytest.mark.slow
def test_weights_bring_back_the_populations_trend_after_dropout():
    table = with_weights(simulate.dropout(subjects=3000))
    for weights, is_right in (({}, False), ({"weights": "weight", "weight_type": "sampling"}, True)):
        fit = jaxqr.fit("y ~ time + treated", table, quantiles=0.5, cluster="subject", **SHORT, **weights)
        row = fit.summary().set_index("term").loc["time"]
        assert (abs(row["mean"] - simulate.TREND) < 3 * row["sd"]) == is_right


def autoregression():
    random = np.random.default_rng(0)
    series = np.zeros((40, 16))
    for step in range(1, 16):
        series[:, step] = 0.7 * series[:, step - 1] + random.laplace(0, 0.3, 40)
    subject, t = np.divmod(np.arange(640), 16)
    return pd.DataFrame({"id": subject, "t": t, "x": random.normal(size=640) + t / 4, "y": np.exp(series.ravel())})


@pytest.mark.parametrize("joint", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_drawn_period_feeds_the_next(joint):
    fit = jaxqr.fit(
        "log(y) ~ log(lag(y, id, t))", autoregression(), response="continuous", quantiles=0.5, joint=joint, **SHORT
    )
    slope = fit.summary()["mean"][1]
    new = pd.DataFrame(
        {"id": [0, 0, 0, 1, 1, 1, 2], "t": [18, 16, 17, 16, 17, 18, 17], "y": [None] * 3 + [50.0] + [None] * 3}
    )
    with pytest.warns(JaxqrWarning, match="1 of 7 rows have no value"):
        drawn = fit.posterior_predictive(0.5, new).to_numpy()
    for before, after, expected in ((1, 2, slope), (2, 0, slope), (4, 5, slope), (3, 4, 0), (1, 4, 0)):
        line = stats.linregress(drawn[before], drawn[after])
        assert abs(line.slope - expected) < 4 * line.stderr
    assert np.median(drawn[4]) > 2, "an observed response is the lag, and not its draw"
    assert np.isnan(drawn[6]).all()


def test_a_new_subjects_mean_holds_in_all_periods_ahead():
    design = build_design("y ~ lag(y, id, t) + between(x, id) + (1 | id)", autoregression(), response="continuous")
    new = pd.DataFrame({"id": 500, "t": range(4), "x": [9, 1, 2, 6], "y": [2, None, None, None]})
    means = []

    def draw(rows):
        means.append(rows.fixed[0, 0, 2])
        return rows.fixed[..., 1] + 1

    asked = ask(design, new, runs_ahead=True)
    assert run_ahead(design, asked.ahead, asked.rows, Simulator(2, draw, np.zeros(3))).tolist() == [[3, 4, 5]] * 2
    assert means == [3, 3, 3]


@pytest.mark.parametrize("times", [np.arange(6) / 4, 2 * np.arange(6), pd.date_range("2020", periods=6, freq="MS")])
def test_the_serial_tests_advice_can_be_followed_whatever_the_times(times):
    table = serial.table(3.0, 0, 0.8, 0).assign(when=np.tile(times, 100))
    found = serial_correlation(
        build_design("y ~ 1 + (1 | id)", table), np.log(table["y"]).to_numpy() - 3, np.ones((600, 1)), table["when"]
    )
    assert len(build_design(f"y ~ {terms_in(found['advice'][0])}", table).y) == 500


@pytest.mark.slow
def test_a_forecast_is_that_of_a_fit_to_the_earlier_rows_alone():
    table = autoregression()
    formula = "log(y) ~ log(lag(y, id, t)) + ns(x, 2) + between(x, id) + lag(scale(x), id, t)"
    options = {"response": "continuous", "quantiles": 0.5, **SHORT}
    found = jaxqr.cross_validate(
        formula, table.sample(frac=1, random_state=0), holdout="future", time="t", folds=1, periods=2, **options
    )
    later = table.query("t >= 14")
    errors = np.log(later["y"]) - jaxqr.fit(formula, table.query("t < 14"), **options).predict(later)[0.5]
    assert_allclose(found[["check_loss", "below"]].iloc[0], [errors.abs().mean() / 2, errors.lt(0).mean()])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"holdout": "future"}, "needs time"),
        ("y ~ x", {"time": "t"}, "needs time"),
        ("y ~ x", {"holdout": "future", "time": "year"}, "For time"),
        ("y ~ x", {"holdout": "future", "time": "t", "folds": 16}, "16 values of 't'"),
        ("y ~ factor(t)", {"holdout": "future", "time": "t"}, "In the forecast from t 11"),
    ],
)
def test_a_forecast_that_cannot_be_made_is_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        jaxqr.cross_validate(formula, autoregression(), response="continuous", **options)
