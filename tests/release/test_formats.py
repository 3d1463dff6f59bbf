"""Fits that earlier releases saved. Each lies beside the answers that it gave then; neither is ever rewritten."""

import warnings
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr

FIXTURES = Path(__file__).with_name("fixtures")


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
        pd.testing.assert_frame_equal(table, stored(f"format-2-{name}"), check_dtype=False)


def test_format_2_keeps_a_joint_fits_estimates():
    fit, expected = jaxqr.load(FIXTURES / "format-2-joint.nc"), stored("format-2-joint-summary")
    assert fit.quantiles == (0.5, 0.8)
    estimates = fit.to_arviz().posterior["beta"].mean(["chain", "draw"]).transpose("quantile", "term")
    assert_allclose(estimates.values.ravel(), expected.query("kind == 'fixed'")["mean"], rtol=1e-12, atol=1e-14)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_format_2_keeps_a_joint_fits_answers():
    """Its intervals and predictions are worked out anew, in single precision, so they hold to a tenth of an SE."""
    fit = jaxqr.load(FIXTURES / "format-2-joint.nc")
    assert "sampling weights w" in " ".join(str(fit).split())
    found = format_2_answers(fit)
    summary, predictions = (stored(f"format-2-joint-{name}") for name in found)
    exact = ["quantile", "kind", "term", "mean"]
    pd.testing.assert_frame_equal(found["summary"][exact], summary[exact], check_dtype=False, rtol=1e-12, atol=1e-14)
    for name, expected, columns, errors in (
        ("summary", summary, ["sd", "lower", "upper"], summary["sd"]),
        ("predictions", predictions, ["estimate", "lower", "upper"], (predictions["upper"] - predictions["lower"]) / 4),
    ):
        assert (found[name][columns] - expected[columns]).abs().div(errors, axis=0).max(axis=None) < 0.1
