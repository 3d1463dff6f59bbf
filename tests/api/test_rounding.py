"""A rounded measurement under a transformation, in both models."""

from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxqr
from experiments.studies.measurements.designs import DESIGNS
from jaxqr import core
from jaxqr.design import build_design

COVARIATES = DESIGNS["heteroskedastic"].table(0).drop(columns="y")
QUANTILES = (0.1, 0.5, 0.9)
SLOPE = 0.3
SUBJECT_SD = 0.3
ROW_SD = 0.4
FORMULA = "log(y) ~ x + treated + (1 | subject)"
OPTIONS = {"response": "continuous", "quantiles": QUANTILES, "replicates": 4, "draws": 500, "warmup": 200}
NEW = pd.DataFrame({"subject": -1, "x": [-1.0, 0.0, 1.0], "treated": 0})
pytestmark = pytest.mark.slow


def table(intercept=0.5):
    """A table whose measurements are rounded to whole units. About two in five of them are 1."""
    random = np.random.default_rng(0)
    subjects = pd.factorize(COVARIATES["subject"])[0]
    x, effects, errors = random.normal(size=(3, len(COVARIATES)))
    logs = intercept + SLOPE * x + SUBJECT_SD * effects[subjects] + ROW_SD * errors
    return COVARIATES.assign(x=x, y=np.exp(logs).round().clip(1))


@cache
def fitted(joint):
    return jaxqr.fit(FORMULA, table(), joint=joint, **OPTIONS)


def slope_errors(fit):
    """The slope's error at each quantile, in its standard errors."""
    slopes = fit.summary().query("term == 'x'")
    return ((slopes["mean"] - SLOPE) / slopes["sd"]).to_numpy()


def test_the_joint_model_finds_the_slope_and_the_chance_of_each_recorded_value():
    fit = fitted(True)
    data = table()
    assert (np.abs(slope_errors(fit)) < 3).all()
    assert not any("floor" in note for note in fit.notes)
    printed = " ".join(str(fit).split())
    assert f"y taken as rounded to 1; 1 stands for that or less, in {np.sum(data['y'] == 1)}" in printed
    found = fit.cdf([0.9, 1, 1.4, 2, 2.9], scale="response")
    assert_array_equal(found[[0.9, 1.4, 2.9]], found[[1, 1, 2]] * [0, 1, 1])
    # Given the subjects' effects, the rows' indicators are independent.
    for value in (1, 2):
        error = np.sqrt(np.sum(found[value] * (1 - found[value])))
        assert abs(found[value].sum() - np.sum(data["y"] <= value)) < 3 * error
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.01


def test_the_joint_models_draws_follow_its_probabilities():
    fit = fitted(True)
    drawn = fit.posterior_predictive(NEW, scale="response").to_numpy()
    chances = fit.cdf([1, 2, 3], NEW, scale="response").to_numpy()
    shares = np.mean(drawn[..., None] <= [1, 2, 3], axis=1)
    assert (np.abs(shares - chances) < 4 * np.sqrt(chances * (1 - chances) / drawn.shape[1])).all()


def test_a_given_row_counts_for_its_cell():
    fit = fitted(True)

    def medians(y):
        return fit.predict(NEW, "linear", given=NEW.assign(y=y))[0.5]

    assert_allclose(medians(0.2), medians(1), atol=1e-6)  # Both are 1 or less.
    assert (medians(1) < medians(2)).all()


def test_the_joint_core_imputes_the_open_cells_as_the_fit_does():
    fit = fitted(True)
    _, model, panel, basis = fit.to_core()
    sample = jax.jit(partial(core.joint_estimate, replicates=1, draws=400, warmup=200))
    draws, settled = jax.device_get(sample(jax.random.key(0), model, panel))
    first = jax.eval_shape(core.joint_start, jax.random.key(0), model, panel)
    assert jax.eval_shape(core.joint_step, jax.random.key(1), first, model, panel).curves.shape == first.curves.shape
    assert settled.all()
    slopes = fit.summary().query("term == 'x'")
    found = draws.coefficients.mean(axis=(0, 1)) @ basis[1]
    # Both average over some hundreds of draws, which leaves a Monte Carlo error of about a tenth of an SD.
    assert (np.abs(found - slopes["mean"]) < 0.4 * slopes["sd"]).all()


def test_other_responses_do_not_inherit_the_old_ones_cells():
    panel = fitted(False).to_core(0.5).panel
    swapped = panel.with_counts(np.zeros(panel.rows.max() + 1))
    assert swapped.censoring is None
    assert panel.resolution.min() < swapped.resolution.item() < panel.resolution.max()


def test_the_papers_core_takes_a_width_for_each_row():
    state, model, panel, basis = fitted(False).to_core(0.5)
    assert np.isfinite(jax.jit(core.log_density)(state, model, panel, 0.5))
    sample = partial(core.sample, quantiles=QUANTILES, replicates=2, draws=5, warmup=5)
    states = jax.eval_shape(sample, jax.random.key(0), model, panel)
    assert states.coefficients.shape == (2, len(QUANTILES), 5, len(basis))


def test_the_papers_model_names_the_quantiles_that_lie_in_an_open_cell():
    fit = fitted(False)
    assert abs(slope_errors(fit)[2]) < 3
    (note,) = (each for each in fit.notes if "recorded as 1" in each)
    assert "0.1" in note and "0.9" not in note and "joint=True" in note


def test_the_papers_likelihood_is_the_average_over_each_rows_cell():
    fit = fitted(False)
    y = table()["y"].to_numpy()
    posterior = fit._posterior
    linear = fit.predict(scale="linear")[0.5].to_numpy()
    top = np.log(y + 0.5)
    latent = np.linspace(np.where(y == 1, -top, np.log(y - 0.5)), top, 4001)
    sigma = posterior.scale[1].mean()
    expected = np.sum(np.log(4 * sigma) + np.abs(latent - linear).mean(axis=0) / (2 * sigma))
    assert fit.criteria().set_index("quantile").loc[0.5, "nll"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("joint", [False, True])
def test_draws_are_whole_and_a_saved_fit_gives_the_same(joint, tmp_path):
    fit = fitted(joint)
    drawn = fit.posterior_predictive(0.5, NEW, scale="response")
    assert_array_equal(drawn, drawn.round())
    assert drawn.min(axis=None) == fit.predict(NEW, "response").min(axis=None) == 1
    fit.save(tmp_path / "fit.nc")
    again = jaxqr.load(tmp_path / "fit.nc")
    assert str(again) == str(fit)
    assert_array_equal(again.posterior_predictive(0.5, NEW, scale="response"), drawn)


def test_a_reciprocal_that_no_value_has_is_its_own_top():
    design = build_design("I(1 / y) ~ 1", pd.DataFrame({"y": np.arange(40) % 5 + 3}), response="continuous")
    assert_allclose(design.grid.tops(np.array([-1, 1 / 4])), [-1, 1 / 3.5])
