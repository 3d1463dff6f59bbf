"""Each arm's quantiles and chances in the population."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from fits import simulated
from numpy.testing import assert_allclose

import jaxqr
from experiments.studies.questions import population as study
from experiments.studies.questions.population import FORMULA, LEVELS, Trial
from jaxqr import InputError, JaxqrWarning
from jaxqr.analysis.population.distribution import CellBounds, Distribution
from jaxqr.analysis.population.rows import standard_rows
from jaxqr.analysis.prediction.averaged_rows import rows_over
from jaxqr.design import build_design
from jaxqr.models.joint.inference.population import JointArm

pytestmark = pytest.mark.filterwarnings("error::jaxqr.JaxqrWarning")
COUNTS = Trial("count", "dropout")
MEASURED = Trial("continuous", "wrong model")
RIGHT_START = JointArm.__init__
LAST = {"visit": 3}
VISITS = pd.DataFrame(
    {"id": [1, 1, 1, 2, 2, 3], "visit": [1, 2, 3, 1, 2, 1], "sex": [*"fffmmf"], "y": [1, 2, 3, 4, 5, 6]}
)
ALL = np.ones(6, bool)


def approximated(formula, table, **options):
    return jaxqr.fit(formula, table, joint=True, method="laplace", quantiles=LEVELS, **options)


@cache
def fitted(trial):
    return approximated(FORMULA, trial.table(0), response=trial.response)


def test_cells_give_the_quantiles_of_jittered_counts_and_a_flat_its_middle():
    counts = np.array([0.0, 0, 1, 5])
    distribution = Distribution.of_cells(CellBounds(counts, counts + 1), np.full(4, 0.25))
    assert_allclose(distribution.quantiles(np.array([0.25, 0.625, 0.75, 0.875])), [0.5, 1.5, 3.5, 5.5], atol=1e-6)


def test_unrounded_measurements_give_hazens_quantiles():
    y = np.random.default_rng(0).standard_normal(25)
    levels = np.linspace(0.01, 0.99, 30)
    distribution = Distribution.through(CellBounds(y - 1e-7, y + 1e-7), np.full(25, 1 / 25))
    assert_allclose(distribution.quantiles(levels), np.quantile(y, levels, method="hazen"), atol=1e-5)


def test_a_dip_is_sorted_away():
    dipping = Distribution(np.arange(5.0), np.array([0, 0.5, 0.25, 0.5, 1]))
    assert_allclose(dipping.quantiles(np.array([0.25, 0.375, 0.75])), [0.5, 1.75, 3.5], atol=1e-6)


@pytest.mark.parametrize("visit", [3, 3.0, "3"])
@pytest.mark.parametrize("kind", [int, float, str, "category"])
def test_each_subject_counts_once_by_its_nearest_row(visit, kind):
    design = build_design("y ~ factor(visit) + sex + (1 | id)", VISITS.astype({"visit": kind}))
    rows = standard_rows(design, {"visit": visit}, ALL)
    assert dict(zip(design.y[rows.sources], rows.is_seen, strict=True)) == {3: True, 5: False, 6: False}
    assert_allclose(rows.weights, 1)


def test_a_column_that_is_constant_in_each_subject_keeps_all_rows():
    design = build_design("y ~ visit + sex + (1 | id)", VISITS)
    rows = standard_rows(design, {"sex": "m"}, ALL)
    assert sorted(design.y[rows.sources[rows.is_seen]]) == [4, 5]
    assert len(rows.sources) == 6
    assert (rows.frame["sex"] == "m").all()


def test_words_for_visits_are_ordered_by_their_rows_and_the_earlier_of_two_is_nearer():
    weeks = VISITS.assign(visit=VISITS["visit"].map({1: "week 2", 2: "week 8", 3: "week 12"}))
    design = build_design("y ~ visit + (1 | id)", weeks)
    assert sorted(design.y[standard_rows(design, {"visit": "week 12"}, ALL).sources]) == [3, 5, 6]
    design = build_design("y ~ visit + (1 | id)", VISITS.drop(1))
    assert sorted(design.y[standard_rows(design, {"visit": 2}, ALL[1:]).sources]) == [1, 5, 6]


@pytest.mark.parametrize("cluster", ["site", None])
def test_where_the_model_knows_only_centres_or_nothing_each_row_of_the_visit_counts_alike(cluster):
    table = pd.DataFrame({"site": np.arange(90) // 3 % 7 // 2, "visit": np.arange(90) % 3, "y": np.arange(90)})
    rows = standard_rows(build_design("y ~ visit", table, cluster=cluster), {"visit": 2}, np.ones(90, bool))
    assert sorted(rows.sources) == list(range(2, 90, 3))
    assert rows.is_seen.all() and (rows.weights == 1).all()


def test_over_may_not_change_within_a_subject_who_missed_the_visit():
    design = build_design("y ~ visit + (1 | id)", VISITS)
    with pytest.raises(InputError, match="one value for each subject"):
        standard_rows(design, {"visit": 3}, design.frame["visit"].to_numpy() == 1)


def test_over_takes_values_or_a_column_and_names_what_is_wrong():
    design = build_design("y ~ visit + sex + (1 | id)", VISITS)
    expected = [True, False, True, False, False, True]
    assert rows_over(design, {"sex": "f", "visit": [1, 3.0]}).tolist() == expected
    assert rows_over(design, pd.Series(expected)[::-1]).tolist() == expected
    for over, words in [
        ({"sex": "F"}, "no fitted row has sex = F"),
        ({"age": 1}, "A column in over"),
        ({"sex": "m", "visit": 3}, "No fitted row"),
        (VISITS["visit"], "true or false"),
        (pd.Series([True, None] * 3, dtype="boolean"), "true or false"),
    ]:
        with pytest.raises(InputError, match=words):
            rows_over(design, over)


def test_the_papers_model_points_to_the_joint_one():
    with pytest.raises(InputError, match="Fit with joint=True"):
        simulated().population_effects("treated")


@pytest.mark.slow
@pytest.mark.parametrize("trial", [COUNTS, MEASURED], ids=str)
def test_the_table_and_its_pairs(trial):
    table = fitted(trial).population_effects("arm", at=LAST)
    assert list(table) == ["quantile", "visit", "contrast", "estimate", "se", "lower", "upper", "p_value"]
    assert table["contrast"].tolist() == ["0", "1", "1 - 0"] * 3
    assert table["p_value"].isna().tolist() == [True, True, False] * 3
    placebo, drug, difference = table["estimate"].to_numpy().reshape(3, 3).T
    assert_allclose(difference, drug - placebo)
    assert (np.abs(table["estimate"] - study.truth(trial)[:, :3].T.ravel()) < 3.5 * table["se"]).all()

    ratios = fitted(trial).population_effects("arm", at=LAST, compare="ratio").query("contrast == '1 / 0'")
    assert_allclose(ratios["estimate"], drug / placebo)
    assert_allclose(ratios["lower"] * ratios["upper"], ratios["estimate"] ** 2)

    band = fitted(trial).population_effects("arm", at=LAST, simultaneous=True)
    widening = (band["upper"] - band["lower"]) / (table["upper"] - table["lower"])
    assert widening.between(1.1, 1.3).all()  # Bonferroni's for three is about 1.25.


@pytest.mark.slow
def test_the_chance_above_a_quantile_is_what_is_left_of_its_level():
    quantiles = fitted(MEASURED).population_effects("arm", at=LAST).query("contrast == '1'")
    with pytest.warns(jaxqr.JaxqrWarning, match="Fewer than 5 of the rows with arm = 0"):  # It lies elsewhere.
        both_arms = fitted(MEASURED).population_effects("arm", at=LAST, above=quantiles["estimate"])
    chances = both_arms.query("contrast == '1'")
    assert_allclose(chances["estimate"], 1 - quantiles["quantile"], atol=1 / 140)  # One subject's share.


@pytest.mark.slow
def test_over_one_arm_that_arms_answers_are_its_raw_ones():
    table = Trial("count", "right model").table(0)
    fit = approximated(FORMULA, table)
    own = table.query("arm == 1 and visit == 3")["y"].to_numpy()
    ask = {"variable": "arm", "at": LAST, "over": {"arm": 1}}
    found = pd.concat([fit.population_effects(**ask), fit.population_effects(**ask, above=15)]).query("contrast == '1'")
    assert_allclose(found["estimate"], study.raw(COUNTS, own), atol=1e-4)
    share = np.mean(own > 15)
    assert found["se"].iloc[-1] == pytest.approx(np.sqrt(share * (1 - share) / len(own)), rel=0.01)


@pytest.mark.slow
def test_a_transformation_changes_only_the_scale_even_if_it_falls():
    table = MEASURED.table(0)
    plain = fitted(MEASURED).population_effects("arm", at=LAST).query("contrast == '1'")["estimate"]
    above = fitted(MEASURED).population_effects("arm", at=LAST, above=2.5)
    for left, sign in (("log(w)", 1), ("I(-log(w))", -1)):
        fit = approximated(
            FORMULA.replace("y ~", f"{left} ~"), table.assign(w=np.exp(sign * table["y"])), response="continuous"
        )
        found = fit.population_effects("arm", at=LAST, scale="response").query("contrast == '1'")["estimate"]
        assert_allclose(sign * np.log(found.to_numpy()[::sign]), plain, atol=1e-3)
        chances = fit.population_effects("arm", at=LAST, above=np.exp(sign * 2.5))
        assert_allclose(sign * chances["estimate"].iloc[-1], above["estimate"].iloc[-1], atol=1e-3)
        assert_allclose(chances["se"], above["se"], rtol=0.01)


@pytest.mark.slow
def test_neither_the_order_of_the_rows_nor_saving_changes_it(tmp_path):
    expected = fitted(COUNTS).population_effects("arm", at=LAST)
    shuffled = approximated(FORMULA, COUNTS.table(0).sample(frac=1, random_state=0))
    shuffled.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        jaxqr.load(tmp_path / "fit.nc").population_effects("arm", at=LAST), expected, rtol=1e-3
    )


@pytest.mark.slow
def test_a_weight_of_two_is_the_row_written_twice():
    table = MEASURED.table(0).query("visit == 3")
    twice = table["id"] % 3 == 0
    options = {"formula": "y ~ arm + base", "response": "continuous"}
    weighted = approximated(table=table.assign(w=1 + twice), weights="w", weight_type="frequency", **options)
    repeated = approximated(table=pd.concat([table, table[twice]], ignore_index=True), **options)
    found, expected = (each.population_effects("arm", above=2.5) for each in (weighted, repeated))
    assert_allclose(found[["estimate", "se", "lower"]], expected[["estimate", "se", "lower"]], atol=0.002)


@pytest.mark.slow
def test_nothing_passes_a_bound():
    table = COUNTS.table(0)
    fit = approximated(FORMULA, table.assign(y=table["y"].clip(upper=10)), bounds=(None, 10))
    arms = fit.population_effects("arm", at=LAST).query("contrast != '1 - 0'")
    assert arms["upper"].max() <= 11
    assert arms["estimate"].iloc[-2:].between(10, 11).all()
    with pytest.warns(
        JaxqrWarning, match="Fewer than 5 of the rows with arm = ., visit = 3 lie beyond the threshold 10"
    ):
        assert_allclose(fit.population_effects("arm", at=LAST, above=10)["estimate"], 0, atol=1e-9)


@pytest.mark.slow
def test_two_quantiles_on_a_floor_do_not_differ():
    table = MEASURED.table(0)
    fit = approximated(FORMULA, table.assign(y=table["y"].clip(lower=2)), response="continuous", bounds=(2, None))
    found = fit.population_effects("arm", at=LAST, quantiles=0.1)
    assert found[["estimate", "se"]].to_numpy().tolist() == [[2, 0], [2, 0], [0, 0]]
    assert found["p_value"].iloc[-1] == 1


@pytest.mark.slow
def test_a_visit_that_nobody_had_warns():
    with pytest.warns(
        JaxqrWarning, match="No fitted row has arm = ., visit = 2.5, so those estimates rest on the model"
    ):
        between = fitted(COUNTS).population_effects("arm", at={"visit": 2.5}, quantiles=0.5)
    around = fitted(COUNTS).population_effects("arm", at={"visit": [2, 3]}, quantiles=0.5)
    assert_allclose(between["estimate"], around.groupby("contrast", sort=False)["estimate"].mean(), atol=0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"variable": "base"}, "is continuous"),
        ({"at": {"arm": 1}}, "what is compared"),
        ({"above": 3, "quantiles": 0.5}, "Leave one of them out"),
        ({"above": "ten"}, "above must be one number"),
        ({"compare": "odds"}, "compare must be one of"),
        ({"quantiles": 90}, "write 0.9"),
        ({"simultaneous": "yes"}, "True or False"),
        ({"scale": "response"}, "scale must be one of"),
        ({"at": {"visit": "last"}}, "not a number"),
    ],
)
def test_what_cannot_be_answered_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        fitted(COUNTS).population_effects(**{"variable": "arm"} | arguments)


@pytest.mark.slow
def test_a_lagged_response_is_refused():
    with pytest.warns(JaxqrWarning, match="Dropped"):
        fit = approximated("y ~ arm + log1p(lag(y, id, visit))", COUNTS.table(0), cluster="id")
    with pytest.raises(InputError, match=r"lag\(y, id, visit\) would itself change with arm"):
        fit.population_effects("arm")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Fewer than 5")
@pytest.mark.parametrize(
    ("kind", "wrong_step"),
    [
        ("confounding", ("_of_anyone", lambda self, block: self.predictive.mixture(self.rows, 0 * block))),
        ("dropout", ("__init__", lambda self, *given: RIGHT_START(self, *given[:-1], 0.8 * given[-1]))),
    ],
    ids=["everyone is given one row's covariates", "those who left count too little"],
)
def test_the_z_scores_are_standard_unless_a_step_is_wrong(monkeypatch, kind, wrong_step):
    """Over 20 trials of nine correlated estimates, chance moves their mean square by about 0.17."""
    trial = Trial("count", kind)
    fits = [approximated(FORMULA, trial.table(seed), seed=seed) for seed in range(1000, 1020)]

    def mean_square():
        estimates, errors = np.array([each.population_effects("arm", at=LAST)[["estimate", "se"]] for each in fits]).T
        return np.mean(((estimates.T - study.truth(trial)[:, :3].T.ravel()) / errors.T) ** 2)

    assert abs(mean_square() - 1) < 0.5
    monkeypatch.setattr(JointArm, *wrong_step)
    assert abs(mean_square() - 1) > 0.5
