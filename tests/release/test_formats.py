"""Fits that earlier releases saved. Each lies beside the answers that it gave then; neither is ever rewritten."""

import warnings
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxqr

FIXTURES = Path(__file__).with_name("fixtures")


def assert_kept(table, saved, **tolerances):
    """All is as it was saved, but that robust errors and intervals are worked out by today's rules."""
    reworked = table.columns.intersection(["sd", "se", "lower", "upper"])
    if "kind" in table:
        is_posterior = ~table["kind"].isin(["fixed", "loading"])
        pd.testing.assert_frame_equal(table[is_posterior], saved[is_posterior], check_dtype=False, **tolerances)
    kept = table.columns.difference(reworked)
    pd.testing.assert_frame_equal(table[kept], saved[kept], check_dtype=False, **tolerances)
    widths = (table["upper"] - table["lower"]) / (saved["upper"] - saved["lower"])
    assert widths.between(0.7, 4 / 3).all()


def answers(fit):
    new = fit.data.head(4).assign(subject=["001", "002", "new", "new"])
    return {
        "summary": fit.summary(),
        "predictions": fit.predict_interval(new, "linear"),
        "effects": fit.subject_effects().groupby("quantile").head(4),
        "influence": fit.influence().groupby("quantile").head(4),
        "criteria": fit.criteria(),
    }


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_format_1_opens_whole():
    fit = jaxqr.load(FIXTURES / "format-1.nc")
    assert "jackknife-corrected" in str(fit)
    assert "weights times, exposure days" in str(fit)
    for name, table in answers(fit).items():
        expected = pd.read_csv(FIXTURES / f"format-1-{name}.csv", dtype={"subject": str})
        if name in ("summary", "predictions"):
            assert_kept(table, expected)
        else:
            pd.testing.assert_frame_equal(table.reset_index(drop=True), expected, check_dtype=False)


def test_format_1_keeps_the_meaning_of_its_formula(tmp_path):
    """The fit uses all that the language has since changed: logicals, the precedence of %% and its kin, and round."""
    expected = pd.read_csv(FIXTURES / "format-1-formula-predictions.csv")
    new, fitted = expected[expected["new"]], expected[~expected["new"]]
    with warnings.catch_warnings(action="error", category=jaxqr.JaxqrWarning):
        first = jaxqr.load(FIXTURES / "format-1-formula.nc")
        first.save(tmp_path / "again.nc")
        second = jaxqr.load(tmp_path / "again.nc")
    for fit in (first, second):
        assert_allclose(fit.predict(scale="linear")[0.5], fitted["linear"])
        assert_allclose(fit.predict(new, "linear")[0.5], new["linear"])


NEW = pd.DataFrame({"subject": ["s01", "s02", "new"], "x": [-0.5, 0.25, 0.5], "treated": [1, 0, 1]})


def format_2_answers(fit):
    return {"summary": fit.summary(), "predictions": fit.predict_interval(NEW, "linear", unseen="population")}


def stored(name):
    return pd.read_csv(FIXTURES / f"{name}.csv")


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_format_2_keeps_its_weights_and_its_formula():
    fit = jaxqr.load(FIXTURES / "format-2.nc")
    assert "sampling weights w" in str(fit) and "cut(" in fit.formula
    for name, table in format_2_answers(fit).items():
        assert_kept(table, stored(f"format-2-{name}"))


@pytest.mark.slow
def test_a_joint_fit_of_format_2_keeps_what_it_reported_and_says_what_is_new(tmp_path):
    with warnings.catch_warnings(record=True, action="always", category=jaxqr.JaxqrWarning) as caught:
        opened = jaxqr.load(FIXTURES / "format-2-joint.nc")
        opened.save(tmp_path / "again.nc")
        again = jaxqr.load(tmp_path / "again.nc")
    (warning,) = (each for each in caught if each.category is jaxqr.JaxqrWarning)
    assert "standard errors, probabilities" in str(warning.message)
    assert str(opened) == str(again)
    assert "sampling weights w" in " ".join(str(opened).split())

    saved = xr.open_groups(FIXTURES / "format-2-joint.nc", engine="h5netcdf", phony_dims="sort")
    summary, predictions = (stored(f"format-2-joint-{name}") for name in ("summary", "predictions"))
    exact, tight = ["quantile", "kind", "term", "mean", "rhat", "ess"], {"rtol": 1e-12, "atol": 1e-14}
    for fit in (opened, again):
        found = format_2_answers(fit)
        pd.testing.assert_frame_equal(found["summary"][exact], summary[exact], check_dtype=False, **tight)
        for name, draws in saved["/posterior"].items():
            assert_allclose(fit.to_arviz(pointwise=False).posterior[name], draws, **tight)
        pd.testing.assert_frame_equal(fit.subject_effects(), stored("format-2-joint-effects"), check_dtype=False)
        coefficients = summary.query("kind == 'fixed'").pivot(index="term", columns="quantile", values="mean")
        typical = coefficients.loc["Intercept"] + 0.5 * coefficients.loc["x"] + coefficients.loc["treated"]
        assert_allclose(fit.predict(NEW.tail(1), "linear").iloc[0], typical, **tight)
        # What is derived anew comes from another model, and so agrees only to within its own error.
        assert (found["summary"]["sd"] / summary["sd"])[summary["kind"] == "fixed"].between(0.6, 1.6).all()
        assert found["predictions"]["estimate"].between(predictions["lower"], predictions["upper"]).all()


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@pytest.mark.parametrize("name", ["format-3", "format-3-joint"])
def test_format_3_keeps_its_answers(name):
    """A joint fit's are worked out again in single precision."""
    for question, table in format_2_answers(jaxqr.load(FIXTURES / f"{name}.nc")).items():
        assert_kept(table, stored(f"{name}-{question}"), rtol=1e-3)


def bounded_answers(fit):
    new = NEW.assign(limit=[4.0, 1.0, 5.0])
    return {"summary": fit.summary(), "predictions": fit.predict_interval(new, "response", unseen="population")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_format_3_keeps_a_measurements_units_transformation_and_bounds():
    for question, table in bounded_answers(jaxqr.load(FIXTURES / "format-3-bounded.nc")).items():
        assert_kept(table, stored(f"format-3-bounded-{question}"), rtol=1e-3)


def smooth_answers(fit):
    new = pd.DataFrame({"t": [0.5, 7.0, 30.0], "month": [1, 6, 14], "g": ["a", "b", "b"], "id": [0, 1, 99]})
    return {
        "summary": fit.summary(),
        "predictions": fit.predict_interval(new, "linear"),
        "curves": fit.smooths(points=4),
    }


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@pytest.mark.parametrize("name", ["format-3-smooths", pytest.param("format-3-joint-smooths", marks=pytest.mark.slow)])
def test_format_3_keeps_the_meaning_of_a_smooth(name):
    for question, table in smooth_answers(jaxqr.load(FIXTURES / f"{name}.nc")).items():
        assert_kept(table, stored(f"{name}-{question}"), rtol=1e-3, atol=1e-6)


def format_4_answers(fit):
    new = pd.DataFrame({"id": [0, 1, 2], "t": [0, 1, 5], "x": [-1.0, 0.5, 40.0], "z": [0.05, 0.5, 0.95]})
    return {"summary": fit.summary(), "predictions": fit.predict_interval(new, "linear")}


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@pytest.mark.parametrize(
    "name", ["format-4", *(pytest.param(f"format-4-{each}", marks=pytest.mark.slow) for each in ("joint", "laplace"))]
)
def test_format_4_keeps_its_answers(name):
    """The first two are of a rounded logarithm, with a far covariate, a smooth, units' dummies and two-way clusters.

    The last is of counts with crossed factors, by the Laplace approximation.
    """
    for question, table in format_4_answers(jaxqr.load(FIXTURES / f"{name}.nc")).items():
        assert_kept(table, stored(f"{name}-{question}"), rtol=1e-3, atol=1e-6)
