"""The note on a covariate's stray values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxqr.analysis.diagnostics.stray_covariates import stray_covariate_notes, stray_rows
from jaxqr.design import build_design

ROWS = np.arange(100)
TABLE = pd.DataFrame({"y": ROWS % 7, "dose": ROWS % 9 + 1.0, "rare": (ROWS < 2).astype(int), "g": ROWS % 3})
STRAY = TABLE.assign(dose=TABLE["dose"].mask(ROWS == 7, 9999))


def noted(terms, table):
    return list(stray_covariate_notes(build_design(f"y ~ {terms}", table)))


@pytest.mark.parametrize("terms", ["dose", "rare + s(dose)", "factor(g) * dose", "ns(dose, 2) + (1 | g)"])
def test_a_stray_dose_is_named_with_its_row(terms):
    (note,) = noted(terms, STRAY)
    assert note.startswith("dose has a stray value: 9999 in row 7, while the rest lie between 1 and 9.")
    assert not noted(terms, TABLE)


def test_the_logarithm_that_it_advises_ends_the_note():
    assert not noted("s(log(dose))", STRAY)


def test_codes_at_both_ends_are_counted_and_a_date_is_shown_as_one():
    (note,) = noted("dose", STRAY.assign(dose=STRAY["dose"].mask(ROWS > 96, -999)))
    assert "9999 in row 7, and 3 more, while the rest lie between 1 and 9." in note
    days = pd.Series(pd.date_range("2020-01-01", periods=100)).mask(ROWS == 3, pd.Timestamp("1900-01-01"))
    (note,) = noted("day", TABLE.assign(day=days))
    assert "1900-01-01" in note and "between 2020-01-01" in note


def test_under_one_skewed_or_mostly_zero_covariate_in_a_hundred_has_a_stray():
    random = np.random.default_rng(0)
    skewed = random.lognormal(0, 1.5, (500, 300))
    mostly_zero = random.exponential(size=(500, 300)) * (random.random((500, 300)) < 0.05)
    for covariates in (skewed, mostly_zero):
        assert sum(len(stray_rows(each)) > 0 for each in covariates) <= stats.binom.ppf(0.999, 500, 0.01)
