"""Statisticians' files, from `fit` through a saved fit to `predict`. The shapes are those of the shared fit."""

import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxqr

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")


def table_of(result):
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.mark.slow
def test_a_wide_table_is_recognised_stacked_and_predicted(fit, run, visits, expected):
    wide = visits.assign(visit=[1, 2, 3, 4] * 20).pivot_table(
        ["count", "dose"], ["subject", "région"], "visit", sort=False
    )
    wide.set_axis([f"{name}_{visit}" for name, visit in wide.columns], axis=1).to_csv("wide.csv")
    refusal = fit(file="wide.csv", status=2).stderr
    assert "looks wide" in refusal
    assert "with --stack count, which" in refusal
    stack = "--stack", "count", "--stack", "dose"
    means = table_of(fit(*stack, "--format", "csv", "--out", "fit.nc", file="wide.csv"))["mean"]
    assert means.tolist() == pytest.approx(expected.summary()["mean"].tolist())
    predicted = table_of(run("predict", "fit.nc", "wide.csv", *stack, "--keep", "visit", "--format", "csv"))
    assert predicted["visit"].tolist() == [1, 2, 3, 4] * 20
    np.testing.assert_array_equal(predicted["0.5"], expected.predict()[0.5])
    pd.testing.assert_frame_equal(jaxqr.load("fit.nc").influence(), expected.influence())


@pytest.mark.parametrize("last", ["1.10", "3.5"])
def test_dotted_subjects_merge_neither_in_the_fit_nor_in_new_rows(fit, run, visits, last):
    kids = np.repeat([f"{each / 10:.1f}" for each in range(19)] + [last], 4)
    visits.assign(kid=kids).to_csv("visits.csv", index=False)
    assert "20 levels of kid" in fit("--out", "fit.nc", formula="count ~ dose + région + (1 | kid)").stdout
    visits[:1].assign(kid="1.20").to_csv("new.csv", index=False)
    assert "'kid' is new to the fit" in run("predict", "fit.nc", "new.csv").stderr


def test_stored_codes_are_a_category_in_new_rows_of_another_format(fit, run, visits, expected):
    coded = visits.assign(site=np.repeat(["10", "20"], 40)).drop(columns="région")
    pyreadstat.write_sav(coded, "visits.sav", variable_value_labels={"site": {"10": "Genève", "20": "Zürich"}})
    assert (
        "site[T.20]" in fit("--out", "fit.nc", file="visits.sav", formula="count ~ dose + site + (1 | subject)").stdout
    )
    coded.to_csv("new.csv", index=False)
    for file in ("new.csv", "visits.sav"):
        predicted = table_of(run("predict", "fit.nc", file, "--format", "csv"))
        np.testing.assert_array_equal(predicted["0.5"], expected.predict()[0.5])


def test_labels_draw_only_the_warnings_that_the_formula_earns(fit, visits):
    coded = visits.assign(site=np.repeat([1, 2, 3, 1], 20)).drop(columns="région")
    coded.loc[5, "count"] = 99
    labels = {"site": {1: "west", 2: "north", 3: "east"}, "count": {99: "Refused"}}
    pyreadstat.write_dta(coded, "visits.dta", variable_value_labels=labels)
    slope, contrast = (
        fit(file="visits.dta", formula=f"count ~ dose + {term} + (1 | subject)").stderr
        for term in ("site", "I(site == 2)")
    )
    assert (slope.count("--text site"), contrast.count("--text site")) == (1, 0)
    assert slope.count("pass --missing 99, which") == 1
