"""Two-way clusters through whole fits, which have the shapes of the shared ones."""

from functools import cache

import joint_fits
import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import InputError
from jaxqr.api.result import view_of
from jaxqr.design import build_design
from jaxqr.models.joint.inference.working import WorkingModel
from jaxqr.sklearn import QuantileMixedRegressor

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
both_models = pytest.mark.parametrize("model", ["paper's", pytest.param("joint", marks=pytest.mark.slow)])
BOTH = ("subject", "year")


def with_years(table):
    """The years follow x and the response together, as shared shocks would."""
    ranks = table[["x", "y"]].rank()
    product = (ranks - ranks.groupby(table["subject"]).transform("mean")).prod(axis=1)
    return table.assign(year=pd.qcut(product.rank(method="first"), 11, labels=False))


TABLE = with_years(DATA).assign(site=DATA["subject"] // 3, visit=np.arange(len(DATA)) % 5)


@cache
def fitted(model, cluster):
    if model == "joint":
        return joint_fits.fit_joint(data=with_years(joint_fits.DATA), cluster=cluster)
    return jaxqr.fit(FORMULA, TABLE, cluster=cluster)


def widths(table):
    return (table["upper"] - table["lower"]).to_numpy()


@both_models
def test_every_interval_and_test_allows_for_the_years(model):
    one = fitted(model, "subject")
    two = fitted(model, BOTH)
    assert_allclose(two.coef(), one.coef())
    assert f"clustered on subject ({one.data['subject'].nunique()} units) and year (11 units)" in str(two)
    assert two.at(0.5).__maketables_stat__("se_type") == "by: subject+year"
    new = pd.DataFrame({"x": [one.data["x"].max()], "treated": 1})
    for ask in (
        lambda fit: fit.summary().query("term == 'x'"),
        lambda fit: fit.summary(simultaneous=True).query("term == 'x'"),
        lambda fit: fit.contrast({"x": 1}),
        lambda fit: fit.marginal_effects("x"),
        lambda fit: fit.predict_interval(new, scale="linear"),
    ):
        assert (widths(ask(two)) > 1.1 * widths(ask(one))).all()
    assert two.anova()["statistic"][0] < 0.9 * one.anova()["statistic"][0]
    pair = two.pairwise("treated")
    effect = two.marginal_effects("treated")
    assert_allclose(pair[["se", "lower"]], effect[["se", "lower"]])
    fixed = two.summary().query("kind == 'fixed'")
    assert_allclose(np.diag(two.vcov()), fixed["sd"] ** 2)
    assert_allclose(two.contrast({"x": 1})["lower"], fixed.query("term == 'x'")["lower"])
    pd.testing.assert_frame_equal(*(fit.summary(interval="posterior") for fit in (one, two)))


def test_the_ways_share_one_bread_so_its_noise_counts_once():
    one, two = (view_of(fitted("paper's", each)).intervals("robust") for each in ("subject", BOTH))
    assert_allclose(two.by_term.bread_noise, one.by_term.bread_noise)
    assert (two.term_degrees < two.by_term.meat_degrees).all()


@pytest.mark.slow
def test_under_survey_weights_the_cells_pulls_are_net_of_the_subjects_effects(monkeypatch):
    """The rows are independent given their effects, so cells and subjects must agree on the treatment's error."""
    table = joint_fits.DATA.assign(year=joint_fits.DATA.groupby("subject").cumcount())
    table["w"] = np.where(table["subject"] % 10 < 2, 20, 1)
    fit = joint_fits.fit_joint(data=table, cluster=BOTH, weights="w", weight_type="sampling")

    def agree():
        subjects, _, cells = view_of(jaxqr.Fit(fit._posterior)).intervals("robust").ways
        treated = subjects.terms.index("treated")
        ratio = np.sqrt(cells.covariance(1)[treated, treated] / subjects.covariance(1)[treated, treated])
        return abs(ratio - 1) < 3 / np.sqrt(2 * subjects.term_degrees[1, treated])

    assert agree()
    # A wrong step: the effects absorb as much as they would without weights.
    monkeypatch.setattr(WorkingModel, "effect_survey", property(lambda self: np.ones(len(self.absorbed))))
    assert not agree()


@both_models
def test_a_saved_fit_keeps_both(model, tmp_path):
    fit = fitted(model, BOTH)
    fit.save(tmp_path / "fit.nc")
    assert str(jaxqr.load(tmp_path / "fit.nc")) == str(fit)


@pytest.mark.filterwarnings("ignore:The fits all have the same table")
def test_pool_and_sklearn_take_both():
    fit = fitted("paper's", BOTH)
    pooled = jaxqr.pool([fit, fit])
    assert_allclose(pooled["sd"], fit.summary().query("kind == 'fixed'")["sd"])
    with pytest.raises(InputError, match="differ in their cluster"):
        jaxqr.pool([fit, fitted("paper's", "subject")])
    model = QuantileMixedRegressor(FORMULA.removeprefix("y "), cluster=list(BOTH)).fit(TABLE, TABLE["y"])
    assert "and year (11 units)" in str(model.fit_)


@pytest.mark.parametrize(
    ("cluster", "names"),
    [
        (["site"], ["site"]),
        ([], []),
        (["subject", "site"], ["site"]),
        (["site", "subject"], ["site"]),
        (["year", "site"], ["year", "site"]),
    ],
)
def test_one_name_or_a_nested_pair_is_one_way(cluster, names):
    assert [each.name for each in build_design(FORMULA, TABLE, cluster=cluster).clusters] == names


def test_a_list_of_one_is_saved_as_that_name_and_neither_column_is_a_covariate():
    assert build_design(FORMULA, TABLE, cluster=["site"]).options.cluster == "site"
    assert build_design("y ~ .", TABLE[["y", "x", *BOTH]], cluster=BOTH).terms == ("Intercept", "x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["subject", "year", "site"]}, "one column or two, such as the firm and the year, not 3"),
        ({"cluster": ["year", "year"]}, "two different columns"),
        ({"cluster": ["year", None]}, "two different columns"),
        ({"cluster": ["subject", "yaer"]}, "Did you mean 'year'"),
        ({"cluster": ["subject", 3]}, "must be the name of a column, not int"),
        ({"cluster": ["year", "visit"]}, "must include a wider unit that holds each subject whole"),
        ({"cluster": "year"}, "cluster on both subject and year"),
        ({"cluster": BOTH, "correction": "jackknife"}, "no two-way intervals"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        jaxqr.fit(FORMULA, TABLE, **options)
