"""What comparing matrices with R's cannot show: names, new rows unlike the fitted ones, and the text of warnings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxqr.analysis.prediction.covariates import bracket, compared_values, is_continuous
from jaxqr.charts.profile import held_values
from jaxqr.cli.reading import read_for_fit
from jaxqr.design import build_design, build_rows, design_from_record, design_to_record
from jaxqr.errors import InputError, JaxqrWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table(table):
    return table.assign(b=table.z > 0, m=table.z.where(table.visit != 2), pop="p" + table.subject.astype(str))


def reloaded(design):
    return design_from_record(*design_to_record(design))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("b*x + I(visit == 4)", ["Intercept", "b", "x", "I(visit == 4)", "b:x"]),
        ("0 + b", ["b[False]", "b[True]"]),
        ("b/x", ["Intercept", "b", "b[False]:x", "b[True]:x"]),
        ("0 + b + h", ["b", "h[u]", "h[v]"]),
        ("x + I(x - 5):I(x > 5)", ["Intercept", "x", "I(x - 5):I(x > 5)"]),
        ("(visit == 4L) + sin(pi*x)", ["Intercept", "I(visit == 4)", "sin(pi * x)"]),
        ("0 + splines::ns(x, 2)", ["ns(x, 2)[1]", "ns(x, 2)[2]"]),
        ("0 + cut(x, c(0, 2.5, Inf))", ["cut(x, c(0, 2.5, Inf))[(0,2.5]]", "cut(x, c(0, 2.5, Inf))[(2.5,Inf]]"]),
        ("ordered(g)", ["Intercept", "ordered(g)[.L]", "ordered(g)[.Q]"]),
        ("C(g, contr.sum)", ["Intercept", "C(g, contr.sum)[S.a]", "C(g, contr.sum)[S.b]"]),
        ("interaction(h, b)", ["Intercept", *(f"interaction(h, b)[T.{x}]" for x in ("v.FALSE", "u.TRUE", "v.TRUE"))]),
    ],
)
def test_names(table, terms, names):
    assert list(build_design(f"y ~ {terms}", table).terms) == names


def test_each_column_knows_its_term(table):
    assert build_design("y ~ g*b", table).term_of == ("Intercept", "g", "g", "b", "g:b", "g:b")


def test_new_rows_use_the_fitted_breaks_and_codes(table):
    table["o"] = pd.Categorical(table.g, ["c", "unused", "b", "a"], ordered=True)
    design = reloaded(build_design("y ~ cut(visit, 2) + I(x > quantile(x, 0.5)) + as.numeric(o) + I(o > 'b')", table))
    new = pd.DataFrame({"visit": [3, 3.1], "x": [99, 98], "o": ["a", "c"]})
    assert_array_equal(build_rows(design, new).fixed[:, 1:], [[0, 1, 4, 1], [1, 1, 1, 0]])
    with pytest.raises(InputError, match="row 0, where visit is 6, is outside the breaks"):
        build_rows(design, new.assign(visit=6))


@pytest.mark.parametrize("terms", ["site/pop", "interaction(site, pop)"])
def test_a_combination_that_the_fit_never_saw_is_refused(table, terms):
    design = reloaded(build_design(f"y ~ {terms}", table))
    assert len(design.terms) == 12
    with pytest.raises(InputError, match="never saw"):
        build_rows(design, pd.DataFrame({"site": ["north"], "pop": ["p12"]}))


def test_a_chart_holds_nested_categories_at_values_that_occur_together(table):
    # North is the commonest site, but the commonest pop is in the west.
    table = table.iloc[[*range(20), *range(55, 60), 59]]
    assert held_values(build_design("y ~ x + site/pop", table), "x", None, np.ones(len(table), bool)) == {
        "site": "west",
        "pop": "p12",
    }


def test_uniquely_named_levels_nest_in_random_effects(table):
    assert [len(each.levels) for each in build_design("y ~ (1 | site/pop)", table).groupings] == [3, 12]


def test_a_formula_can_deal_with_missing_values(table):
    design = reloaded(build_design("y ~ x + is.na(m) + ifelse(is.na(m), mean(m, na.rm = TRUE), m)", table))
    assert design.dropped == 0
    rows = build_rows(design, pd.DataFrame({"x": 1, "m": [None, 7]}))
    assert_allclose(rows.fixed[:, 2:], [[1, table.m.mean()], [0, 7]])
    with pytest.raises(InputError, match="'x', row 0: the value is missing"):
        build_rows(design, pd.DataFrame({"x": [None], "m": [1]}))
    assert is_continuous(design, "m")
    before, after, gap = bracket(design, design.frame, "m", 1e-6)
    assert_allclose((after.fixed - before.fixed)[:, -1] / gap, table.m.notna())


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_missing_word_can_be_a_level(table, dtype):
    table["g"] = table.g.where(table.visit != 2).astype(dtype)
    design = reloaded(build_design("y ~ 0 + ifelse(is.na(g), 'none', g)", table))
    assert_array_equal(design.fixed[:, -1], table.visit == 2)
    assert_array_equal(build_rows(design, pd.DataFrame({"g": [np.nan]})).fixed, [[0, 0, 0, 1]])


def test_a_missing_date_can_be_filled(table):
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.visit.where(table.visit != 2), unit="D")
    design = reloaded(build_design("y ~ is.na(day) + ifelse(is.na(day), 0, day)", table))
    assert_array_equal(design.fixed[:5, 1:], [[0, 0], [1, 0], [0, 2], [0, 3], [0, 4]])


def test_bins_are_compared_once_each(table):
    design = build_design("y ~ cut(x, c(0, 3, 6, 9))*g", table)
    assert not is_continuous(design, "x")
    assert compared_values(design, "x") == [table.x[table.x > low].min() for low in (0, 3, 6)]


def test_the_dot_leaves_out_columns_with_another_role_and_is_not_expanded_again(table):
    table = table[["y", "x", "z", "g", "subject", "visit", "h"]].assign(w=2)
    design = build_design("y ~ . - h + (1 | subject)", table, weights="w", exposure="visit")
    assert design.terms == ("Intercept", "x", "z", "g[T.b]", "g[T.c]")
    assert_array_equal(build_rows(reloaded(design), table.drop(columns="h").assign(more=1)).fixed, design.fixed)
    assert build_design("y ~ .^2", table[["y", "x", "z", "g"]], cluster="g").terms == ("Intercept", "x", "z", "x:z")


def test_the_command_reads_every_column_for_the_dot(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("y;x;b\n1;0,5;TRUE\n2;1,5;FALSE\n4;2;TRUE\n")
    design = build_design("y ~ 0 + .", read_for_fit(str(path), ["y ~ 0 + ."], [], {}))
    assert_array_equal(design.fixed, [[0.5, 0, 1], [1.5, 1, 0], [2, 0, 1]])


def test_a_column_comes_before_a_value_of_the_same_name(table):
    assert_array_equal(build_design("y ~ I(2*pi)", table.assign(pi=table.x)).fixed[:, 1], 2 * table.x)
    with pytest.warns(JaxqrWarning, match="T in the formula is read as the column 't'"):
        build_design("y ~ I(b == T)", table.assign(t=table.visit % 2))


@pytest.mark.parametrize(
    ("doubtful", "plain"),
    [
        ("relevel(factor(patient), ref = 2)", "relevel(factor(patient), ref = '2')"),
        ("(g || subject)", "diag(g | subject)"),
        ("(1 | subject) + (0 + b | subject)", "(1 | subject) + (0 + as.numeric(b) | subject)"),
        ("as.numeric(dose)", "as.numeric(as.character(dose))"),
        ("I(dose > 20)", "I(as.numeric(as.character(dose)) > 20)"),
        ("digits", "as.numeric(digits)"),
    ],
)
def test_each_warning_has_a_spelling_that_means_the_same_without_it(table, doubtful, plain):
    table = table.assign(dose=pd.Categorical(10 * table.visit, [50, 40, 30, 20, 10], True), digits=table.visit.map(str))
    with pytest.warns(JaxqrWarning, match="R |lme4"):
        first = build_design(f"y ~ {doubtful}", table)
    second = build_design(f"y ~ {plain}", table)
    assert_array_equal(first.fixed, second.fixed)
    assert [each.blocks for each in first.groupings] == [each.blocks for each in second.groupings]


def test_a_record_without_a_language_is_read_in_the_first(table):
    description, arrays = design_to_record(build_design("y ~ I(2 * visit %% 3) + z - z", table))
    del description["language"], description["headers"]
    description["terms"] = [["Intercept", "I(2 * visit % 3)"]]
    design = reloaded(design_from_record(description, arrays))
    assert_array_equal(build_rows(design, table).fixed[:, 1], 2 * table.visit % 3)
    with pytest.raises(InputError, match="unknown version"):
        design_from_record(description | {"language": 99, "headers": []}, arrays)
