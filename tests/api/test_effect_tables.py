"""The tables of effects, and what takes them: pooling, the plot and the report."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, simulated
from joint_fits import DATA as TILTED
from joint_fits import tilted
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from jaxqr import InputError, JaxqrWarning, plots

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
SHORT = {"replicates": 2, "draws": 300, "warmup": 100}
THREE_ARMS = DATA.assign(arm=np.array([*"abc"])[DATA["subject"] % 3], w=DATA["y"] + 0.5)


@cache
def of_three_arms(left="y", **options):
    return jaxqr.fit(f"{left} ~ x + arm + (1 | subject)", THREE_ARMS, **SHORT, **options)


@cache
def imputed():
    random = np.random.default_rng(0)
    tables = [THREE_ARMS.assign(x=DATA["x"] + random.normal(0, 0.3, len(DATA))) for _ in range(4)]
    return jaxqr.fit_many("y ~ x + arm + (1 | subject)", tables, **SHORT)


def test_a_wald_test_of_one_coefficient_is_its_t_test():
    test = simulated().wald_test("x")
    contrast = simulated().contrast({"x": 1})
    assert_allclose(test["statistic"], (contrast["estimate"] / contrast["se"]) ** 2)
    assert_allclose(test["p_value"], contrast["p_value"], rtol=1e-6)


def test_a_wald_test_does_not_depend_on_how_its_hypotheses_are_written():
    b = "arm[T.b]"
    c = "arm[T.c]"
    expected = of_three_arms().wald_test([b, c])
    assert expected["df"].tolist() == [2] * 3
    pd.testing.assert_frame_equal(of_three_arms().wald_test([{b: 1, c: -1}, {c: 1e6}, b]), expected, rtol=1e-6)
    middle = of_three_arms().at(0.5)
    estimates = middle.coef()[[b, c]]
    covariance = middle.vcov().loc[[b, c], [b, c]]
    assert expected["statistic"][1] == pytest.approx(estimates @ np.linalg.solve(covariance, estimates))
    assert (expected["p_value"] > stats.chi2.sf(expected["statistic"], 2)).all()
    for hypotheses, words in (([], "nothing to test"), (["arm"], "must be one of"), ([3], "weights")):
        with pytest.raises(InputError, match=words):
            of_three_arms().wald_test(hypotheses)


def test_without_an_interaction_the_ratio_of_two_arms_is_that_of_the_coefficient():
    for fit in (of_three_arms(), of_three_arms("log(w)", response="continuous")):
        pairs = fit.pairwise("arm", compare="ratio").query("contrast == 'b / a'")
        term = fit.summary().query("term == 'arm[T.b]'")
        assert_allclose(pairs["estimate"], np.exp(term["mean"]), rtol=1e-6)
        assert_allclose(pairs["se"] / pairs["estimate"], term["sd"], rtol=1e-3)


def test_on_the_responses_scale_a_difference_is_that_of_the_mean_predictions():
    fit = of_three_arms("log(w)", response="continuous")
    pairs = fit.pairwise("arm", scale="response").query("contrast == 'c - a'")
    later, earlier = (np.exp(fit.predict(THREE_ARMS.assign(arm=each), "linear")).mean() for each in "ca")
    assert_allclose(pairs["estimate"], later - earlier, rtol=1e-6)
    with pytest.raises(InputError, match="A ratio needs positive estimates"):
        of_three_arms("I(w - 100)", response="continuous").pairwise("arm", compare="ratio", scale="modelled")


@pytest.mark.parametrize("fit", [simulated, pytest.param(tilted, marks=pytest.mark.slow)])
def test_marginal_effects_over_two_halves_average_to_those_over_all(fit):
    whole = fit().marginal_effects("x")
    treated = fit().marginal_effects("x", over={"treated": 1})
    others = fit().marginal_effects("x", over=fit().data["treated"] == 0)
    share = fit().data["treated"].mean()
    assert_allclose(share * treated["estimate"] + (1 - share) * others["estimate"], whole["estimate"])
    assert (treated["se"] > whole["se"]).all()


def test_a_marginal_effect_over_some_rows_is_the_slope_of_their_mean_prediction():
    """This holds in the paper's model. The joint one predicts a fitted subject from its first stage, not its second."""
    rows = simulated().data.query("treated == 1")
    ahead, here = (simulated().predict(rows.assign(x=rows["x"] + step), "jittered").mean() for step in (0.01, 0))
    treated = simulated().marginal_effects("x", over={"treated": 1})
    assert_allclose(treated["estimate"], (ahead - here) / 0.01, rtol=0.01)


def test_pooling_the_tables_of_a_coefficient_is_pooling_the_fits():
    expected = jaxqr.pool(imputed()).query("term == 'x'").reset_index(drop=True)
    columns = ["lower", "upper", "p_value", "missing_information"]
    for level in (0.95, 0.8):
        tables = [each.contrast({"x": 1}, level=level) for each in imputed()]
        tables[1] = tables[1][::-1]
        pooled = jaxqr.pool(tables)
        assert_allclose(pooled[["estimate", "se", *columns]], expected[["mean", "sd", *columns]], rtol=2e-3)
    summaries = jaxqr.pool([each.summary() for each in imputed()]).query("term == 'x'")
    assert_allclose(summaries[["mean", "sd", *columns]], expected[["mean", "sd", *columns]], rtol=2e-3)


def test_pooled_pairs_stay_adjusted_and_ratios_are_pooled_as_logarithms():
    tables = [each.pairwise("arm", compare="ratio") for each in imputed()]
    pooled = jaxqr.pool(tables)
    assert_allclose(np.log(pooled["estimate"]), np.mean([np.log(each["estimate"]) for each in tables], axis=0))
    critical = np.log(pooled["upper"] / pooled["estimate"]) * pooled["estimate"] / pooled["se"]
    assert critical.between(2.35, 2.6).all()  # Tukey's for three arms is 2.41 at 57 degrees of freedom.


def test_another_packages_tables_are_pooled_and_mismatches_are_named():
    tables = [pd.DataFrame({"term": ["a", "b"], "estimate": [each, 2.0], "se": 1.0}) for each in (0.0, 1.0, 2.0)]
    assert_allclose(jaxqr.pool(tables)[["estimate", "se"]], [[1, np.sqrt(1 + 4 / 3)], [2, 1]])
    for last, words in [
        (tables[2].head(1), "only one has b"),
        (tables[2].rename(columns={"term": "name"}), "different columns"),
        (tables[2].drop(columns="se"), "no column se"),
        (tables[2].assign(se="small"), "'small' under se"),
        (simulated(), "needs the result of jaxqr.fit"),
    ]:
        with pytest.raises(InputError, match=words):
            jaxqr.pool([*tables[:2], last])
    from_r = [each.rename(columns={"estimate": "Estimate", "se": "std.error"}) for each in tables]
    pd.testing.assert_frame_equal(jaxqr.pool(from_r), jaxqr.pool(tables))
    by_index = [each.set_index("term") for each in tables]
    pd.testing.assert_frame_equal(jaxqr.pool([*by_index[:2], by_index[2][::-1]]), jaxqr.pool(tables))
    unsaid = [pd.DataFrame(each.contrast({"x": 1}, level=0.99).to_dict()) for each in imputed()]
    with pytest.raises(InputError, match="not single ones at 95%"):
        jaxqr.pool(unsaid)
    with pytest.warns(JaxqrWarning, match="same estimates"):
        jaxqr.pool([tables[0], tables[0]])


def test_the_plot_draws_each_rows_estimate_and_interval():
    table = simulated().marginal_effects()
    for panel, (variable, rows) in zip(plots.effects(table).axes, table.groupby("variable", sort=False), strict=True):
        assert panel.get_title().startswith(variable)
        assert_allclose(panel.lines[0].get_xydata(), rows[["quantile", "estimate"]])
        assert_allclose(np.array(panel.collections[0].get_segments())[..., 1], rows[["lower", "upper"]])


def test_the_plot_finds_a_visit_and_an_event_time_with_its_reference():
    (panel,) = plots.effects(simulated().pairwise("treated", at={"x": [-1, 0, 1]}, compare="ratio"), reference=0).axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x", "Ratio")
    assert [each.get_label() for each in panel.lines[:3]] == ["p = 0.25", "p = 0.5", "p = 0.75"]
    assert (panel.lines[3].get_ydata()[0], panel.lines[4].get_xdata()[0]) == (1, 0)

    times = pd.DataFrame({"estimate": [0.1, 0.4, 0.5], "lower": -1.0, "upper": 1.0})
    of_effects = times.assign(variable="event", comparison=["-2 vs -1", "0 vs -1", "1 vs -1"])
    of_terms = pd.concat(
        [times.assign(term=[f"factor(event)[T.{each}]" for each in (-2, 0, 1)]), times.assign(term="x")]
    )
    for figure in (plots.effects(of_effects), plots.effects(of_terms, "term", reference=-1)):
        assert_allclose(figure.axes[0].lines[0].get_xydata(), [[-2, 0.1], [-1, 0], [0, 0.4], [1, 0.5]])


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (lambda table: table.drop(columns="lower"), {}, "lower and upper"),
        (lambda table: table.head(0), {}, "rows"),
        (lambda table: table, {"against": "visit"}, "against must be one of"),
        (lambda table: table, {"reference": "first"}, "must be a number"),
    ],
)
def test_a_table_that_cannot_be_drawn_is_named(change, arguments, words):
    with pytest.raises(InputError, match=words):
        plots.effects(change(simulated().marginal_effects("x")), **arguments)


@pytest.mark.slow
def test_the_report_leads_with_the_users_tables_as_text_or_else_with_an_interactions_effects(tmp_path):
    path = tmp_path / "report.html"
    table = simulated().marginal_effects("x").assign(variable="<b>x</b>")
    simulated().report(path, effects={"<i>Dose</i>": table, "A test": simulated().wald_test("x")})
    lead = path.read_text().split('<h2 id="model">')[0]
    assert "<h3>&lt;i&gt;Dose&lt;/i&gt;</h3>" in lead and "&lt;b&gt;x&lt;/b&gt;" in lead and "<b>x" not in lead
    assert f"<td>{table['estimate'][0]:.3f}</td>" in lead
    assert lead.count("<picture>") == 1 and lead.count("<table>") == 2
    with pytest.raises(InputError, match="effects must be a table"):
        simulated().report(path, effects="x")

    simulated().report(path)
    assert 'id="effects"' not in path.read_text()
    fit = jaxqr.fit("y ~ x * treated + (1 | subject)", DATA, **SHORT)
    fit.report(path)
    assert f"<td>{fit.marginal_effects('treated')['estimate'][1]:.3f}</td>" in path.read_text().split('id="model"')[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some given rows")
def test_new_rows_have_standard_normal_residuals_given_their_history_and_not_without_it():
    new = jaxqr.simulate.heteroskedastic(subjects=400, seed=1).data
    new["subject"] += 1000
    is_last = ~new.duplicated("subject", keep="last")
    latest = new[is_last]
    history = new[~is_last]
    informed = tilted().residuals(latest, given=history)
    plain = tilted().residuals(latest)
    assert informed.index.equals(latest.index)
    # The fit's own error moves them all together, by about 0.1.
    assert abs(informed.mean()) < 0.3 and abs(informed.std() - 1) < 0.15 and abs(plain.std() - 1) < 0.15
    earlier = tilted().residuals(history).groupby(history["subject"]).mean().loc[latest["subject"]]
    assert abs(np.corrcoef(informed, earlier)[0, 1]) < 3 / np.sqrt(400) < 0.4 < np.corrcoef(plain, earlier)[0, 1]

    one = TILTED.head(1)
    below, at_most = tilted().cdf([one["y"].item() - 1, one["y"].item()], one).iloc[0]
    assert tilted().residuals(one, seed=None).item() == pytest.approx(stats.norm.ppf((below + at_most) / 2), abs=1e-3)
    with pytest.raises(InputError, match="For residuals: the new table"):
        tilted().residuals(latest.drop(columns="y"))
    with pytest.raises(InputError, match="joint=True"):
        simulated().residuals(latest)


@pytest.mark.parametrize("holdout", ["rows", "subjects"])
def test_several_formulas_are_scored_on_the_same_folds_with_paired_errors(holdout):
    options = {"folds": 2, "holdout": holdout, **SHORT}
    simpler = "y ~ treated + (1 | subject)"
    both = jaxqr.cross_validate([FORMULA, simpler], DATA, **options)
    alone = jaxqr.cross_validate(FORMULA, DATA, **options)
    first, second = (rows.reset_index(drop=True) for _, rows in both.groupby("formula", sort=False))
    pd.testing.assert_frame_equal(first[list(alone)], alone)
    assert_allclose(second["difference"], second["check_loss"] - first["check_loss"])
    assert (second["difference_se"].between(0.01, second["se"] / 1.5)).all()
    assert (first[["difference", "difference_se"]] == 0).all(axis=None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("options", [{"folds": 2}, {"folds": 1, "holdout": "future", "time": "visit"}], ids=str)
def test_formulas_that_use_different_rows_are_judged_on_those_that_they_share(options):
    table = DATA.assign(visit=DATA.index % 5, gappy=DATA["x"].mask(DATA["subject"] < 10))
    formulas = [FORMULA, "y ~ gappy + treated + (1 | subject)"]
    with pytest.warns(JaxqrWarning, match="judged on the 255 that they share, of 300"):
        found = jaxqr.cross_validate(formulas, table, **options, **SHORT).query("formula == @formulas[1]")
    assert (found["difference"].abs() < 0.02 * found["check_loss"]).all()
    with pytest.raises(InputError, match="Give them the same left side"):
        jaxqr.cross_validate([FORMULA, "I(2 * y) ~ x"], DATA)
