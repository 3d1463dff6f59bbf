"""Columns of zeros pad the terms, so that another formula runs the same programs. They must change no answer."""

import jax
import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, draws, posterior_table, z_scores

import jaxqr
from jaxqr.models.joint import fitter as joint_fitter
from jaxqr.models.separate import fitter as separate_fitter
from jaxqr.runner import compiling

RANDOM = np.random.default_rng(0)
TABLE = DATA.assign(
    z=RANDOM.normal(size=len(DATA)),
    arm=DATA["subject"] % 2,
    site=RANDOM.integers(14, size=len(DATA)),
    ward=RANDOM.integers(9, size=len(DATA)),
).astype({"site": "category", "ward": "category"})
SHORT = {"draws": 20, "warmup": 10}


@pytest.fixture
def asked(monkeypatch):
    """The names of the programs that are asked for, with whether each had been before."""
    found = []
    slot = compiling._slot
    seen = set()

    def noted(key):
        found.append((key[0].__name__, key in seen))
        seen.add(key)
        return slot(key)

    noted.cache_clear = slot.cache_clear
    monkeypatch.setattr(compiling, "_slot", noted)
    return found


@pytest.mark.parametrize("joint", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("first", "others"),
    [
        ("x", ["1", "x + arm", "z * arm + ns(x, 3)"]),
        pytest.param("x + site + ward", ["site + ward", "z + site + arm + ward + x"], marks=pytest.mark.slow),
    ],
)
def test_adding_or_dropping_terms_needs_no_new_program(asked, joint, first, others):
    str(jaxqr.fit(f"y ~ {first} + (1 | subject)", TABLE, joint=joint, **SHORT))
    asked.clear()
    for terms in others:
        str(jaxqr.fit(f"y ~ {terms} + (1 | subject)", TABLE, joint=joint, **SHORT))
    assert ("advance", True) in asked
    assert [name for name, was_seen in asked if not was_seen] == []


@pytest.mark.slow
def test_other_levels_of_a_joint_fit_need_no_new_program(asked):
    str(jaxqr.fit(FORMULA, DATA, joint=True, **SHORT))
    asked.clear()
    str(jaxqr.fit(FORMULA, DATA, joint=True, quantiles=np.arange(1, 8) / 8, **SHORT))
    assert {was_seen for _, was_seen in asked} == {True}


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x + (1 | subject)", "y ~ x"])
def test_what_follows_a_joint_sampler_compiles_beside_it(asked, monkeypatch, formula):
    monkeypatch.setattr(compiling.Program, "is_ready", False)
    estimate = joint_fitter.estimate

    def estimate_with_a_fresh_list(stage):
        asked.clear()
        return estimate(stage)

    monkeypatch.setattr(joint_fitter, "estimate", estimate_with_a_fresh_list)
    str(jaxqr.fit(formula, DATA, joint=True, **SHORT))
    assert {was_seen for _, was_seen in asked} == {True}


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + arm", {}),
        pytest.param("x + arm", {"prior": "lasso"}, marks=pytest.mark.slow),
        pytest.param("x + site + arm", {"prior": "paper", "sampler": "paper"}, marks=pytest.mark.slow),
        pytest.param("x + arm", {"prior": jaxqr.NormalPrior(intercept_scale=1e200)}, marks=pytest.mark.slow),
    ],
)
def test_the_papers_model_has_the_same_draws_without_them(monkeypatch, terms, options):
    formula = f"y ~ {terms} + (1 | subject)"
    padded = jaxqr.fit(formula, TABLE, **SHORT, **options)
    monkeypatch.setattr(separate_fitter, "SHORT_RUN", 0)
    exact = jaxqr.fit(formula, TABLE, **SHORT, **options)
    np.testing.assert_allclose(draws(padded), draws(exact), atol=1e-5)
    assert (draws(padded) != draws(exact)).any(), "the two take different sums"


@pytest.mark.slow
def test_the_joint_model_has_the_same_posterior_without_them(monkeypatch):
    """One category only moves the location, and the other shapes the law too. Both have an effect."""
    effect = np.exp(0.1 * TABLE["site"].cat.codes - 0.1 * TABLE["ward"].cat.codes)
    table = TABLE.assign(y=np.round(TABLE["y"] * effect))
    formula = "y ~ x + ward + site + (1 | subject)"
    padded = jaxqr.fit(formula, table, joint=True, draws=1000, replicates=4)
    monkeypatch.setattr(joint_fitter, "FEW_ROWS", 0)
    exact = jaxqr.fit(formula, table, joint=True, draws=1000, replicates=4)
    assert z_scores(posterior_table(padded), posterior_table(exact)).max() < 4.5

    def slopes(fit):
        values = fit._posterior.shape.linear.reshape(4, 20, 50, -1).mean(axis=2).reshape(80, -1)
        return pd.DataFrame({"mean": values.mean(axis=0), "sd": values.std(axis=0), "ess": 80})

    assert z_scores(slopes(padded), slopes(exact)).max() < 4.5
    means = padded.summary().query("quantile == 0.5").set_index("term")["mean"]
    assert means.filter(like="site").mean() > 0.3
    assert means.filter(like="ward").mean() < -0.2
    assert jax.tree.all(jax.tree.map(lambda each: each.std(axis=1).all(), padded._posterior.shape))
