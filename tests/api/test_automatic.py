"""draws="auto"."""

import joint_fits
import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, assert_same_answers, draws, simulated

import jaxqr
from jaxqr import InputError, JaxqrWarning
from jaxqr.analysis.diagnostics import stopping
from jaxqr.models.separate.fitter import SeparateFitter
from jaxqr.runner import checkpoint


def lengths(fit):
    return {"warmup": fit._posterior.settings.warmup, "draws": fit._posterior.settings.draws}


def scatter_over_error(seeds=12):
    """The largest SD of a coefficient between seeds, over its standard error; and how far chance could take that."""
    tables = [jaxqr.fit(FORMULA, DATA, draws="auto", replicates=1, seed=seed).summary() for seed in range(seeds)]
    fixed = pd.concat(tables).query("kind == 'fixed'").groupby(["quantile", "term"])
    return (fixed["mean"].std() / fixed["sd"].mean()).max(), 1 + 4 / np.sqrt(2 * (seeds - 1))


@pytest.mark.slow
def test_the_monte_carlo_error_is_a_twentieth_of_the_standard_error():
    found, chance = scatter_over_error()
    assert found < 0.05 * chance


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_a_rule_that_stops_at_once_leaves_more_error(monkeypatch):
    monkeypatch.setattr("jaxqr.api.sampling.next_length", lambda *_, **__: None)
    found, chance = scatter_over_error()
    assert found > 0.05 * chance


def test_it_is_the_fit_of_the_lengths_that_it_prints(tmp_path):
    fit = simulated(draws="auto")
    chosen = lengths(fit)
    assert sum(chosen.values()) < 1500
    assert f"{chosen['draws']:,} draws after {chosen['warmup']:,} warm-up" in " ".join(str(fit).split())
    assert not any("converged" in note for note in fit.notes)
    np.testing.assert_array_equal(draws(fit), draws(simulated(**chosen)))
    fit.save(tmp_path / "fit.nc")
    assert_same_answers(jaxqr.load(tmp_path / "fit.nc"), fit)


def test_a_warmup_that_proves_too_short_is_lengthened_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(stopping, "WARMUP_TIMES", 100)
    monkeypatch.setattr(stopping, "LEAST_ESS", 4000)
    fit = jaxqr.fit(FORMULA, DATA, draws="auto")
    save = checkpoint.Checkpoint.save
    assert lengths(fit)["warmup"] > SeparateFitter(jaxqr.core.Model()).pacing.warmup
    asked = simulated(**lengths(fit))
    np.testing.assert_array_equal(draws(fit), draws(asked))
    np.testing.assert_allclose(fit.summary()["sd"], asked.summary()["sd"])

    def save_and_stop(self, results, plan, now):
        save(self, results, plan, now=True)
        if results.warmup == lengths(fit)["warmup"]:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "save", save_and_stop)
        jaxqr.fit(FORMULA, DATA, draws="auto", checkpoint=tmp_path / "run.npz")
    assert_same_answers(jaxqr.fit(FORMULA, DATA, draws="auto", checkpoint=tmp_path / "run.npz"), fit)


def test_it_keeps_a_chosen_warmup_and_meets_a_target_too():
    fit = simulated(draws="auto", warmup=30, target_ess=1500, thin=2)
    assert lengths(fit)["warmup"] == 30
    assert fit.summary()["ess"].min() >= 1500


def test_the_cap_stops_it_and_says_so():
    with pytest.warns(JaxqrWarning, match="max_draws=20, before the Monte Carlo error was negligible"):
        assert draws(jaxqr.fit(FORMULA, DATA, draws="auto", max_draws=20)).shape[2] == 20


def test_another_word_is_refused():
    with pytest.raises(InputError, match='whole number or "auto"'):
        jaxqr.fit(FORMULA, DATA, draws="many")


@pytest.mark.slow
def test_a_joint_fit_agrees_with_one_of_the_default_length():
    options = {name: value for name, value in joint_fits.OPTIONS.items() if name not in ("draws", "warmup")}
    automatic = jaxqr.fit(FORMULA, joint_fits.DATA, **options, draws="auto", seed=1)
    assert automatic.summary()["ess"].min() >= stopping.LEAST_ESS
    assert joint_fits.monte_carlo_scores(automatic, joint_fits.tilted()).max() < 4
