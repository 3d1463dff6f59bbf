"""The basis of `s()`, and what a formula may say of it."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

from jaxqr import InputError, JaxqrWarning
from jaxqr.design import build_design, build_rows, design_from_record, design_to_record
from jaxqr.preparation.basis import standard_basis

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "y": RANDOM.poisson(5, 120),
        "x": RANDOM.lognormal(size=120),
        "g": np.tile(["a", "b", "c"], 40),
        "t": np.arange(120) % 24,
        "month": np.arange(120) % 12 + 1,
        "id": np.arange(120) // 4,
    }
)


def test_the_penalty_is_the_integral_of_the_squared_second_derivative():
    for term in ("s(x, k = 9)", 's(x, k = 9, bs = "cc")'):
        (smooth,) = build_design(f"y ~ {term}", TABLE).smooths
        grid = np.linspace(smooth.spline.knots[0], smooth.spline.knots[-1], 200_001)
        bends = np.diff(smooth.spline(grid)[:, smooth.spline.straight :], 2, axis=0)
        assert_allclose(bends.T @ bends / np.sum(bends[:, 0] ** 2), np.eye(7), atol=2e-3)


def test_with_a_knot_at_each_value_a_ridge_on_it_is_scipys_smoothing_spline():
    table = TABLE.head(15).sort_values("x")
    design = build_design("y ~ s(x)", table)
    (smooth,) = design.smooths
    grid = np.linspace(table["x"].min(), table["x"].max(), 100_001)
    roughness = np.sum(np.diff(smooth.spline(grid)[:, 1], 2) ** 2) / (grid[1] - grid[0]) ** 3
    penalty = np.diag(0.3 * roughness * design.wiggly[0])
    fitted = design.fixed @ np.linalg.solve(design.fixed.T @ design.fixed + penalty, design.fixed.T @ design.y)
    assert_allclose(fitted, make_smoothing_spline(table["x"], table["y"], lam=0.3)(table["x"]), rtol=1e-3)


def test_the_basis_can_follow_a_sharp_bend_at_either_end_which_a_saved_fits_even_knots_cannot():
    age = np.linspace(0, 18, 600)
    height = 50 + 25 * (1 - np.exp(-2 * age)) + 5.5 * age
    for sign in (1, -1):
        design = build_design("y ~ s(x)", pd.DataFrame({"y": 1, "x": sign * age}))
        description, arrays = design_to_record(design)
        earlier = design_from_record(description | {"language": 2}, arrays)
        assert_allclose(np.diff(earlier.smooths[0].spline.knots), 18 / 19)
        worst = [
            np.abs(each.fixed @ np.linalg.lstsq(each.fixed, height)[0] - height).max() for each in (design, earlier)
        ]
        assert worst[0] < 0.2 and worst[1] > 1.5, "in cm, where a child's height is measured to about 0.5"


@pytest.mark.parametrize("values", [3, 19, 20, 21, 40])
def test_no_two_knots_lie_closer_than_two_values(values):
    (smooth,) = build_design("y ~ s(x)", TABLE.assign(x=np.arange(120) % values)).smooths
    assert len(smooth.spline.knots) == min(values, 20)
    assert np.diff(smooth.spline.knots).min() > 1 - 1e-9


@pytest.mark.parametrize(
    "terms",
    [
        "s(x, by = factor(id))",
        "s(x, k = 100, by = factor(id %% 30)) + s(log(x), k = 100, by = factor(id %% 31))",
        "factor(x %% 4990) + s(x)",
        "(factor(id %% 10) | g) + (factor(x %% 4995) | id)",
    ],
)
def test_too_many_columns_are_refused_before_any_is_built(terms):
    rows = np.arange(20_000)
    table = pd.DataFrame({"y": 1, "x": rows + 1.0, "id": rows % 4000, "g": rows % 7})
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 5,000 columns"):
        build_design(f"y ~ {terms}", table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * table["x"].nbytes


def test_the_columns_know_no_units_origin_or_order():
    design = build_design("y ~ s(x)", TABLE)
    moved = build_design("y ~ s(x)", TABLE.assign(x=1e6 * TABLE["x"] - 3e7).iloc[::-1])
    assert len(design.terms) == 20
    assert_allclose(moved.fixed[::-1], design.fixed, atol=1e-7)
    assert_allclose(design.fixed[:, 1:].mean(axis=0), 0, atol=1e-12)
    assert_allclose(design.fixed[:, 2:].var(axis=0).sum(), 1)


def test_a_frequency_counts_as_so_many_rows():
    weighted = TABLE.assign(w=np.arange(120) % 3 + 1)
    repeated = build_design("y ~ g + s(x, by = g)", weighted.loc[weighted.index.repeat(weighted["w"])])
    assert_allclose(
        build_design("y ~ g + s(x, by = g)", weighted, weights="w").fixed, build_rows(repeated, TABLE).fixed
    )


def test_standardising_keeps_the_prior_and_puts_the_smoothest_column_first():
    design = build_design("y ~ g + s(x, by = g)", TABLE)
    basis = standard_basis(design, np.arange(120)).fixed
    for smooth in design.smooths:
        rotation = basis[np.ix_(smooth.wiggly, smooth.wiggly)]
        columns = design.fixed @ basis[:, smooth.wiggly]
        assert_allclose(rotation.T @ rotation, np.eye(18), atol=1e-12)
        assert_allclose(columns.T @ columns, np.diag(np.sort(np.sum(columns**2, axis=0))[::-1]), atol=1e-9)


def test_each_level_has_a_curve_of_its_own_with_as_many_knots_as_it_can_use():
    table = TABLE.assign(x=TABLE["x"].mask(TABLE["g"] == "b", np.arange(120) % 5))
    design = build_design("y ~ g + s(x, by = g)", table)
    assert [(each.name, len(each.columns)) for each in design.smooths] == [
        (f"s(x, by=g)[{level}]", columns) for level, columns in zip("abc", (19, 4, 19), strict=True)
    ]
    assert design.shown_terms == ("Intercept", "g[T.b]", "g[T.c]")
    assert not design.fixed[np.ix_(table["g"] != "b", design.smooths[1].columns)].any()


def test_an_ordered_category_gives_differences_from_its_first_level():
    names = [each.name for each in build_design("y ~ g + s(x) + s(x, by = ordered(g))", TABLE).smooths]
    assert names == ["s(x)", "s(x, by=ordered(g))[b]", "s(x, by=ordered(g))[c]"]


@pytest.mark.parametrize(
    ("term", "period"),
    [('s(month, bs = "cc")', 12), ('s(month, bs = "cc", knots = c(0, 15))', 15), ('s(month + 0.5, bs = "cc")', 11)],
)
def test_a_cycle_repeats_and_december_is_not_january(term, period):
    design = build_design(f"y ~ {term}", TABLE)
    months = np.array([1, 2.5, 12])
    rows = [build_rows(design, pd.DataFrame({"month": months + each * period})) for each in (0, 3, -1)]
    assert_allclose([each.fixed for each in rows], [rows[0].fixed] * 3, atol=1e-10)
    assert not any(each.doubts for each in rows)
    assert np.allclose(rows[0].fixed[0], rows[0].fixed[2]) == (period == 11)


def test_a_cycle_of_whole_numbers_is_one_of_their_steps_longer_than_their_range():
    (smooth,) = build_design('y ~ s(t, bs = "cc")', TABLE.assign(t=TABLE["t"] // 6 * 6)).smooths
    assert smooth.spline.knots == [0, 6, 12, 18, 24]


def test_a_trend_and_a_season_may_have_more_columns_than_there_are_times():
    design = build_design('y ~ s(t) + s(month, bs = "cc")', TABLE)
    assert np.linalg.matrix_rank(design.fixed) == 24 < len(design.terms)


def test_beyond_the_data_a_curve_goes_on_straight_and_says_so():
    design = build_design("y ~ s(x)", TABLE)
    top = TABLE["x"].max()
    rows = build_rows(design, pd.DataFrame({"x": top + np.array([-1e-5, 0, 1, 5])}))
    slopes = np.diff(rows.fixed, axis=0) / np.array([1e-5, 1, 4])[:, None]
    assert_allclose(slopes, slopes[[1, 1, 1]], atol=1e-6)
    assert rows.doubts[0].startswith("2 of 4 rows lie beyond the range that s(x) was fitted on")
    assert not build_rows(design, TABLE).doubts


def test_a_record_gives_the_same_columns():
    dated = TABLE.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE["t"], "D"))
    with warnings.catch_warnings(action="error"):
        design = build_design('y ~ g + s(day, by = g) + s(month, bs = "cc") + (1 | id)', dated)
    assert_allclose(design_from_record(*design_to_record(design)).fixed, design.fixed)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        *((f"s(x, {each} = 1)", f"the option {each} is not supported") for each in ("fx", "m", "sp", "id", "xt", "pc")),
        *((f's(x, bs = "{each}")', f"bs = '{each}' is not supported") for each in ("tp", "ps", "re", "fs", "cs")),
        ("s(x, t)", "of one variable"),
        ("s(x, 5)", "its options have names"),
        ("te(x, t)", "several variables"),
        ("s(x, k = 2)", "k must be a whole number from 3"),
        ("s(x, k = 5, k = 6)", "gives k twice"),
        ("s(x, knots = c(0, 1))", 'needs bs = "cc"'),
        ('s(x, bs = "cc", knots = c(1, 0))', "two ends of the cycle"),
        ("s(x, by = t)", r"write by = factor\(t\)"),
        ("s(g)", "not a number"),
        ("s(x > 1)", "needs 3 distinct values, and has 2"),
        ("factor(month) + s(t, by = factor(month))", r"\[1\]: it needs 3 distinct"),
        *((each, "a term of its own") for each in ("s(x) * g", "I(s(x))", "(s(x) | id)", "offset(s(x))", "s(s(x))")),
        ("between(s(x), id)", "a term of its own"),
        ("x + s(x)", "both hold a straight line in x"),
        ("g + s(x) + s(x, by = g)", r"by = ordered\(g\)"),
        ("0 + s(x)", "Keep the intercept"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(terms, message):
    with pytest.raises(InputError, match=message):
        build_design(f"y ~ {terms}", TABLE)


@pytest.mark.parametrize(
    ("terms", "message"),
    [("s(x, by = g)", "add g to the formula"), ("g + s(x, by = ordered(g))", "its first level has no curve")],
)
def test_a_by_that_lacks_something_is_doubted(terms, message):
    with pytest.warns(JaxqrWarning, match=message):
        build_design(f"y ~ {terms}", TABLE)
