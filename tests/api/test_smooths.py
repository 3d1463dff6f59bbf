"""Smooths in both models, as a user meets them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxqr
from experiments.studies.smooths.designs import CURVES, FORMULA, curved
from experiments.sweep.models import Drawn
from experiments.sweep.questions import examine
from jaxqr import InputError, JaxqrWarning, plots
from jaxqr.cli import main
from jaxqr.models.joint.fitting import shaping
from jaxqr.posterior.smooths import smooth_draws

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
MODELS = [False, pytest.param(True, marks=pytest.mark.slow)]


@cache
def fitted(curve, joint=False, formula=FORMULA):
    draws = 1000 if joint else 1500  # The slowest parameter gets one effective draw in about ten, and needs 100.
    options = {"quantiles": (0.1, 0.5, 0.9), "replicates": 2, "draws": draws, "warmup": 200, "joint": joint}
    return jaxqr.fit(formula, curved(curve, "normal", 0), **options)


def degrees(fit):
    return fit.summary().query("kind == 'smooth' and quantile == 0.5")["mean"].to_numpy()


def misses(fit, curve):
    """Each quantile's root mean square error, in its standard errors."""
    table = fit.smooths()
    errors = (table["estimate"] - CURVES[curve](table["x"]) + CURVES[curve](fit.data["x"]).mean()) / table["se"]
    return np.sqrt((errors**2).groupby(table["quantile"]).mean())


@pytest.mark.parametrize("joint", MODELS)
def test_one_formula_finds_a_line_and_a_bump(joint):
    line = fitted("line", joint)
    bump = fitted("bump", joint)
    # mgcv's REML gives these tables 1.0 and 12.0, and posterior SDs are about one.
    assert_allclose([*degrees(line), *degrees(bump)], [1, 12], atol=2)
    # A mean of a dozen squared normals is under 1.7^2, 999 times in 1,000. The wrong truth shows that this can fail.
    assert misses(bump, "bump").max() < 1.7 < misses(bump, "wave").min()
    assert not any("bend faster" in note or "converged" in note for note in line.notes + bump.notes)


@pytest.mark.parametrize("joint", MODELS)
def test_a_smooth_has_one_row_and_one_test(joint):
    fit = fitted("bump", joint)
    for table in (fit.summary(), fit.summary(interval="posterior"), fit.summary(simultaneous=True), fit.sensitivity()):
        assert {each for each in table["term"] if each.startswith("s(")} == {"s(x)"}
    for table in (fit.influence(), fit.ratios(), fit.compare_quantiles(0.9, 0.1)):
        assert set(table["term"]) == {"Intercept"}
    assert "s(x)[" not in str(fit) and "s(x) has up to 19" in str(fit)
    assert fit.anova().set_index("hypothesis").loc["zero", "p_value"] < 1e-10
    assert fitted("flat", joint).anova()["p_value"].min() > 0.001
    assert_allclose(fit.to_arviz(0.5, pointwise=False).posterior["edf"].mean(), degrees(fit))


@pytest.mark.parametrize("joint", MODELS)
def test_predictions_and_slopes_follow_the_curve(joint):
    fit = fitted("bump", joint)
    curve = fit.smooths(points=2001).query("quantile == 0.5")
    intercept = fit.summary().query("quantile == 0.5 and term == 'Intercept'")["mean"].item()
    assert_allclose(fit.predict(curve[["x"]], "linear")[0.5], intercept + curve["estimate"])
    x = curve["x"].to_numpy()
    values = curve["estimate"].to_numpy()
    slopes = fit.marginal_effects("x", at={"x": list(x[[500, 700]])}).query("quantile == 0.5")["estimate"].to_numpy()
    expected = (np.exp(values) * np.gradient(values, x))[[500, 700]]
    assert slopes[0] > 0 > slopes[1]
    assert_allclose(slopes[0] / slopes[1], expected[0] / expected[1], rtol=1e-3)


def test_beyond_the_data_there_is_a_warning_and_within_them_none():
    fit = fitted("bump")
    for ask in (fit.predict, fit.predict_interval, lambda new: fit.marginal_effects(at=new)):
        with pytest.warns(JaxqrWarning, match="goes on as a straight line"):
            ask({"x": [1.5]})
    with warnings.catch_warnings(action="error", category=JaxqrWarning):
        warnings.filterwarnings("ignore", "The chains have not converged")  # It is a short run.
        fit.predict(fit.data)
        fit.marginal_effects()


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_a_note_says_when_the_basis_is_too_narrow_and_its_advice_mends_that(joint):
    narrow = fitted("bump", joint, "y ~ s(x, k = 5) + (1 | id)")
    assert any("Fit again with k = 20." in note for note in narrow.notes)
    assert misses(fitted("bump", joint), "bump").max() < misses(narrow, "bump").min()


def test_the_degrees_of_freedom_are_those_of_a_gaussian_model():
    random = np.random.default_rng(0)
    posterior = fitted("bump")._posterior
    design = posterior.design
    sds = np.exp(random.normal(0, 0.3, (1, 2, 1000, 1)))
    information = 5 * np.sum((design.fixed @ posterior.basis.fixed) ** 2, axis=0)
    variances = 1 / (information + sds**-2)
    draws = random.normal(variances * random.normal(0, 30, 20), np.sqrt(variances))
    # 2,000 draws of ten columns give log h to about 0.01, and the degrees go as its fourth root.
    found = smooth_draws(design, posterior.basis, draws, sds).degrees(design)
    assert_allclose(found[..., 0], np.sum((information * variances)[..., 2:], axis=-1), rtol=0.015)


def test_the_plots_draw_the_tables():
    fit = fitted("bump")
    (panel,) = plots.smooth(fit).axes
    table = fit.smooths(points=200)
    for line, (_, rows) in zip(panel.lines, table.groupby("quantile"), strict=False):
        assert_allclose(line.get_xydata(), rows[["x", "estimate"]])
    *centiles, own = plots.fan(fit, "x", subject=7).axes[0].lines
    assert_allclose(own.get_xydata(), fit.data.query("id == 7").sort_values("x")[["x", "y"]])
    expected = fit.predict({"x": centiles[0].get_xdata()}, unseen="population").to_numpy().T
    assert_allclose([each.get_ydata() for each in centiles], expected)
    assert (np.diff(expected, axis=0) >= 0).all()
    with pytest.raises(InputError, match="one fitted level of id, such as 0, not 'Ann'"):
        plots.fan(fit, "x", subject="Ann")
    with pytest.raises(InputError, match=r"Did you mean 's\(x\)'"):
        plots.smooth(fit, "s(z)")


def test_a_saved_fit_answers_alike_from_the_command_line(tmp_path):
    fit = fitted("bump")
    path = tmp_path / "fit.nc"
    fit.save(path)
    assert str(jaxqr.load(path)) == str(fit)
    result = CliRunner().invoke(main, ["summary", str(path), "--smooths", "--format", "csv"])
    (tmp_path / "curves.csv").write_text(result.stdout)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "curves.csv"), fit.smooths())


def test_the_poisson_comparison_refuses_a_smooth():
    with pytest.raises(InputError, match="no penalised smooths"):
        jaxqr.poisson_mixed(FORMULA, curved("line", "normal", 0))


@pytest.mark.slow
def test_a_tail_with_few_rows_leans_on_the_median():
    """About three rows lie beyond each of these quantiles. The bump's own root mean square is 0.23."""
    options = {"quantiles": (0.005, 0.995), "replicates": 2, "draws": 500, "warmup": 200, "joint": True}
    table = jaxqr.fit(FORMULA, curved("bump", "normal", 0), **options).smooths()
    assert (table["estimate"] - CURVES["bump"](table["x"])).groupby(table["quantile"]).std().max() < 0.23 * 2 / 3


@pytest.mark.slow
def test_a_tail_with_many_rows_can_have_a_curve_of_its_own(monkeypatch):
    """The first stage is kept from following a wave in the spread, so a tail has only its own rows to show it."""
    monkeypatch.setattr(shaping, "SHAPING_WIGGLES", 0)
    random = np.random.default_rng(0)
    x = random.uniform(size=2000)
    table = {"x": x, "y": random.normal(0, 1 + 0.4 * np.cos(4 * np.pi * x))}
    options = {"response": "continuous", "joint": True, "replicates": 1, "draws": 250, "warmup": 150}
    curve = jaxqr.fit("y ~ s(x)", table, quantiles=0.9, **options).predict({"x": [0.25, 0.5, 0.75]})[0.9]
    assert curve @ [-0.5, 1, -0.5] > 1.03 / 2, "from trough to crest, the true quantile rises by 1.03"


def seasons():
    random = np.random.default_rng(1)
    subject = np.repeat(np.arange(40), 24)
    t = np.tile(np.arange(24), 40)
    table = pd.DataFrame(
        {"id": subject, "site": subject // 2, "t": t, "month": t % 12 + 1, "g": np.array(["a", "b"])[subject % 2]}
    )
    table = table.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * t, "D"), w=random.uniform(0.5, 2, 40)[subject]
    )
    season = 0.5 * np.sin(np.pi * table["month"] / 6)
    trend = (subject % 2) * np.sqrt(t) / 5
    z = 2 + season + trend + random.normal(0, 0.4, 40)[subject]
    return table.assign(y=random.poisson(np.exp(z)), z=(z + random.normal(0, 0.3, len(z))).clip(None, 3.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (
            'y ~ 0 + s(day, by = g) + g + s(month, bs = "cc") + (1 + t | id)',
            {"joint": True, "weights": "w", "weight_type": "sampling"},
        ),
        (
            'z ~ s(month, bs = "cc") + (1 | id) + (1 | t)',
            {"joint": True, "response": "continuous", "bounds": (None, 3.5)},
        ),
        ("y ~ g + s(t) + s(t, by = ordered(g)) + (1 | site/id)", {"prior": "lasso", "correction": "jackknife"}),
        (
            "z ~ s(t, k = 6) + s(w)",
            {"response": "continuous", "prior": "paper", "sampler": "paper", "cluster": "g", "dtype": "float32"},
        ),
    ],
)
def test_smooths_work_beside_the_other_features(formula, options, tmp_path):
    options = {"quantiles": (0.25, 0.75), "replicates": 2, "draws": 150, "warmup": 100} | options
    assert examine(Drawn(formula, seasons(), options), tmp_path) == (None, {})
