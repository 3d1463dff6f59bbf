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
