"""Predictions that are given further rows of a subject."""

import warnings

import numpy as np
import pandas as pd
import pytest
from fits import simulated
from joint_fits import DATA, fit_joint, tilted
from numpy.testing import assert_allclose
from scipy import special

from jaxqr import InputError, JaxqrWarning, simulate
from jaxqr.api.asking import ask
from jaxqr.design import build_design
from jaxqr.design.observed import take
from jaxqr.models.joint.inference.blocks import BLOCK
from jaxqr.models.joint.inference.histories import conditioning
from jaxqr.models.joint.inference.predictive import DRAWS, Predictive
from jaxqr.models.joint.mixture import log_masses
from jaxqr.runner.calls import call_fused

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
HISTORIES = {"usual": [30, 45, 22], "low": [6, 4, 7, 5], "a stray": [20, 25, 18, 90_000], "one row": [11]}
GIVEN = pd.DataFrame(
    [(name, 0.0, 1, y) for name, counts in HISTORIES.items() for y in counts], columns=["subject", "x", "treated", "y"]
)
NEXT = GIVEN.drop_duplicates("subject").drop(columns="y").set_axis(list(HISTORIES))


def misses(fit):
    """The largest gap from importance sampling in an effect's first two moments, in Monte Carlo errors."""
    posterior = fit._posterior
    random = np.random.default_rng(0)
    found = []
    predictive = Predictive(posterior)
    asked = ask(posterior.design, NEXT, GIVEN)
    effects = conditioning.conditioned(predictive, asked.given).by_row(asked.rows, np.arange(len(NEXT)))[0]
    sds = [each[:, 0] for each in predictive.draws.roots]
    for counts, drawn in zip(HISTORIES.values(), effects.T, strict=True):
        # Twice as wide as the prior, since these histories lie far out.
        normals = 2 * random.normal(size=(12, 2, DRAWS, BLOCK))
        row = take(asked.rows, np.zeros(BLOCK, int))
        laws = [predictive.at(row, np.arange(BLOCK), sds[0] * a, sds[1] * b) for a, b in normals]
        logs = np.hstack([sum(call_fused(log_masses, law, np.full(BLOCK, float(y))) for y in counts) for law in laws])
        weights = special.softmax(logs - 3 / 8 * np.hstack(np.sum(normals**2, axis=1)), axis=1)
        exact = sds[0] * np.hstack(normals[:, 0])
        centre = np.mean(np.sum(weights * exact, axis=1))
        for power in (1, 2):
            errors = (drawn - centre) ** power - np.sum(weights * (exact - centre) ** power, axis=1)
            found.append(abs(errors.mean()) / errors.std() * np.sqrt(DRAWS))
    return max(found)


@pytest.mark.slow
def test_the_effects_are_drawn_from_their_posterior(monkeypatch):
    assert misses(tilted()) < 4
    right = conditioning._propose
    monkeypatch.setattr(conditioning, "_propose", lambda *given, walks: (right(*given, walks=walks)[0], 0))
    assert misses(tilted()) > 4


def test_all_four_methods_follow_the_history():
    fit = tilted()
    medians = fit.predict(NEXT, given=GIVEN)[0.5]
    (chances,) = fit.cdf(20, NEXT, given=GIVEN).T.to_numpy()
    assert medians["low"] < medians["one row"] < medians["a stray"] < medians["usual"] + 15
    assert_allclose(fit.predict_interval(NEXT, given=GIVEN).query("quantile == 0.5")["estimate"], medians)
    drawn = fit.posterior_predictive(new=NEXT, given=GIVEN)
    assert list(drawn.index) == list(HISTORIES)
    assert_allclose(drawn.le(20).mean(axis=1), chances, atol=4 * np.sqrt(0.25 / 1000 + 0.05 / 500))
    assert fit.predict(NEXT)[0.5].nunique() == 1, "the fit itself stays as it was"


def test_a_known_subject_gains_rows_and_no_other_moves():
    fit = tilted()
    new = pd.DataFrame({"subject": [1, 2], "x": 0.0, "treated": [1, 0]})
    own = DATA.query("subject == 1")
    further = own.assign(y=4 * own["y"]).set_axis(range(9000, 9005))
    before = fit.predict(new, "jittered")[0.5]
    after = fit.predict(new, "jittered", given=further)[0.5]
    alone = fit.predict(new.assign(subject=-1).head(1), "jittered", given=further.assign(subject=-1))[0.5]
    assert 1.3 * before[0] < after[0] < alone[0] / 1.2
    assert after[1] == before[1]


def test_a_subject_is_known_by_its_value_whatever_its_type():
    history = GIVEN.head(3).assign(subject=900)
    new = NEXT.head(1)
    with warnings.catch_warnings(action="error", category=JaxqrWarning):
        found = [tilted().predict(new.assign(subject=each), given=history) for each in (900, 900.0, "900")]
    assert all(each.equals(found[0]) for each in found)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (GIVEN.assign(subject="other"), "No level of subject is in both"),
        (pd.concat([GIVEN, DATA.head(2)]), "repeat rows that the fit has seen"),
        (pd.concat([GIVEN, DATA.head(5)], ignore_index=True), "repeat rows that the fit has seen"),
        (GIVEN.assign(y=GIVEN["y"].mask(GIVEN.index == 0)), "1 of the 12 given rows lack a value"),
    ],
)
def test_a_doubtful_history_draws_a_warning(given, message):
    with pytest.warns(JaxqrWarning, match=message):
        ask(tilted()._posterior.design, NEXT, given)


@pytest.mark.parametrize(
    ("new", "given", "message"),
    [
        (NEXT, GIVEN.drop(columns="y"), "given needs the column 'y'"),
        (NEXT, GIVEN.drop(columns="x"), "given needs the column 'x'"),
        (NEXT.drop(columns="subject"), GIVEN, "the new table needs the column 'subject'"),
        (NEXT, GIVEN.assign(y=-1), "Column 'y'"),
    ],
)
def test_a_history_that_cannot_be_used_is_refused(new, given, message):
    with pytest.raises(InputError, match=message):
        tilted().predict(new, given=given)


def test_a_history_that_tells_nothing_or_lacks_a_factor_says_so():
    table = DATA.assign(t=DATA.index % 5, site=DATA["subject"] % 4)
    design = build_design("y ~ lag(y, subject, t) + (1 | subject) + (1 | site)", table)
    history = table.head(5).assign(subject=900)
    with pytest.warns(JaxqrWarning, match="3 of the 3 given rows lack a value or a lag"):
        ask(design, history.tail(1).assign(t=5), history.iloc[::2])
    with warnings.catch_warnings(action="error", category=JaxqrWarning):
        assert len(ask(design, history.tail(1).assign(t=5), history).given.y) == 4
    with pytest.raises(InputError, match="given needs the column 'site'"):
        ask(design, history.tail(1), history.drop(columns="site"))


@pytest.mark.parametrize("response", ["count", "continuous"])
@pytest.mark.parametrize("bound", [0, 200])
def test_checks_that_only_a_fit_needs_do_not_run_on_a_history(response, bound):
    """The history is all at one bound, and its covariates are constant."""
    table = DATA.assign(y=DATA["y"].clip(upper=200))
    design = build_design("y ~ poly(x, 2) + factor(treated) + (1 | subject)", table, response=response, bounds=(0, 200))
    assert list(ask(design, NEXT, GIVEN.assign(y=bound)).given.y) == [bound] * len(GIVEN)


def test_a_history_out_of_the_models_reach_draws_a_warning():
    """The fitted counts are near 20, so the model can only take these zeros for four accidents."""
    with pytest.warns(JaxqrWarning, match="unlike any that the model expects.*row 3"):
        tilted().predict(NEXT, given=GIVEN.head(7).assign(y=[30, 45, 22, 0, 0, 0, 0]))


@pytest.mark.parametrize("others", [[], [20, 25, 18], [20, 25, 18, 22] * 5], ids=len)
@pytest.mark.parametrize("times", [5, 10, 25])
def test_one_count_far_beyond_the_fitted_ones_draws_a_warning_in_a_history_of_any_length(others, times):
    history = pd.DataFrame({"subject": "usual", "x": 0.0, "treated": 1, "y": [*others, times * DATA["y"].max()]})
    with pytest.warns(JaxqrWarning, match="unlike any that the model expects"):
        tilted().predict(NEXT.head(1), given=history)


def test_histories_from_the_fitted_population_draw_no_warning():
    others = simulate.heteroskedastic(subjects=120, seed=1).data.assign(subject=lambda table: -table["subject"])
    with warnings.catch_warnings(action="error", category=JaxqrWarning):
        tilted().predict(others.head(1), given=others)


def test_the_papers_model_names_the_joint_one():
    with pytest.raises(InputError, match="joint=True"):
        simulated().predict(NEXT, given=GIVEN)


@pytest.mark.slow
def test_a_new_sites_patients_tell_of_the_site_beside_slopes_means_and_bounds():
    random = np.random.default_rng(0)
    subject, t = np.divmod(np.arange(800), 4)
    effects = random.normal(0, 1, 50)[subject // 4] + random.normal(0, 0.3, 200)[subject]
    table = pd.DataFrame({"id": subject, "site": subject // 4, "t": t, "x": random.normal(size=800)})
    slopes = random.normal(0, 0.2, 200)[subject]
    noise = random.normal(0, 0.2, 800)
    table["y"] = np.exp(effects + slopes * t + 0.5 * table["x"] + noise).clip(0.2)
    formula = "log(y) ~ t + within(x, id) + between(x, id) + (1 | site) + (t | id)"
    fit = fit_joint(
        formula, table.query("site < 30"), response="continuous", bounds=(0.2, None), replicates=2, quantiles=0.5
    )
    known = table.query("site == 0").head(1).assign(id=-1)
    further = table.query("site == 0").assign(id=lambda rows: rows["id"] + 900)
    raised = fit.predict(known, given=further.assign(y=3 * table["y"]))
    assert raised[0.5].item() > fit.predict(known)[0.5].item() + 0.1, "a small fitted site moves too"
    later = table.query("site >= 30 and y > 0.2")
    for is_held, most in ((later["t"] == 3, 0.45), (later["id"] % 4 == 0, 0.75)):
        held = later[is_held]
        history = table.query("site >= 30").drop(held.index)
        informed = fit.predict(held, unseen="population", given=history)[0.5]
        blind = fit.predict(held, unseen="population")[0.5]
        truth = np.log(held["y"])
        assert (informed - truth).abs().mean() < most * (blind - truth).abs().mean()
