"""The commands give what the library gives."""

import io
import json

import pandas as pd
import pytest
from click.testing import CliRunner
from joint_fits import DATA, tilted

import jaxqr
from jaxqr.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")


def table(*arguments):
    result = CliRunner().invoke(main, [*arguments, "--format", "csv"])
    assert result.exit_code == 0, result.output
    return pd.read_csv(io.StringIO(result.stdout), keep_default_na=False)


def refusal(*arguments):
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 2
    return " ".join(result.stderr.split())


def test_pairs_and_pooling(saved, expected):
    found = table("pairwise", saved, "région", "--at", "dose=0.5,1")
    pd.testing.assert_frame_equal(found, expected.pairwise("région", at={"dose": [0.5, 1.0]}))
    pd.testing.assert_frame_equal(table("pool", saved, saved, "--level", "0.9"), jaxqr.pool([expected] * 2, level=0.9))
    assert json.loads(CliRunner().invoke(main, ["pool", saved, saved, "--format", "json"]).stdout)["imputations"] == 2
    assert "Zürich - Genève" in CliRunner().invoke(main, ["pairwise", saved, "région"]).stdout
    assert "two or more fits" in refusal("pool", saved)
    assert "--joint" in refusal("residuals", saved)


@pytest.mark.slow
def test_residuals_histories_and_draws():
    (fit := tilted()).save("joint.nc")
    timed = DATA.assign(visit=DATA.groupby("subject").cumcount())
    timed.to_csv("fitted.csv", index=False), timed.iloc[::-1].to_csv("reversed.csv", index=False)
    pd.testing.assert_series_equal(table("residuals", "joint.nc")["residual"], fit.residuals())
    found = table("residuals", "joint.nc", "--time", "visit", "--data", "fitted.csv")
    pd.testing.assert_frame_equal(found, fit.serial_correlation(timed["visit"]))
    assert "Give the fitted file with --data" in refusal("residuals", "joint.nc", "--time", "visit")
    assert "Give the file that was fitted" in refusal(
        "residuals", "joint.nc", "--time", "visit", "--data", "reversed.csv"
    )

    history = DATA.head(5).assign(subject=900, y=200)
    (
        history.to_csv("history.csv", index=False),
        (new := history.head(1).drop(columns="y")).to_csv("new.csv", index=False),
    )
    given = "predict", "joint.nc", "new.csv", "--given", "history.csv"
    assert table(*given).iloc[0, 1:].tolist() == fit.predict(new, given=history).iloc[0].tolist()
    assert (
        table(*given, "--draws", "4").iloc[0, 1:].tolist()
        == fit.posterior_predictive(new, given=history).iloc[0, ::250].tolist()
    )
    assert "new to the fit" not in CliRunner().invoke(main, given).stderr
    assert "--cdf does not apply" in refusal(*given, "--draws", "4", "--cdf", "3")


@pytest.mark.slow
def test_a_forecasts_validation(visits):
    (timed := visits.assign(week=visits.index % 4)).to_csv("timed.csv", index=False)
    flags = ["--holdout", "future", "--time", "week", "--folds", "1", "--replicates", "2", "--draws", "100"]
    expected = jaxqr.cross_validate(
        "count ~ dose", timed, holdout="future", time="week", folds=1, replicates=2, draws=100
    )
    pd.testing.assert_frame_equal(table("validate", "timed.csv", "--formula", "count ~ dose", *flags), expected)
