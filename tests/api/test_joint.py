"""What a joint fit answers, against the simulation's truth and against its other answers."""

import warnings
from dataclasses import fields, replace

import jax
import numpy as np
import pandas as pd
import pytest
from fits import simulated
from joint_fits import (
    DATA,
    FORMULA,
    LEVELS,
    OPTIONS,
    SIMULATION,
    assert_same_joint_answers,
    fit_joint,
    monte_carlo_scores,
    table_of,
    tilted,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxqr
from jaxqr import InputError, core, simulate
from jaxqr.models.joint import minimise
from jaxqr.models.joint.curves import solve_quantile
from jaxqr.models.joint.fitting.record import FirstStage
from jaxqr.models.joint.inference import estimation, regression

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning", "error::RuntimeWarning")

TERMS = ["Intercept", "x", "treated"]
NEW = pd.DataFrame({"subject": [1, 2, -1, -1, -2], "x": [-0.5, 0.5, 0, 0, 0], "treated": [1, 0, 0, 0, 0]})
STRANGERS = NEW.tail(3)


def test_the_summary_has_the_papers_columns_and_its_own_kinds():
    table = tilted().summary()
    assert list(table) == ["quantile", "kind", "term", "mean", "sd", "lower", "upper", "rhat", "ess"]
    assert table["quantile"].tolist() == np.repeat(LEVELS, 5).tolist()
    assert table["kind"].tolist() == 4 * ["fixed", "fixed", "fixed", "loading", "random"]
    assert table["term"].tolist() == 4 * [*TERMS, "loading", "sd(Intercept | subject)"]
    assert ((table["lower"] < table["mean"]) & (table["mean"] < table["upper"])).all()
    assert "120" in table.attrs["interval"] and "joint" in str(tilted()) and "sigma" not in str(tilted())
    narrower = tilted().summary(0.5)
    assert ((narrower["lower"] > table["lower"]) & (narrower["upper"] < table["upper"])).all()


@pytest.mark.parametrize("level", LEVELS)
def test_the_estimates_are_the_truth(level):
    table = table_of(tilted()).loc[level]
    truth = pd.Series({**SIMULATION.true_coefficients(level), "loading": 1, "sd(Intercept | subject)": 0.5})
    assert ((table["mean"] - truth).abs() / table["sd"])[truth.index].max() < 3.5
    # A difference of two means of 60 subjects, whose SD is 0.5 plus that of five rows' noise.
    assert 0.08 < table.loc["treated", "sd"] < 0.15


def test_ratios_and_contrasts_agree_with_the_summary():
    fit = tilted()
    table = table_of(tilted(), "fixed")
    assert_allclose(fit.ratios()[["ratio", "lower", "upper"]], np.exp(table[["mean", "lower", "upper"]]))
    slopes, treated = (table.xs(term, level="term") for term in ("x", "treated"))
    doubled = fit.contrast({"x": 2})[["estimate", "se", "lower", "upper"]]
    assert_allclose(doubled, 2 * slopes[["mean", "sd", "lower", "upper"]])
    total, difference = (fit.contrast({"x": 1, "treated": sign}) for sign in (1, -1))
    assert_allclose(difference["estimate"], slopes["mean"] - treated["mean"])
    assert_allclose(total["se"] ** 2 + difference["se"] ** 2, 2 * (slopes["sd"] ** 2 + treated["sd"] ** 2))


def test_comparing_levels_finds_the_tilt_and_no_other():
    compared = tilted().compare_quantiles(0.9, 0.1).set_index("term")
    truth = SIMULATION.true_coefficients(0.9) - SIMULATION.true_coefficients(0.1)
    assert ((compared["estimate"] - truth).abs() / compared["se"]).max() < 3.5
    assert compared.loc["x", "p_value"] < 1e-4
    # Close levels share most of their error.
    close = tilted().compare_quantiles(0.9, 0.8, {"treated": 1})
    assert close["se"].item() < table_of(tilted()).loc[(0.9, "treated"), "sd"]


def test_marginal_effects_are_the_true_quantiles_slopes():
    table = tilted().marginal_effects().set_index(["variable", "quantile"])
    for level in LEVELS:
        _, slope, treatment = SIMULATION.true_coefficients(level)
        excess = SIMULATION.true_quantiles(level) + 0.5 - level
        untreated = excess / np.exp(treatment * DATA["treated"])
        for variable, truth in {"x": slope * excess.mean(), "treated": np.expm1(treatment) * untreated.mean()}.items():
            row = table.loc[(variable, level)]
            assert abs(row["estimate"] - truth) < 3.5 * row["se"] < 5 * truth
    slopes = tilted().marginal_effects("x", at={"treated": [0, 1]}).query("quantile == 0.5")["estimate"]
    assert_allclose(slopes.iloc[1] / slopes.iloc[0], np.exp(table_of(tilted()).loc[(0.5, "treated"), "mean"]))


def test_influence_adds_up_to_the_standard_errors():
    table = tilted().influence()
    assert list(table) == ["quantile", "subject", "term", "change"]
    errors = table.groupby(["quantile", "term"])["change"].agg(np.linalg.norm)
    assert_allclose(errors / table_of(tilted(), "fixed")["sd"], 1, atol=0.1)


@pytest.mark.slow
def test_influence_is_what_dropping_subjects_does():
    changes = tilted().influence().query("quantile == 0.5 and term == 'treated'").set_index("subject")["change"]
    dropped = changes.nlargest(4)
    # A weight of next to nothing keeps the shapes.
    without = fit_joint(data=DATA.assign(w=np.where(DATA["subject"].isin(dropped.index), 1e-9, 1)), weights="w")
    moved = (table_of(without)["mean"] - table_of(tilted())["mean"]).loc[0.5, "treated"]
    assert moved == pytest.approx(dropped.sum(), rel=0.3)


def test_subject_effects_are_the_true_ones_times_the_loading():
    effects = tilted().subject_effects().pivot(index="subject", columns="quantile", values="mean")
    fixed = SIMULATION.true_coefficients(0.5)
    linear = np.log(SIMULATION.true_quantiles(0.5)) - fixed["Intercept"] - DATA[["x", "treated"]] @ fixed.iloc[1:]
    # Five rows of SD 0.5 allow a correlation of 0.91, or more since the rows of low spread say more.
    assert effects[0.5].corr(linear.groupby(DATA["subject"]).mean()) > 0.87
    loadings = table_of(tilted(), "loading")["mean"].to_numpy()
    assert_allclose(effects, np.outer(effects[0.5], loadings / loadings[1]))


def test_a_typical_subject_lies_on_the_curves():
    coefficients = table_of(tilted(), "fixed")["mean"].to_numpy().reshape(4, 3)
    linear = STRANGERS.assign(Intercept=1)[TERMS].to_numpy() @ coefficients.T
    assert_allclose(tilted().predict(STRANGERS, "linear"), linear)
    assert_array_equal(tilted().predict(STRANGERS), np.ceil(np.add(LEVELS, np.exp(linear)) - 1))


def test_new_counts_of_known_subjects_are_calibrated():
    """A subject's share of new counts under its predicted quantile is p on average, though it varies by subject."""
    predicted = tilted().predict()
    grid = (np.arange(400) + 0.5) / 400
    counts = np.column_stack([SIMULATION.true_quantiles(each) for each in grid])
    for level in LEVELS:
        below, at_or_below = (compare(counts, predicted[[level]].to_numpy()) for compare in (np.less, np.less_equal))
        error = np.sqrt(level * (1 - level) / len(DATA))
        assert below.mean() - 3 * error < level < at_or_below.mean() + 3 * error


def test_the_populations_quantiles_are_those_with_the_effects_integrated_out():
    table = tilted().predict_interval(STRANGERS.head(1), "linear", unseen="population", level=0.999)
    truth = 3 + np.hypot(0.5, 0.5) * stats.norm.ppf(LEVELS)
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()
    typical = tilted().predict(STRANGERS.head(1), "linear").iloc[0]
    assert table["estimate"].iloc[0] < typical[0.1] and table["estimate"].iloc[-1] > typical[0.9]


@pytest.mark.parametrize("unseen", ["typical", "population"])
def test_a_rows_answer_is_its_own_whatever_rows_come_with_it(unseen):
    fit = tilted()
    together = fit.predict(pd.concat([NEW, DATA.head(50)]), "jittered", unseen=unseen).head(5)
    assert_allclose(fit.predict(NEW[::-1], "jittered", unseen=unseen)[::-1], together)
    intervals = fit.predict_interval(NEW, "jittered", unseen=unseen)
    assert_allclose(intervals["estimate"], together.to_numpy().ravel())
    assert ((intervals["lower"] < intervals["estimate"]) & (intervals["estimate"] < intervals["upper"])).all()


def test_a_predicted_quantile_is_the_first_count_whose_probability_reaches_the_level():
    chances = tilted().cdf(range(400), NEW)
    assert chances.index.equals(NEW.index) and chances.columns.tolist() == list(range(400))
    assert (np.diff(chances, prepend=0, append=1) >= 0).all()
    firsts = np.column_stack([(chances < level).sum(axis=1) for level in LEVELS])
    assert_array_equal(tilted().predict(NEW, unseen="population"), firsts)


def test_the_probabilities_at_the_ends_and_between_counts():
    chances = tilted().cdf([-1, 20, 20.7, 10**15], NEW).to_numpy()
    assert_allclose(chances[:, [0, 3]], [[0, 1]] * 5, atol=1e-9)
    assert_array_equal(chances[:, 1], chances[:, 2])
    assert_array_equal(tilted().cdf(np.int64(20), NEW)[20], chances[:, 1])
    assert tilted().cdf(20).shape == (len(DATA), 1)
    typical, population = (tilted().cdf(60, NEW, unseen=each)[60] for each in ("typical", "population"))
    assert_allclose(typical[:2], population[:2], rtol=1e-6)  # The effects' draws are in single precision.
    assert (typical[2:] > population[2:]).all()


@pytest.mark.parametrize("counts", [[], "3", np.nan, [1, None], True, NEW, {3: 1}, pytest.param(10**400, id="huge")])
def test_counts_must_be_numbers(counts):
    with pytest.raises(InputError, match="counts must be"):
        tilted().cdf(counts, NEW)


def test_the_predictive_draws_follow_the_probabilities():
    draws = pd.concat([tilted().posterior_predictive(NEW, seed=seed) for seed in range(4)], axis=1)
    for count, chances in tilted().cdf([8, 15, 25, 50], NEW).items():
        # The probabilities themselves average 500 draws of a known subject's effects.
        errors = np.sqrt(chances * (1 - chances) * (1 / draws.shape[1] + 0.2 / 500)) + 1 / draws.shape[1]
        assert (((draws <= count).mean(axis=1) - chances).abs() < 4 * errors).all()


def test_a_new_subjects_rows_share_their_effects_in_a_draw():
    draws = tilted().posterior_predictive(STRANGERS)
    correlations = draws.T.corr("spearman").to_numpy()
    error = draws.shape[1] ** -0.5
    assert correlations[0, 1] == pytest.approx(0.5, abs=0.1 + 3 * error)  # The effects make half of the variance.
    assert abs(correlations[0, 2]) < 4 * error
    nameless = tilted().posterior_predictive(STRANGERS.drop(columns="subject"))
    assert abs(nameless.T.corr("spearman").iloc[0, 1]) < 4 * error
    pd.testing.assert_frame_equal(tilted().posterior_predictive(0.5, STRANGERS), draws)
    assert not tilted().posterior_predictive(STRANGERS, seed=1).equals(draws)


def test_calibration_counts_the_rows_under_the_predictions():
    table = tilted().calibration()
    predicted = tilted().predict()
    assert_allclose(table["at_or_below"], predicted.ge(DATA["y"], axis=0).mean())


def test_arviz_gets_the_draws():
    posterior = tilted().to_arviz().posterior
    assert dict(posterior["beta"].sizes) == {"chain": 4, "draw": 400, "quantile": 4, "term": 3}
    means = posterior["beta"].mean(["chain", "draw"]).transpose("quantile", "term")
    assert_allclose(means.values.ravel(), table_of(tilted(), "fixed")["mean"])
    one = tilted().to_arviz(0.8)
    assert_allclose(one.posterior["loading"].mean(), table_of(tilted()).loc[(0.8, "loading"), "mean"])
    assert_array_equal(one.observed_data["y"], DATA["y"])


def test_the_printout_explains_itself_and_gives_each_sd_once():
    printed = str(tilted())
    assert "Loading:" in printed and "Spread:" in printed
    assert printed.count("sd(Intercept | subject)") == tilted()._repr_html_().count("sd(Intercept | subject)") == 1


def test_posterior_intervals_are_near_the_robust_ones_where_the_model_is_right():
    posterior, robust = (tilted().summary(interval=each).query("kind == 'fixed'") for each in ("posterior", "robust"))
    assert_array_equal(posterior["mean"], robust["mean"])
    assert (posterior["sd"] / robust["sd"]).between(0.8, 1.5).all()
    effects = [tilted().marginal_effects(interval=each)["se"] for each in ("posterior", "robust")]
    assert (effects[0] / effects[1]).between(0.8, 1.5).all()


def test_the_log_likelihood_is_that_of_the_core_and_of_the_criteria():
    logs = tilted().to_arviz().log_likelihood["y"]
    criteria = tilted().criteria()
    assert logs.shape == (4, 400, len(DATA))
    totals = logs.sum("row").values
    # The criteria average 500 of the draws.
    assert_allclose(
        criteria["nll"] + criteria["effective_parameters"] / 2, -totals.mean(), atol=4 * totals.std() / 500**0.5
    )
    assert criteria["effective_parameters"].between(60, 160).all()  # Most of the 120 effects, and some parameters.
    assert_allclose(criteria["check_loss"], tilted().calibration()["check_loss"])

    state, model, panel, basis = tilted().to_core()
    assert_array_equal(tilted().to_core(0.5).state.coefficients, state.coefficients)
    with jax.enable_x64(True):
        density = jax.jit(core.joint_log_density)
        doubled = density(state, model, replace(panel, weights=2 * panel.weights)) - density(state, model, panel)
    assert doubled == pytest.approx(totals[-1, -1], abs=0.01)
    assert_allclose(basis @ state.coefficients, [3, 0.5, 0.3], atol=0.4)


def test_the_derivative_in_the_level_is_the_curves_slope():
    found = tilted().sensitivity().query("parameter == 'quantile' and term == 'Intercept'")
    assert_allclose(found["derivative"], simulate.SPREAD / stats.norm.pdf(stats.norm.ppf(LEVELS)), rtol=0.25)


@pytest.mark.slow
def test_a_sensitivity_is_the_change_between_refits():
    def means(**scales):
        fit = fit_joint(prior=jaxqr.NormalPrior(**{"coefficient_scale": 0.1, "sd_scale": 0.15} | scales), draws=1000)
        return fit, table_of(fit)["mean"]

    table = means()[0].sensitivity().set_index(["parameter", "quantile", "term"])
    for name, centre, term in (
        ("coefficient_scale", 0.1, "x"),
        ("coefficient_scale", 0.1, "treated"),
        ("sd_scale", 0.15, "sd(Intercept | subject)"),
    ):
        high, low = (means(**{name: centre * each})[1].loc[0.5, term] for each in (1.2, 0.8))
        # Each mean has a Monte Carlo error of up to 0.002, and a curve of this width is not quite straight.
        derivative = table.loc[(name, 0.5, term), "derivative"]
        assert derivative * 0.4 * centre == pytest.approx(high - low, rel=0.2, abs=0.004)
        assert high - low > 0.008


@pytest.mark.slow
def test_unset_the_fit_chooses_its_length_and_no_level_depends_on_the_others():
    alone, among = (jaxqr.fit(FORMULA, DATA, joint=True, quantiles=each) for each in (0.8, LEVELS))
    assert "4 replicates of" in str(alone)
    pd.testing.assert_frame_equal(table_of(alone), table_of(among).loc[[0.8]])
    given = jaxqr.fit(FORMULA, DATA, joint=True, replicates=4, warmup=500, draws="auto")
    assert "after 500 warm-up" in " ".join(str(given).split())


def test_a_saved_fit_answers_alike(tmp_path):
    tilted().save(tmp_path / "fit.nc")
    loaded = jaxqr.load(tmp_path / "fit.nc")
    assert_same_joint_answers(loaded, tilted())
    pd.testing.assert_frame_equal(loaded.cdf([5, 30], NEW), tilted().cdf([5, 30], NEW))
    pd.testing.assert_frame_equal(loaded.posterior_predictive(NEW), tilted().posterior_predictive(NEW))


def test_shuffling_the_rows_changes_nothing():
    shuffled = fit_joint(data=DATA.sample(frac=1, random_state=0))
    assert_allclose(shuffled._posterior.curves, tilted()._posterior.curves, atol=1e-9)
    pd.testing.assert_frame_equal(shuffled.summary(), tilted().summary(), rtol=1e-3)
    pd.testing.assert_frame_equal(shuffled.predict().sort_index(), tilted().predict())


@pytest.mark.slow
def test_an_exposure_is_an_offset_and_moves_only_the_intercept():
    data = DATA.assign(days=7.0)
    exposed = fit_joint(data=data, exposure="days")
    offset = fit_joint(FORMULA + " + offset(log(days))", data)
    pd.testing.assert_frame_equal(exposed.summary(), offset.summary())
    table = table_of(exposed, "fixed")
    plain = table_of(tilted(), "fixed")
    assert ((table["mean"] + np.tile([np.log(7), 0, 0], 4) - plain["mean"]).abs() / plain["sd"]).max() < 0.5
    week, fortnight = (exposed.predict(STRANGERS.assign(days=days), "linear") for days in (7, 14))
    assert_allclose(fortnight - week, np.log(2))


@pytest.mark.slow
def test_a_category_stands_in_for_the_intercept():
    fit = fit_joint("y ~ 0 + arm + x + (1 | subject)", DATA.assign(arm=DATA["treated"].map({0: "a", 1: "b"})))
    first, second, _ = fit.summary()["term"].head(3)
    for weights, term in (({first: 1}, "Intercept"), ({second: 1, first: -1}, "treated")):
        table = fit.contrast(weights)
        plain = tilted().contrast({term: 1})
        assert ((table["estimate"] - plain["estimate"]).abs() / plain["se"]).max() < 0.5
        assert_allclose(table["se"], plain["se"], rtol=0.15)


@pytest.mark.slow
def test_sampling_weights_have_no_scale():
    weights = np.random.default_rng(0).integers(1000, 3000, len(DATA))
    first, second = (
        fit_joint(data=DATA.assign(w=weights * scale), weights="w", weight_type="sampling") for scale in (1, 1e-7)
    )
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    assert_allclose(table_of(first, "fixed")["sd"], table_of(tilted(), "fixed")["sd"], rtol=0.4)


@pytest.mark.slow
def test_a_weight_of_two_is_the_row_written_twice():
    weighted = DATA.assign(w=1 + (DATA["x"] > 0.3))
    ways = [
        {"data": weighted, "weights": "w", "weight_type": "frequency"},
        {"data": weighted.loc[weighted.index.repeat(weighted["w"])]},
    ]
    fits = [fit_joint(**each, draws=2000) for each in ways]
    assert monte_carlo_scores(*fits).max() < 4
    # Between seeds the tails' slopes' standard errors vary by 2% to 4%, and the others by about 1%.
    ratios = np.log(np.divide(*(table_of(each, "fixed")["sd"] for each in fits))).abs()
    assert ratios.median() < 0.03
    assert ratios.max() < 0.15


@pytest.mark.slow
def test_many_tables_are_each_fitted_as_if_alone():
    first, twin, mirrored = jaxqr.fit_many(FORMULA, [DATA, DATA, DATA.assign(x=-DATA["x"])], **OPTIONS)
    assert (first.summary()["mean"] != twin.summary()["mean"]).all()
    assert max(monte_carlo_scores(each, tilted()).max() for each in (first, twin)) < 4
    slopes, flipped = (each.contrast({"x": 1}) for each in (first, mirrored))
    assert ((slopes["estimate"] + flipped["estimate"]).abs() / slopes["se"]).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("holdout", ["rows", "subjects"])
def test_the_log_score_is_near_that_of_the_true_model(holdout):
    table = jaxqr.cross_validate(FORMULA, DATA, folds=5, holdout=holdout, **OPTIONS)
    assert list(table) == ["quantile", "check_loss", "se", "below", "at_or_below", "log_score"]
    margin = 3 * np.sqrt(table["quantile"] * (1 - table["quantile"]) / len(DATA))
    assert ((table["below"] - margin < table["quantile"]) & (table["quantile"] < table["at_or_below"] + margin)).all()

    # The true normal density of log(y + 1/2), given the subject's other rows or given none.
    logs = np.log(DATA["y"] + 0.5)
    variance = (simulate.SPREAD + simulate.SPREAD_SLOPE * DATA["x"]) ** 2
    residuals = logs - 3 - DATA[["x", "treated"]] @ [simulate.SLOPE, simulate.TREATMENT]

    def of_others(values):
        """The sum over the rows of the same subject that the fit has seen."""
        if holdout == "subjects":
            return 0.0
        return values.groupby(DATA["subject"]).transform("sum") - values

    precision = 4 + of_others(1 / variance)
    best = stats.norm.logpdf(residuals, of_others(residuals / variance) / precision, (variance + 1 / precision) ** 0.5)
    # Estimating some 25 numbers from 480 rows costs about 0.03. A row that had leaked into its fit would gain 0.2.
    assert -0.08 < table["log_score"].iloc[0] - (best - logs).mean() < 0.03


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"smoothing": "interval"}, "smoothing belongs to the paper's model"),
        ({"smoothing": "fixed-jitter"}, "smoothing belongs to the paper's model"),
        ({"zeta": 0.1}, "zeta belongs to the paper's model"),
        ({"sampler": "paper"}, "sampler belongs to the paper's model"),
        ({"correction": "jackknife"}, "correction belongs to the paper's model"),
        ({"prior": "lasso"}, "lasso prior belongs to the paper's model"),
        ({"prior": "paper"}, "paper prior belongs to the paper's model"),
        ({"prior": jaxqr.NormalPrior(sigma_shape=3)}, "has no sigma"),
        ({"smoothing": "interval", "zeta": 0.1}, "belongs to the paper's model"),
        ({"joint": "yes"}, "True or False"),
        ({"formula": "y ~ 0 + x + (1 | subject)"}, "needs an intercept"),
    ],
)
def test_an_option_with_no_meaning_is_refused(option, message):
    with pytest.raises(InputError, match=message):
        fit_joint(**option)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fit: fit.to_core(0.25), "0.25 was not fitted"),
        (lambda fit: fit.compare_quantiles(0.5, 0.25), "0.25 was not fitted"),
        (lambda fit: fit.posterior_predictive(0.25), "0.25 was not fitted"),
        (lambda fit: fit.cdf(3, NEW, unseen="everyone"), "unseen must be one of"),
        (lambda fit: fit.predict(NEW, unseen="everyone"), "unseen must be one of"),
    ],
)
def test_a_question_with_no_meaning_is_refused(question, message):
    with pytest.raises(InputError, match=message):
        question(tilted())


def test_the_papers_model_points_to_the_joint_one_for_probabilities():
    with pytest.raises(InputError, match="joint=True"):
        simulated().cdf(3)
    with pytest.raises(InputError, match="name one"):
        simulated().posterior_predictive(NEW)


def test_no_rows_give_empty_tables_or_a_clear_error():
    for question in (tilted().predict, tilted().predict_interval, tilted().posterior_predictive):
        try:
            assert question(NEW.head(0)).empty
        except InputError as error:
            assert "no rows" in str(error)


@pytest.mark.slow
def test_a_sound_fit_has_no_notes_and_gives_no_warning():
    with warnings.catch_warnings(action="error"):
        fit = fit_joint(draws=2000)
        fit.summary()
    assert fit.notes == []


@pytest.mark.slow
def test_a_search_that_gives_up_says_so(monkeypatch):
    posterior = tilted()._posterior
    stage = FirstStage(**{each.name: getattr(posterior, each.name) for each in fields(FirstStage)})
    monkeypatch.setattr(minimise, "MOST_GRADIENTS", 1)
    monkeypatch.setattr("jaxqr.models.joint.curves.MOST_ROUNDS", 2)
    # A new function is traced anew, with those limits.
    monkeypatch.setattr(regression, "solve_quantile", lambda *given: solve_quantile(*given))
    with pytest.warns(jaxqr.JaxqrWarning, match=r"did not settle at .*0\.9"):
        jaxqr.Fit(estimation.estimate(stage)).coef()
