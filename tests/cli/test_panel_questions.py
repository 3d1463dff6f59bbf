"""Tests of terms, bands and lags from the command line."""

import io
import json

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxqr


def test_summary_gives_the_tests_and_the_bands(run, saved, expected):
    tests = expected.anova()
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run("summary", saved, "--anova", "--format=csv").stdout)), tests
    )
    assert json.loads(run("summary", saved, "--anova", "--format=json").stdout)["anova"] == tests.to_dict("records")
    assert f"{tests['statistic'][0]:.2f}" in run("summary", saved, "--anova").stdout
    assert "--level is for intervals" in run("summary", saved, "--anova", "--level=0.9", status=2).stderr

    bands = json.loads(run("summary", saved, "--simultaneous", "--format=json").stdout)
    assert bands["simultaneous"]
    assert_allclose(pd.DataFrame(bands["summary"])["upper"], expected.summary(simultaneous=True)["upper"])


def test_predict_takes_lags_from_the_file_and_the_fit(run, fit, visits):
    data = pd.concat([visits.assign(week=np.tile([1, 2, 3, 4], 20)), visits[::4].assign(week=0)])
    data.to_csv("weeks.csv", index=False)
    formula = "count ~ log1p(lag(count, subject, week)) + between(dose, subject) + (1 | subject)"
    assert "Dropped 20 rows" in fit("--out=fit.nc", file="weeks.csv", formula=formula).stderr

    # In this file 7 looks like a number, and must still not be taken for 007.
    new = pd.DataFrame({"subject": ["7", "99", "99"], "week": [5, 1, 2], "dose": 1.0, "count": [None, 30, None]})
    new.to_csv("new.csv", index=False)
    result = run("predict", "fit.nc", "new.csv", "--format=csv")
    assert result.stderr.count("1 of 3 rows have no value of lag(count, subject, week)") == 1
    given = new[::2].assign(**{"lag(count, subject, week)": [visits["count"][7], 30]})
    one, other = (",".join(map(str, row)) for row in jaxqr.load("fit.nc").predict(given).to_numpy())
    assert result.stdout.splitlines()[1:] == [f"2,{one}", "3,,,", f"4,{other}"]
    assert len(run("predict", "fit.nc", "new.csv", "--interval=robust").stdout.splitlines()) == 4
