"""Influence, sensitivity, criteria, notes and the export to ArviZ."""

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, draws, progabide, simulated
from scipy import stats

import jaxqr
from experiments.studies.separate.derivatives import SCALES, SIGMA, compare_with_refits
from jaxqr import core, simulate
from jaxqr.models.separate.inference.states import states


@pytest.mark.slow
def test_influence_foretells_the_refits():
    subjects = range(1, 21)
    tables = [DATA[DATA["subject"] != each] for each in subjects]
    refits = jaxqr.fit_many(FORMULA, tables, replicates=2, draws=4000)
    real = (
        np.stack([draws(each).mean(axis=(1, 2)) for each in refits], axis=1)
        - draws(simulated()).mean(axis=(1, 2))[:, None]
    )
    foretold = simulated().influence().query("subject <= 20")["change"].to_numpy().reshape(real.shape)
    for term in range(3):
        line = stats.linregress(foretold[..., term].ravel(), real[..., term].ravel())
        assert line.rvalue > 0.9
        assert 0.8 < line.slope < 1.25


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"smoothing": "interval"}, {"zeta": 1e-5}], ids=["interval", "jitter"])
def test_sensitivities_agree_with_finite_differences(options):
    options = {"quantiles": (0.25, 0.5, 0.75), "draws": 2000, **options}
    prior = jaxqr.NormalPrior(coefficient_scale=0.1, **SCALES, **SIGMA)
    table = compare_with_refits(FORMULA, simulate.overdispersed().data, {"prior": prior, **options})
    table = table.query("parameter != 'correlation_shape'")
    assert (table.eval("abs(derivative - refits) / error") < 4.5).all()
    tripled = table.eval("abs(3 * derivative - refits) / error")
    assert (tripled.groupby(table["parameter"]).max() > 4.5).all(), "the test could see a wrong derivative in each"


def test_the_criteria_follow_their_definitions():
    fit = simulated(smoothing="interval")
    row = fit.criteria().iloc[1]
    linear = fit.predict(scale="linear")[0.5]
    assert row["poisson_nll"] == pytest.approx(-stats.poisson.logpmf(DATA["y"], np.exp(linear)).sum())
    latent = stats.laplace(linear, 2 * fit._posterior.scale[1].mean())
    chance = latent.cdf(np.log(DATA["y"] + 0.5)) - latent.cdf(np.log(DATA["y"] - 0.5))
    assert row["nll"] == pytest.approx(-np.log(chance).sum())
    deviance = -2 * fit.to_arviz(0.5).log_likelihood["y"].sum("row").mean().item()
    assert row["dic"] == pytest.approx(2 * deviance - 2 * row["nll"])


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_the_draws_and_the_pointwise_likelihood():
    fit = simulated(smoothing="interval")
    beta = fit.to_arviz().posterior["beta"]
    assert beta.dims == ("chain", "draw", "quantile", "term")
    np.testing.assert_array_equal(beta.sel(quantile=0.25, term="treated"), draws(fit)[0, :, :, 2])
    loo = arviz.loo(fit.to_arviz(0.5))
    elpd = loo["elpd_loo"] if isinstance(loo, pd.Series) else loo.elpd
    assert -2 * elpd == pytest.approx(fit.criteria()["dic"][1], rel=0.02)


def test_the_log_density_of_a_fit_is_flat_on_average_over_its_draws():
    with pytest.raises(jaxqr.InputError, match="a density of its own"):
        simulated(smoothing="interval").to_core()
    state, model, panel, basis = simulated(smoothing="interval").to_core(0.5)
    np.testing.assert_allclose(basis @ state.coefficients, draws(simulated(smoothing="interval"))[1, 0, -1])
    every = jax.tree.map(np.concatenate, states(simulated(smoothing="interval")._posterior, 1, with_effects=True))
    with jax.enable_x64(True):
        gradient = jax.jit(jax.vmap(jax.grad(lambda each: core.log_density(each, model, panel, 0.5))))(every)
    slopes = np.column_stack([gradient.coefficients, gradient.scale])[::10]
    assert stats.ttest_1samp(slopes, 0).pvalue.min() > 1e-4


def test_printing_shows_the_model_its_priors_and_which_interval():
    text = str(progabide())
    for part in ("236 rows, 59 levels of subject", "HalfNormal(2.5)", "robust, clustered on subject", "log(age)"):
        assert part in text
