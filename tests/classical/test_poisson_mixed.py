"""Compiling takes seconds, so most models here share one of a few shapes."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxqr.classical import optimize, poisson_mixed
from jaxqr.datasets import progabide
from jaxqr.errors import InputError, JaxqrWarning
from jaxqr.runner import compiling

HERE = Path(__file__).parent
LME4 = pd.read_csv(HERE / "lme4.csv")  # Made by experiments/lme4_reference.R with lme4 1.1-31.
PUBLISHED = pd.read_csv(HERE.parents[1] / "experiments/published/progabide_poisson.csv")

TRIAL = progabide().assign(last=lambda table: table.visit == 4)
BASE = "seizures ~ log(baseline/4) + treatment"
INTERCEPTS = f"{BASE} + last + (1 | subject)"


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("intercepts", INTERCEPTS, {}),
        ("offset", "seizures ~ log(age) + treatment + last + offset(log(baseline)) + (1 | subject)", {}),
        ("offset", "seizures ~ log(age) + treatment + last + (1 | subject)", {"exposure": "baseline"}),
        ("unbalanced", INTERCEPTS, {}),
        ("correlated", f"{BASE} + visit + (1 + visit | subject)", {"nodes": 1}),
        ("independent", f"{BASE} + visit + (1 + visit || subject)", {"nodes": 1}),
    ],
)
def test_agrees_with_lme4(case, formula, options):
    data = TRIAL[TRIAL.visit <= 1 + TRIAL.subject % 4] if case == "unbalanced" else TRIAL
    fit = poisson_mixed(formula, data.sample(frac=1, random_state=0), **options)
    expected = LME4[LME4.case == case]
    assert fit.converged
    assert fit.nll == pytest.approx(expected.estimate.iloc[0], abs=1e-5)
    assert_allclose(fit.summary().estimate, expected.estimate[1:], atol=1e-5)
    assert_allclose(fit.summary().se[:4], expected.se[1:5], rtol=1e-3)


@pytest.mark.parametrize(("model", "effects", "nll"), [(1, "1", 645.6), (2, "1 + I(visit == 4)", 639.8)])
def test_reproduces_the_published_models(model, effects, nll):
    formula = f"seizures ~ log(baseline/4)*treatment + log(age) + I(visit == 4) + ({effects} | subject)"
    fit = poisson_mixed(formula, TRIAL[TRIAL.subject != 49])
    published = PUBLISHED[PUBLISHED.model == model]
    assert fit.nll == pytest.approx(nll, abs=0.5)
    assert_allclose(
        (fit.summary().estimate[:6] - published.estimate.to_numpy()) / published.se.to_numpy(), 0, atol=0.15
    )


def test_without_random_effects_it_gives_weighted_means():
    fit = poisson_mixed("seizures ~ 0 + factor(treatment)", TRIAL, weights="visit")
    repeated = TRIAL.loc[TRIAL.index.repeat(TRIAL.visit)]
    arms = repeated.groupby("treatment").seizures
    estimate = np.log(arms.mean())
    se = arms.sum() ** -0.5
    expected = np.c_[estimate, se, *stats.norm.interval(0.9, estimate, se), estimate / se]
    assert_allclose(fit.summary(level=0.9)[["estimate", "se", "lower", "upper", "z"]], expected, rtol=1e-7)
    assert fit.nll == pytest.approx(-stats.poisson.logpmf(repeated.seizures, arms.transform("mean")).sum())


def test_a_weight_of_two_equals_doubled_counts_and_exposure():
    weighted = poisson_mixed(INTERCEPTS, TRIAL, weights="visit").summary()
    summed = poisson_mixed(INTERCEPTS, TRIAL.assign(seizures=TRIAL.seizures * TRIAL.visit), exposure="visit").summary()
    pd.testing.assert_frame_equal(weighted, summed, rtol=1e-6)


def test_units_do_not_matter():
    formula = f"{BASE} + visit + (1 + visit | subject)"
    plain = poisson_mixed(formula, TRIAL, nodes=1)
    scaled = poisson_mixed(formula, TRIAL.assign(visit=(2000 + TRIAL.visit) * 1e6), nodes=1)
    assert scaled.nll == pytest.approx(plain.nll, abs=1e-6)
    slopes = [
        fit.summary().set_index("term").loc[["visit", "sd(visit | subject)"], ["estimate", "se"]]
        for fit in (plain, scaled)
    ]
    assert_allclose(slopes[0], slopes[1] * 1e6, rtol=1e-6)


def test_huge_counts_give_the_normal_theory_of_their_logs():
    effects = np.random.default_rng(0).normal(14, 0.5, 59)
    fit = poisson_mixed(INTERCEPTS, TRIAL.assign(seizures=np.exp(effects[TRIAL.subject - 1]).round()))
    subjects = TRIAL[TRIAL.visit == 1].sort_values("subject")
    columns = np.c_[np.ones(59), np.log(subjects.baseline / 4), subjects.treatment]
    coefficients, (squares,), *_ = np.linalg.lstsq(columns, effects)
    sd = np.sqrt(squares / 59)
    assert_allclose(fit.summary().estimate, [*coefficients, 0, sd], atol=1e-5)
    assert fit.summary().se.iloc[-1] == pytest.approx(sd / np.sqrt(2 * 59), rel=1e-4)


def test_a_correlation_has_the_normal_theory_standard_error_at_huge_counts():
    start, slope = np.random.default_rng(0).multivariate_normal([0, 0], [[0.2, 0.03], [0.03, 0.01]], 59).T
    logs = 15 + start[TRIAL.subject - 1] + slope[TRIAL.subject - 1] * TRIAL.visit
    data = TRIAL.assign(seizures=np.exp(logs).round())
    fit = poisson_mixed("seizures ~ poly(visit, 3) + (1 + visit | subject)", data, nodes=1)
    correlation = np.corrcoef(start, slope)[0, 1]
    assert_allclose(
        fit.summary().iloc[-1][["estimate", "se"]].tolist(), [correlation, (1 - correlation**2) / 59**0.5], atol=1e-4
    )


def test_a_variance_of_zero_is_found_and_noted():
    fit = poisson_mixed(INTERCEPTS, TRIAL.assign(seizures=3))
    assert fit.converged
    assert_allclose(fit.summary().estimate, [np.log(3), 0, 0, 0, 0], atol=1e-7)
    assert "singular at sd(Intercept | subject)" in repr(fit)


def test_an_arm_of_zeros_warns():
    with pytest.warns(JaxqrWarning, match="no finite estimate of treatment,"):
        assert not poisson_mixed(INTERCEPTS, TRIAL.assign(seizures=TRIAL.seizures * (1 - TRIAL.treatment))).converged


def test_stopping_short_warns(monkeypatch):
    monkeypatch.setattr(optimize, "_STEPS", 1)
    with pytest.warns(JaxqrWarning, match="did not converge"):
        assert "did not converge" in repr(poisson_mixed(INTERCEPTS, TRIAL))


def test_a_second_fit_neither_compiles_nor_changes_jax(monkeypatch):
    precision = jax.config.jax_enable_x64
    poisson_mixed(INTERCEPTS, TRIAL)
    monkeypatch.delattr(compiling, "jitted")
    poisson_mixed(f"{BASE} + age + (1 | subject)", TRIAL[::-1])
    assert jax.config.jax_enable_x64 == precision


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: poisson_mixed(f"{INTERCEPTS} + (1 | visit)", TRIAL), "one grouping factor"),
        (lambda: poisson_mixed(INTERCEPTS, TRIAL, nodes=0), "nodes must be"),
        (lambda: poisson_mixed(f"{BASE} + (factor(visit) | subject)", TRIAL, nodes=25), "fewer nodes"),
        (lambda: poisson_mixed(f"{INTERCEPTS} + offset(age * 1e4)", TRIAL), "log scale"),
        (lambda: poisson_mixed(INTERCEPTS, TRIAL).summary(level=95), "between 0 and 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
