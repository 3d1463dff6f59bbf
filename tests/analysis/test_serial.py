"""The test of serial correlation on unequal subjects, and its advice. The residuals are exact, so nothing is fitted."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxqr.analysis.diagnostics import serial
from jaxqr.analysis.diagnostics.design_notes import lagged_response_notes
from jaxqr.design import build_design

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
ONE_LONG = [5] * 59 + [2000]


def panel(sizes, correlation, seed=0):
    """`y` is a subject's effect plus an autoregression, `error`."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.repeat(np.arange(len(sizes)), sizes)})
    table["t"] = table.groupby("id").cumcount()
    error = random.normal(size=len(table))
    for row in np.flatnonzero(table["t"]) if correlation else ():
        error[row] = correlation * error[row - 1] + np.sqrt(1 - correlation**2) * error[row]
    return table.assign(error=error, y=random.normal(size=len(sizes))[table["id"]] + error)


def design_of(formula, table, **options):
    return build_design(formula, table, response="continuous", **options)


def found_in(design, residuals, time):
    return serial.serial_correlation(design, np.asarray(residuals), np.zeros((len(design.y), 0)), time).iloc[0]


def terms_of(advice):
    return re.search(r"Add (.*) to the formula", advice)[1]


@pytest.mark.parametrize("column", ["error", "y"], ids=["without the effects", "with them"])
def test_one_long_subject_shows_its_correlation(column):
    table = panel(ONE_LONG, 0.8)
    design = design_of("y ~ 1", table, cluster="id")
    found = found_in(design, table[column], table["t"])
    assert found["p_value"] < 1e-10 and found["advice"] == "Add lag(y, id, t) to the formula."


def rejection_rate(sizes, tables):
    """How often the test rejects independent errors, where each subject has a level and a spread of its own."""
    table = panel(sizes, 0)
    design = design_of("y ~ t", table, cluster="id")
    random = np.random.default_rng(1)
    rejections = 0
    for _ in range(tables):
        level, log_spread = random.normal(0, [[1], [0.3]], (2, len(sizes)))[:, table["id"]]
        rejections += found_in(design, random.normal(level, np.exp(log_spread)), "t")["p_value"] < 0.05
    return rejections / tables


@pytest.mark.parametrize("sizes", [ONE_LONG, [100] * 5, range(1, 30)], ids=["one long", "few", "all sizes"])
def test_the_size_holds_where_subjects_are_cut_up(sizes):
    assert abs(rejection_rate(sizes, 300) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 300)


def test_the_size_fails_if_a_long_subject_is_left_whole(monkeypatch):
    monkeypatch.setattr(serial, "SHORTEST_STRETCH", max(ONE_LONG))
    assert rejection_rate(ONE_LONG, 100) > 0.05 + 3 * np.sqrt(0.05 * 0.95 / 100)


def own_days(table):
    return pd.Series(np.random.default_rng(0).integers(1, 30, len(table))).groupby(table["id"]).cumsum()


def planned_days(table):
    return pd.Series(np.array([0, 1, 7, 14, 30, 90, 180, 365])[table["t"]])


def dates(days):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")


@pytest.mark.parametrize(
    ("make", "time"),
    [
        (own_days, "visit_number"),
        (lambda table: own_days(table) / 7, "visit_number"),
        (lambda table: dates(own_days(table)), "visit_number"),
        (planned_days, "as.integer(factor(day))"),
        (lambda table: dates(planned_days(table)), "as.integer(factor(day))"),
        (lambda table: dates(7 * table["t"]), "day"),
        (lambda table: table["t"] + 3 * table["id"], "day"),
    ],
)
def test_the_advised_lag_costs_each_subject_only_its_first_row(make, time):
    table = panel([8] * 75, 0.8)
    table = table.assign(day=make(table), visit_number=table["t"] + 1)
    advice = found_in(design_of("y ~ 1 + (1 | id)", table), table["error"], table["day"])["advice"]
    assert terms_of(advice) == f"lag(y, id, {time}) + first(y, id, {time})"
    assert ("in order of day, in a column visit_number" in advice) == (time == "visit_number")
    advised = design_of(f"y ~ {terms_of(advice)} + (1 | id)", table)
    assert len(advised.y) == 525 and not list(lagged_response_notes(advised))
    again = found_in(advised, table["error"][advised.index], table["day"])["advice"]
    assert terms_of(again) == f"lag(y, id, {time}, 2)"


def test_a_few_missed_visits_keep_the_calendar():
    table = panel([8] * 75, 0.8).sample(frac=0.9, random_state=0)
    advice = found_in(design_of("y ~ t + (1 | id)", table), table["error"], "t")["advice"]
    assert terms_of(advice) == "lag(y, id, t) + first(y, id, t)"


@pytest.mark.parametrize(("states", "opening"), [(50, "Robust intervals"), (12, "There are too few")])
def test_no_lag_is_advised_beside_the_subjects_dummies(states, opening):
    table = panel([11] * states, 0.8)
    advice = found_in(design_of("y ~ factor(id) + factor(t)", table, cluster="id"), table["error"], "t")["advice"]
    assert advice.startswith(opening) and "Add no lagged measurement" in advice and "lag(" not in advice
