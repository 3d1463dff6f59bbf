"""Numbers too large for their type end in a clear error, or in a run that has room for them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, posterior_table, simulated, z_scores
from joint_fits import tilted

import jaxqr
from jaxqr import InputError, JaxqrWarning, SamplingError, plots
from jaxqr.api import sampling

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FAR = pd.DataFrame({"subject": [1, 1], "x": [0, 1e4], "treated": 0}, ["near", "far"])


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@pytest.mark.parametrize("model", [lambda: simulated(smoothing="interval"), tilted], ids=["paper", "joint"])
@pytest.mark.parametrize("subject", [1, -1])
def test_a_huge_prediction_is_refused_by_every_method(model, subject):
    fit = model()
    far = FAR.assign(subject=subject)
    for question in (fit.predict, fit.predict_interval, lambda rows: fit.posterior_predictive(0.5, rows)):
        with pytest.raises(InputError, match=r"Row far predicts a count above 10\^18"):
            question(far)
    with pytest.raises(InputError, match=r"above 10\^18"):
        fit.marginal_effects("treated", at={"x": 1e4})
    with pytest.raises(InputError, match=r"above 10\^18"):
        plots.fan(fit, "treated", at={"x": 1e4})


def test_a_joint_fit_never_passes_off_its_largest_count_as_a_linear_prediction():
    assert tilted().predict(FAR.assign(subject=-1), "linear").loc["far", 0.5] > 1000
    for rows, unseen in ((FAR, "typical"), (FAR.assign(subject=-1), "population")):
        with pytest.raises(InputError, match=r"Row far .* offset\.$"):
            tilted().predict(rows, "linear", unseen=unseen)
    assert tilted().cdf(10, FAR.assign(x=[0, -1e4])).loc["far", 10] == pytest.approx(1)


def test_criteria_refuse_a_draw_that_overflows():
    posterior = simulated()._posterior
    coefficients = posterior.coefficients.copy()
    coefficients[0, 0, 0, 0] = 800
    with pytest.raises(InputError, match=r"Some draws at quantile 0\.25 .* overflow"):
        jaxqr.Fit(replace(posterior, coefficients=coefficients)).criteria()


def test_a_ratio_that_overflows_names_its_term():
    fit = jaxqr.fit(FORMULA, DATA.assign(x=DATA["x"] / 1e4))
    with pytest.warns(JaxqrWarning, match="One unit of x .* smaller units"):
        table = fit.ratios()
    assert (np.isfinite(table["ratio"]) == (table["term"] != "x")).all()


def test_a_run_that_overflows_in_single_precision_is_repeated_in_double(monkeypatch, tmp_path):
    calls = []
    run = sampling.run

    def overflowing(panels, streams, model, settings, **options):
        calls.append((settings.dtype, panels[0].counts.dtype.name, options["checkpoint"]))
        if settings.dtype == "float32":
            return SimpleNamespace(overflowed=np.ones((1, 1, 1), int))
        return run(panels, streams, model, settings, **options)

    monkeypatch.setattr(sampling, "run", overflowing)
    with pytest.warns(JaxqrWarning, match='ran again with dtype="float64"'):
        fit = jaxqr.fit(FORMULA, DATA, dtype="float32", checkpoint=tmp_path / "run.npz")
    assert calls == [("float32", "float32", tmp_path / "run.npz"), ("float64", "float64", None)]
    assert "float64" in str(fit)
    assert z_scores(posterior_table(fit), posterior_table(simulated())).max() < 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@np.errstate(over="ignore")
def test_an_overflow_in_both_precisions_is_still_an_error():
    wild = DATA.assign(wild=1e45 * DATA["x"] ** 2)
    with pytest.warns(JaxqrWarning, match="ran again"), pytest.raises(SamplingError, match="log scale"):
        jaxqr.fit(FORMULA + " + offset(wild)", wild, dtype="float32", draws=20)


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_rows_that_weigh_almost_nothing_are_refused():
    with pytest.raises(InputError, match=r'weigh too little.*weight_type="sampling"'):
        jaxqr.fit(FORMULA, DATA.assign(w=1e-6), weights="w", prior="paper")
    with pytest.raises(InputError, match="weigh too little"):
        jaxqr.fit(FORMULA, DATA.assign(w=1e-6), weights="w", prior=jaxqr.NormalPrior(sigma_shape=0.01))
