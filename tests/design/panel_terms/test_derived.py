"""`lag`, `first`, `between` and `within`, against pandas."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxqr.design import build_design, build_rows, design_from_record, design_to_record
from jaxqr.design.new_rows import check_lags, has_lags, with_lags
from jaxqr.errors import InputError, JaxqrWarning
from jaxqr.formula import parse_formula

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def with_past(design, new):
    frame = with_lags(design, new)
    usable = has_lags(design, frame)
    check_lags(design, frame, usable)
    return frame, usable


def refused(message):
    return pytest.raises(InputError, match=re.escape(message))


@pytest.fixture
def ragged(table):
    """Most of the table's rows, shuffled, and so with gaps in time."""
    return table.sample(50, random_state=1)


def earlier(table, values, steps=1):
    source = pd.Series(np.asarray(values), pd.MultiIndex.from_frame(table[["subject", "visit"]]))
    return source.reindex(zip(table.subject, table.visit - steps, strict=True)).set_axis(table.index)


def reloaded(design):
    description, arrays = design_to_record(design)
    return design_from_record(json.loads(json.dumps(description, allow_nan=False)), arrays)


@pytest.mark.parametrize("subject", ["subject", "site:patient", "interaction(site, patient)", "id = factor(subject)"])
def test_within_and_between_split_a_column_at_its_subject_means(ragged, subject):
    design = build_design(f"y ~ within(log(x), {subject}) + between(log(x), {subject})", ragged)
    means = np.log(ragged.x).groupby(ragged.subject).transform("mean")
    assert_allclose(design.fixed[:, 1:], np.column_stack([np.log(ragged.x) - means, means]), atol=1e-14)
    assert_array_equal(build_design("y ~ ave(log(x), site, patient)", ragged).fixed[:, 1], design.fixed[:, 2])
    assert_array_equal(build_design(design.formula, ragged[::-1]).fixed[::-1], design.fixed)


def test_means_are_of_the_fitted_rows_and_count_weights(ragged):
    data = ragged.assign(w=ragged.visit % 3, z=ragged.z.mask(ragged.x > 8))
    formula = "y ~ z + x + between(x, subject)"
    kept = data.dropna()
    repeated = build_design(formula, kept.loc[kept.index.repeat(kept.w)])
    assert_allclose(build_design(formula, data, weights="w").fixed, repeated.fixed[~repeated.index.duplicated()])


def test_a_formula_that_deals_with_missing_values_keeps_their_rows(table):
    data = table.assign(x=table.x.mask(table.z > 1))
    design = build_design("y ~ is.na(x) + ifelse(is.na(x), 0, within(x, subject))", data)
    assert_allclose(design.fixed[:, 2], (data.x - data.x.groupby(data.subject).transform("mean")).fillna(0))
    assert_array_equal(build_rows(reloaded(design), data).fixed, design.fixed)
    lagged = "lag(z, subject, visit)"
    design = build_design(f"y ~ is.na({lagged}) + ifelse(is.na({lagged}), 0, {lagged})", table)
    assert_array_equal(design.fixed[:, 2], earlier(table, table.z).fillna(0))
    assert with_past(design, table)[1].all()


def test_a_known_subject_keeps_its_mean_and_a_new_one_has_that_of_its_rows(table):
    design = reloaded(build_design("y ~ within(x, subject) + between(x, subject)", table))
    own = table.x[table.subject == 2].mean()
    new = pd.DataFrame({"subject": ["2", "99", "99", "98"], "x": [1.0, 2, 6, 5]})
    assert_allclose(build_rows(design, new).fixed[:, 1:], [[1 - own, own], [-2, 4], [2, 4], [0, 5]])
    assert_allclose(build_rows(design, new.assign(**{"between(x, subject)": 3})).fixed[:, 1], new.x - 3)
    with pytest.warns(JaxqrWarning, match="name no subject"):
        assert_allclose(build_rows(design, new[["x"]]).fixed[:, 2], new.x)
    with refused("Call reset_index()"):
        build_rows(design, new.set_index("subject"))
    means_only = build_design("y ~ between(x, subject)", table)
    assert build_rows(means_only, new[["subject"]][:1]).fixed[0, 1] == pytest.approx(own)
    with refused("row 1 is new to the fit, so between(x, subject) needs a column 'x'"):
        build_rows(means_only, new[["subject"]])
    with refused("Column 'x', row 1: the value is missing"):
        build_rows(means_only, new.assign(x=[1, None, 2, 3]))


@pytest.mark.parametrize(("call", "steps"), [("visit", 1), ("visit, 2", 2), ("k = 2, time = visit", 2)])
def test_a_lag_is_the_row_so_many_periods_back_and_a_gap_drops_the_row(ragged, call, steps):
    expected = np.log1p(earlier(ragged, ragged.y, steps)).dropna()
    with pytest.warns(JaxqrWarning, match=f"Dropped {50 - len(expected)} rows of 50 .* in 'lag.y, subject, visit"):
        design = build_design(f"y ~ log1p(lag(y, subject, {call}))", ragged)
    assert list(design.index) == list(expected.index)
    assert_allclose(design.fixed[:, 1], expected)


def test_a_row_that_is_left_out_is_still_the_next_rows_past(table):
    data = table.assign(z=table.z.mask(table.visit == 2), w=1 * (table.visit != 3), x=table.x.mask(table.visit == 5))
    design = build_design("y ~ z + lag(x, subject, visit)", data, weights="w")
    assert_array_equal(design.fixed[:, 2], table.x[table.visit.isin([3, 4])])


@pytest.mark.parametrize(
    "times",
    [
        pd.Categorical(["1982", "1983", "1984", "1985", "1986"]),
        pd.date_range("2020-03-15", periods=5, freq="7D", tz="Europe/Paris"),
        pd.date_range("2020-01-31", periods=5, freq="ME"),
        pd.date_range("2020-01-01", periods=5, freq="MS", tz="Europe/London"),
        pd.date_range("2020-01-01", periods=5, freq="QS", tz="Australia/Sydney"),
        pd.date_range("2019-07-01", periods=5, freq="12MS").strftime("%Y-%m-%d"),
        pd.date_range("2020-01-01", periods=5, freq="h"),
        pd.date_range("2020-01-01", periods=5, freq="10min"),
        pd.period_range("2020Q3", periods=5, freq="Q"),
    ],
)
def test_dates_count_in_their_own_step(ragged, times):
    data = ragged.assign(when=times[ragged.visit - 1])
    design = reloaded(build_design("y ~ lag(x, subject, when)", data))
    assert_array_equal(design.fixed[:, 1], earlier(ragged, ragged.x).dropna())
    assert_array_equal(build_rows(design, data.loc[design.index, ["subject", "when"]]).fixed, design.fixed)


@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("lag(g, {})", "g1"),
        ("0 + lag(x > 5, {})", "0 + (x1 > 5)"),
        ("0 + lag(high, {})", "0 + (x1 > 5)"),
        ("lag(cut(x, c(0, 3, 6, 9)), {})", "cut(x1, c(0, 3, 6, 9))"),
        ("ns(lag(x, {}), 2):h + offset(lag(log(x), {}))", "ns(x1, 2):h + offset(log(x1))"),
        ("lag(x - lag(x, {}), {})", "I(x1 - x2)"),
        ("within(lag(x, {}), subject) + (lag(x, {}) | subject)", "within(x1, subject) + (x1 | subject)"),
        ("I(day - lag(day, {})) + lag(as.numeric(day), {})", "I(day - day1) + as.numeric(day1)"),
        ("x + lag(x, {}) - lag(x, {})", "x"),
    ],
)
def test_a_lag_is_a_column_like_any_other_also_when_saved(table, formula, by_hand):
    data = table.assign(high=table.x > 5, day=pd.Timestamp("2020-01-01") + pd.to_timedelta(table.y, unit="D"))
    before = data.groupby("subject").shift()
    data = data.assign(g1=before.g, x1=before.x, x2=data.groupby("subject").x.shift(2), day1=before.day)
    design = build_design("y ~ " + formula.replace("{}", "subject, visit"), data)
    expected = build_design(f"y ~ {by_hand}", data)
    for found in (design, reloaded(design)):
        for rows in (found, build_rows(found, data.loc[found.index]), build_rows(found, found.frame)):
            assert_allclose(rows.fixed - rows.fixed[0], expected.fixed - expected.fixed[0], atol=1e-12)
            assert_allclose(rows.fixed, design.fixed, atol=1e-12)
            assert_allclose(rows.offset, expected.offset)
    assert reloaded(design).recipe == design.recipe


def test_the_first_count_explains_only_later_rows(ragged):
    ordered = ragged.sort_values("visit").groupby("subject")
    design = build_design("y ~ first(y, subject, visit)", ragged)
    assert set(ragged.index) - set(design.index) == set(ordered.head(1).index)
    assert_array_equal(design.fixed[:, 1], ordered.y.transform("first")[design.index])
    design = build_design("y ~ first(x, subject, visit)", ragged)
    assert_array_equal(design.fixed[:, 1], ordered.x.transform("first")[ragged.index])


def test_new_rows_find_their_past_among_themselves_and_then_in_the_saved_fit(table):
    design = reloaded(build_design("y ~ lag(y, subject, visit) + first(y, subject, visit)", table))
    counts = table.set_index(["subject", "visit"]).y
    forecast = pd.DataFrame({"subject": ["3", "3", "4"], "visit": [6, 6, 2]})
    expected = [[counts[3, 5], counts[3, 1]]] * 2 + [[counts[4, 1]] * 2]
    assert_array_equal(build_rows(design, forecast).fixed[:, 1:], expected)

    new = pd.DataFrame({"subject": [3, 3, 99, 99, 99], "visit": [5, 6, 9, 8, 11], "y": [70, None, None, 80, 1]})
    with pytest.warns(JaxqrWarning, match="2 of 5 rows have no value of lag.* The first is row 3"):
        frame, usable = with_past(design, new)
    expected = [[counts[3, 4], counts[3, 1]], [70, counts[3, 1]], [80, 80]]
    assert_array_equal(build_rows(design, frame[usable]).fixed[:, 1:], expected)

    given = pd.DataFrame({"lag(y, subject, visit)": [2], "first(y, subject, visit)": [9]})
    assert_array_equal(build_rows(design, with_past(design, given)[0]).fixed, [[1, 2, 9]])
    with refused("No new row has a value of lag(y, subject, visit)"):
        with_past(design, forecast.assign(visit=8))
    with refused("For lag(y, subject, visit): the new table has no column 'visit'"):
        with_past(design, forecast[["subject"]])
    with refused("meets a repeated time: in row 1 subject is 3 and visit is 6"):
        with_past(design, forecast.assign(subject=3, visit=[6, 6, 7], y=[1, 2, 3]))
    with refused("is negative"):
        with_past(design, forecast.assign(subject=3, visit=[6, 7, 8], y=[-9, 2, None]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(x)", "Write lag(x, id, time), where"),
        ("y ~ within(x, subject, visit)", "Write within(x, id), where"),
        ("y ~ lag(x, subject, visit, x = z)", "Cannot read"),
        ("y ~ lag(x, subject, visit, -1)", "one whole number, 1 or more"),
        ("y ~ lag(x, subject, visit, 1:2)", "a term for each"),
        ("y ~ lag(x, site, visit)", "repeated time: in row 5 site is north and visit is 1"),
        ("y ~ lag(x, subject, z)", "is not a whole number of periods"),
        ("y ~ lag(x, subject, g)", "'a' is not a number. Number the periods"),
        ("y ~ lag(x, subject, 2 * visit)", "If the periods are further apart"),
        ("y ~ lag(x, subject, 1)", "must be a column of periods"),
        ("y ~ lag(1, subject, visit)", "must read a column"),
        ("y ~ lag(ns(x, 2), subject, visit)", "makes several columns"),
        ("y ~ lag(within(x, subject), subject, visit)", "cannot hold a subject's mean"),
        ("y ~ between(x, 'subject')", "A subject must be named by a column"),
        ("y ~ between(g, subject)", 'between(dummy(g, "b"), subject)'),
        ("y ~ between(log1p(y), subject)", "on both sides"),
        ("y ~ x + between(x, subject) + within(x, subject)", "collinear"),
        ("y ~ within(patient / 7, subject)", "is 0 in every row"),
        ("lag(y, subject, visit) ~ x", "a row's own response"),
        ("y ~ (1 | lag(g, subject, visit))", "A grouping factor must be a column"),
        ("y ~ diff(x)", "I(x - lag(x, id, time))"),
    ],
)
def test_slips_are_named(table, formula, message):
    with refused(message):
        build_design(formula, table)


def test_a_code_for_a_missing_first_count_is_refused(table):
    with refused("row 0: -9 is negative"):
        build_design("y ~ lag(y, subject, visit)", table.assign(y=table.y.mask(table.visit == 1, -9)))


def test_columns_may_be_named_like_the_functions(table):
    data = table.rename(columns={"x": "lag", "z": "within", "subject": "my id"})
    design = build_design("y ~ lag + within + lag(lag, `my id`, visit) + within(within, `my id`)", data)
    assert design.terms[1:] == ("lag", "within", "lag(lag, `my id`, visit)", "within(within, `my id`)")
    assert parse_formula(design.formula, data).columns == ("y", "lag", "within", "my id", "visit")
