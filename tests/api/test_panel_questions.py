"""Correlated effects, lags and clusters through whole fits. The quick fits have the shapes of the shared ones."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, simulated
from joint_fits import fit_joint, tilted
from numpy.testing import assert_allclose
from scipy import stats

import jaxqr
from experiments.repeated import accuracy
from experiments.studies.questions import clusters, correlated, lagged
from experiments.studies.questions.common import MODELS
from jaxqr import InputError, JaxqrWarning, plots
from jaxqr.analysis.diagnostics import mundlak
from jaxqr.analysis.diagnostics.design_notes import lagged_response_notes
from jaxqr.analysis.diagnostics.subject_means import covariates_of
from jaxqr.analysis.inference.clusters import shared_terms
from jaxqr.analysis.inference.leverage import Leverage
from jaxqr.design import build_design
from jaxqr.models.separate.inference.notes import _mundlak_scores

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged", "ignore:Dropped")
FITTERS = {"paper's": (jaxqr.fit, 60), "joint": (fit_joint, 120)}
DYNAMIC = f"y ~ {lagged.LAG} + log1p(first(y, id, time)) + (1 | id)"
both_models = pytest.mark.parametrize("model", ["paper's", pytest.param("joint", marks=pytest.mark.slow)])


def plausible(share, count, nominal):
    return stats.binomtest(round(share * count), count, nominal).pvalue > 1e-3


def reopened(fit, folder):
    fit.save(folder / "fit.nc")
    return jaxqr.load(folder / "fit.nc")


@both_models
def test_the_note_names_the_covariate_and_its_remedy_ends_it(model, tmp_path):
    fit, subjects = FITTERS[model]
    data = correlated.confounded(0, subjects, 5)
    (note,) = (each for each in fit("y ~ scale(x) + treated + (1 | id)", data).notes if "correlate with" in each)
    assert "add between(scale(x), id) to the formula" in note
    assert not correlated.is_noted(fit("y ~ scale(x) + between(scale(x), id) + (1 | id)", data))
    assert not correlated.is_noted(tilted() if model == "joint" else simulated())

    split = reopened(fit("y ~ within(x, id) + between(x, id) + (1 | id)", data), tmp_path)
    median = split.summary().query("quantile == 0.5").set_index("term")
    assert abs(median["mean"]["within(x, id)"]) < 3 * median["sd"]["within(x, id)"] < median["lower"]["between(x, id)"]
    pd.testing.assert_frame_equal(split.predict(data[::7], "linear"), split.predict(scale="linear")[::7])
    # A grid moves x within its subject, so the effect in counts has the within slope's sign and strength.
    effect = split.marginal_effects("x").query("quantile == 0.5").iloc[0]
    assert effect["estimate"] / effect["se"] == pytest.approx(median.eval("mean / sd")["within(x, id)"], abs=0.2)


def test_every_kind_of_covariate_is_named_as_between_takes_it():
    data = correlated.confounded(0, 30).assign(g=[*"abcab"] * 24, flag=lambda rows: rows.x > 0)
    design = build_design(
        "y ~ ns(exp(x), 3) + g:flag + log1p(lag(y, id, rank)) + (1 | id)", data.assign(rank=data.index)
    )
    found = dict(covariates_of(design))
    assert list(found) == ["exp(x)", 'dummy(g, "b")', 'dummy(g, "c")', "flag"]
    for name, values in found.items():
        means = build_design(f"y ~ between({name}, id)", design.frame).fixed[:, 1]
        assert_allclose(means, pd.Series(values).groupby(design.groupings[0].codes).transform("mean"))


@both_models
def test_a_saved_fit_forecasts_from_its_own_past(model, tmp_path):
    fit, subjects = FITTERS[model]
    data = lagged.dynamic(6, 0, subjects)
    saved = reopened(fit(DYNAMIC, data), tmp_path)
    last, first = (data.query(f"time == {time}")["y"].to_numpy()[:3] for time in (5, 0))
    given = {"id": [0, 1, 2], "lag(y, id, time)": last, "first(y, id, time)": first}
    pd.testing.assert_frame_equal(saved.predict({"id": [0, 1, 2], "time": [6] * 3}), saved.predict(given))

    new = data.query("id < 2").set_axis([7] * 12)
    questions = [saved.predict]
    if model == "joint":
        questions += [partial(saved.cdf, [3, 9]), saved.posterior_predictive]
    for question in questions:
        with pytest.warns(JaxqrWarning, match="2 of 12 rows have no value"):
            found = question(new=new)
        assert list(found.isna().all(axis=1)) == list(new["time"] == 0)
        assert_allclose(found.dropna(), question(new=new[2:]))
    with pytest.warns(JaxqrWarning, match="2 of 12 rows have no value"):
        intervals = saved.predict_interval(new)
        points = saved.predict(new)
    assert_allclose(intervals["estimate"], points.to_numpy().ravel())
    assert list(intervals["quantile"]) == [*saved.quantiles] * 12
    assert (saved.marginal_effects("lag(y, id, time)")["comparison"] == "slope").all()
    assert "first(y, id, time) =" in plots.fan(saved, "lag(y, id, time)").get_suptitle().replace("\n", " ")


@pytest.mark.parametrize(
    ("others", "words"),
    [
        ("(1 | id)", "Add log1p(first(y, id, time)) to the formula"),
        ("factor(id)", "a fixed effect for each id"),
        ("between(lag(y, id, time), id) + (1 | id)", "biased downward"),
        ("first(y, id, time) + (1 | id)", None),
        ("(1 | time)", None),
    ],
)
def test_a_lagged_count_beside_subject_effects_is_noted(others, words):
    notes = list(lagged_response_notes(build_design(f"y ~ {lagged.LAG} + {others}", lagged.dynamic(5, 0, 20))))
    assert [words in each for each in notes] == ([True] if words else [])


def test_refits_that_a_lagged_count_would_mislead_are_refused():
    data = lagged.dynamic(6, 0, 60)
    with pytest.raises(InputError, match="a lagged response does not allow"):
        jaxqr.fit(DYNAMIC, data, correction="jackknife")
    with pytest.raises(InputError, match="holds the counts that would be held out"):
        jaxqr.cross_validate("y ~ within(lag(y, id, time), id)", data)


@both_models
def test_clusters_beside_random_effects_change_only_the_errors(model, tmp_path):
    plain = tilted() if model == "joint" else simulated()
    fit, _ = FITTERS[model]
    data = plain.data.assign(clinic=lambda rows: (rows["subject"] - 1) // 3)
    wider = reopened(fit(plain.formula, data, cluster="clinic"), tmp_path)
    assert f"clustered on clinic ({data['clinic'].nunique()} units)" in str(wider)
    assert_allclose(wider.summary()["mean"], plain.summary()["mean"])
    by_subject = plain.influence()
    by_clinic = wider.influence("clinic")
    summed = by_subject.groupby(["quantile", (by_subject["subject"] - 1) // 3, "term"], sort=False)["change"].sum()
    assert_allclose(by_clinic["change"], summed, atol=1e-9)
    count = data["clinic"].nunique()
    changes = by_clinic.query("term == 'x' and quantile == 0.5")["change"]
    error = wider.summary().query("term == 'x' and quantile == 0.5")["sd"].item()
    assert error == pytest.approx(changes.std(ddof=1) * count**0.5, rel=0.03)


def test_too_few_clusters_leave_the_intervals_to_the_subjects():
    with pytest.warns(
        JaxqrWarning, match=r"too few clusters \(4 of clinic\), so the intervals are clustered on subject"
    ):
        table = jaxqr.fit(FORMULA, DATA.assign(clinic=DATA["subject"] % 4), cluster="clinic").summary()
    pd.testing.assert_frame_equal(table, simulated().summary())


@pytest.mark.parametrize(
    ("terms", "shared"),
    [("x + factor(id)", 1), ("0 + factor(id) + x", 1), ("x + C(id, contr.sum)", 1), ("x * factor(id)", 1), ("x", 2)],
)
def test_a_clusters_own_coefficients_cost_no_degrees_of_freedom(terms, shared):
    design = build_design(f"y ~ {terms}", clusters.long_subjects(0), cluster="id")
    assert shared_terms(design, design.cluster) == shared


@cache
def many(formula, table, count, **options):
    return jaxqr.fit_many(formula, map(table, range(count)), quantiles=0.5, **MODELS["paper's"], **options)


@pytest.mark.slow
def test_the_within_slope_is_unbiased_and_covered_and_the_plain_one_is_not():
    for formula, term, sound in ((correlated.SPLIT, "within(x, id)", True), (correlated.PLAIN, "x", False)):
        fits = many(formula, correlated.confounded, 60)
        found = accuracy(fits, lambda _, term=term: pd.Series({term: 0.0})).iloc[0]
        assert (abs(found["bias"]) < 3 * found["rmse"] / 60**0.5) == sound
        assert plausible(found["coverage"], 60, 0.95) == sound
        assert [correlated.is_noted(fit) for fit in fits] == [not sound] * 60


@pytest.mark.slow
def test_the_score_test_has_its_size_only_if_it_allows_for_the_estimated_slope(monkeypatch):
    fits = many(correlated.PLAIN, partial(correlated.sound, "x mostly between"), 200)

    def rejected():
        views = [fit._analysis.intervals("robust") for fit in fits]
        scores = [partial(_mundlak_scores, each.posterior) for each in views]
        return np.mean([mundlak.mundlak_tests(*pair)[0].p_value < 0.2 for pair in zip(views, scores, strict=True)])

    assert plausible(rejected(), 200, 0.2)
    monkeypatch.setattr(mundlak, "_net_of_fixed_effects", lambda scores, _, means: (means, np.zeros((60, 1))))
    assert not plausible(rejected(), 200, 0.2)


@pytest.mark.slow
def test_named_clusters_cover(monkeypatch):
    def covered(term, *model, **options):
        return accuracy(many(*model, 150, **options), lambda _: clusters.TRUTH[[term]])["coverage"].item()

    patients = "y ~ x + treated + (1 | id)", clusters.clinics
    assert plausible(covered("treated", *patients, cluster="clinic"), 150, 0.95)
    assert not plausible(covered("treated", *patients), 150, 0.95)
    dummies = "y ~ x + factor(id)", clusters.long_subjects
    assert plausible(covered("x", *dummies, cluster="id"), 150, 0.95)
    # A wrong step: the dummies count against the clusters' degrees of freedom.
    monkeypatch.setattr(Leverage, "corrected", lambda _, pulls: pulls * len(pulls) ** 0.5)
    wrong = [jaxqr.Fit(fit._posterior) for fit in many(*dummies, 150, cluster="id")]
    for fits, sound in ((many(*dummies, 150, cluster="id"), True), (wrong, False)):
        slopes = pd.concat(fit.summary() for fit in fits).query("term == 'x'")
        assert (abs(np.log(slopes["sd"].mean() / slopes["mean"].std())) < 4 / (2 * 150) ** 0.5) == sound
