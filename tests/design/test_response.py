"""Measurements, bounds and transformations, before any sampling."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxqr import InputError, read_table
from jaxqr.analysis.prediction.covariates import is_continuous
from jaxqr.analysis.prediction.rounding import as_recorded, cell_tops
from jaxqr.analysis.prediction.scales import untransformed
from jaxqr.design import build_design, build_rows, design_from_record, design_to_record
from jaxqr.design.response.transformation import Transformation
from jaxqr.design.scaling import FINEST
from jaxqr.preparation.panel import canonical_order

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RANDOM.normal(size=200), "y": RANDOM.uniform(0.05, 0.95, 200), "n": RANDOM.poisson(4, 200)})


def measured(formula="y ~ x", table=TABLE, **options):
    return build_design(formula, table, response="continuous", **options)


def transformation(left):
    design = measured(f"{left} ~ x")
    return Transformation(design.parsed.response, design.frame, design.recipe, "This")


@pytest.mark.parametrize("value", [2.5, -1])
def test_a_count_that_is_none_names_the_option(value):
    with pytest.raises(InputError, match=r'row 3.*response="continuous"'):
        build_design("n ~ x", TABLE.assign(n=TABLE["n"].where(TABLE.index != 3, value)))


@pytest.mark.parametrize(("times", "plus"), [(1e-6, 0), (1e9, 0), (3, -7), (1e-6, 1e-5)])
def test_other_units_give_the_sampler_the_same_rows(times, plus):
    first = measured("y ~ x + offset(x)")
    other = measured(f"y ~ x + offset({times} * x)", TABLE.assign(y=TABLE["y"] * times + plus))
    assert_array_equal(first.standardised, other.standardised)
    assert_array_equal(canonical_order(first), canonical_order(other))
    assert_allclose(other.scaling.restore(other.standardised, other.offset), other.y, atol=1e-8 * times)


def test_the_order_of_the_rows_and_writing_a_row_twice_change_no_scaling():
    table = TABLE.assign(y=TABLE["y"].round(2), w=1 + TABLE["n"] % 3)
    assert measured(table=table).scaling == measured(table=table.sample(frac=1, random_state=0)).scaling
    assert_allclose(
        measured(table=table, weights="w").scaling, measured(table=table.loc[table.index.repeat(table["w"])]).scaling
    )


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (TABLE["n"] / 2, 0.5),
        ((TABLE["n"] / 10 + 0.1 * TABLE.index) - 0.1 * TABLE.index, 0.1),  # Equal but for their arithmetic.
        (TABLE["n"].where(TABLE.index > 0, 9.4217), 1),
        (TABLE["y"], 0),
        (TABLE["y"].where(TABLE.index != 7, 999999999), 0),
        (TABLE["y"].where(TABLE.index > 120, -500), 0),  # A heap at an end is no rounding.
        (np.arange(200.0), 0),  # A grid with no ties shows no rounding.
    ],
)
def test_the_resolution_is_the_usual_gap_between_ties(values, step):
    scaling = measured(table=TABLE.assign(y=values)).scaling
    assert scaling.step == pytest.approx(step or FINEST * scaling.unit)


def test_without_an_intercept_there_is_no_origin():
    assert measured("y ~ 0 + x").scaling.origin == 0
    design = measured("y ~ 0 + factor(n > 3) + x")
    assert_allclose(design.fixed @ design.origin, np.quantile(TABLE["y"], 0.5, method="inverted_cdf"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(0 * y + 3) ~ x", {}, "the same in every row"),
        ("y ~ x + offset(y)", {}, "less its offset is the same"),
        ("y ~ x", {"exposure": "n"}, "exposure belongs to counts"),
        *[("y ~ x", {"bounds": each}, "must be a pair") for each in (3, "01", (1, 2, 3), {"lower": 0, "upper": 1})],
        *[("y ~ x", {"bounds": (each, None)}, "lower bound must be") for each in (np.nan, True, np.inf, [0])],
        ("y ~ x", {"bounds": ("limit", None)}, "For bounds: the table has no column 'limit'"),
        ("y ~ x", {"bounds": (1, 0)}, "must lie under the upper"),
        (
            "y ~ x",
            {"bounds": (None, 0.9)},
            rf"row {np.argmax(TABLE['y'] > 0.9)}: 0.9\d+ is beyond its upper bound, 0.9\.",
        ),
        ("log(y) ~ x", {"bounds": (0.1, None)}, r"Column 'y', row \d+: 0.0\d+ is beyond its lower bound"),
        ("y ~ x", {"bounds": ("y", None)}, "Every value of 'y' is at a bound"),
        ("I(y - x) ~ 1", {"bounds": (0, None)}, "needs one column on the left"),
        ("I((y - 0.5)^2) ~ x", {"bounds": (0, None)}, "only rises or only falls"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        measured(formula, **options)


@pytest.mark.parametrize("bounds", [(0.5, None), (-1, None), (None, 0), (None, "y")])
def test_a_counts_bound_is_a_count(bounds):
    with pytest.raises(InputError, match="bound of a count"):
        build_design("n ~ x", TABLE, bounds=bounds)


def test_a_bound_of_zero_hides_no_count_and_infinite_ones_are_none():
    assert not build_design("n ~ x", TABLE, bounds=(0, 99)).is_censored
    assert build_design("n ~ x", TABLE, bounds=(-np.inf, np.inf)).bounds is None


def test_a_column_of_bounds_costs_no_row_is_no_term_and_is_saved():
    table = TABLE[["x"]].assign(y=TABLE["y"].clip(0.3), limit=np.where(TABLE.index % 2, 0.3, np.nan))
    design = measured("log(y) ~ .", table, bounds=("limit", 1))
    assert (design.terms, len(design.y)) == (("Intercept", "x"), 200)
    assert_array_equal(design.censoring, -1 * (table["y"] == table["limit"]))
    again = design_from_record(*design_to_record(design))
    assert again.scaling == design.scaling
    new = pd.DataFrame({"x": 0.0, "limit": [0.5, np.nan, 0]})
    assert_array_equal(build_rows(again, new).bounds, [[np.log(0.5), -np.inf, -np.inf], [0, 0, 0]])
    with pytest.raises(InputError, match="no column 'limit'"):
        build_rows(design, new[["x"]])


def test_a_falling_left_side_turns_the_bounds_round():
    design = measured("I(1 / y) ~ x", TABLE.assign(y=TABLE["y"].clip(0.25)), bounds=(0.25, None))
    assert_array_equal(design.censoring, TABLE["y"] <= 0.25)
    assert ([-np.inf, 4] == design.bounds.T).all()


@pytest.mark.parametrize(
    ("left", "inverse", "low", "high"),
    [
        ("log(y)", np.exp, -200, 200),
        ("log(y / (1 - y))", lambda t: 1 / (1 + np.exp(-t)), -30, 30),
        ("I(1 / y)", lambda t: 1 / t, 1e-9, 1e9),
        ("sqrt(y)", lambda t: np.maximum(t, 0) ** 2, -5, 50),
        ("I(y^2)", lambda t: np.maximum(t, 0) ** 0.5, -5, 50),
        ("I(3 - 2 * y)", lambda t: (3 - t) / 2, -1e9, 1e9),
        ("scale(y)", lambda t: TABLE["y"].mean() + TABLE["y"].std() * t, -1e3, 1e3),
    ],
)
def test_a_left_side_is_undone_far_beyond_the_fitted_values(left, inverse, low, high):
    function = transformation(left)

    @settings(max_examples=5, derandomize=True, deadline=None)
    @given(st.lists(st.floats(low, high), min_size=20, max_size=20))
    def check(values):
        values = np.array([low, high, *values])
        assert_allclose(function.invert(values), inverse(values), rtol=1e-12, atol=1e-12)

    check()
    assert_array_equal(function.invert(function(function.known)), function.known)


def test_beyond_its_domain_a_left_side_goes_on_in_its_direction():
    assert_allclose(
        transformation("log(y / (1 - y))").extended(np.array([-1, 0, 0.5, 2])), [-np.inf, -np.inf, 0, np.inf]
    )
    assert_allclose(transformation("I(1 / y)").extended(np.array([-1.0, 0, 4])), [np.inf, np.inf, 0.25])


def test_a_flat_left_side_cannot_be_undone():
    with pytest.raises(InputError, match="is flat"):
        transformation("pmax(y, 0.5)").invert(np.ones(1))


@pytest.mark.parametrize(
    ("cell", "advice"),
    [
        ("<50", "50, None"),
        ("≤ 0.5", "0.5, None"),
        ("10+", "None, 10"),
        (">=1e3", "None, 1e3"),
        ("7 or more", "None, 7"),
    ],
)
@pytest.mark.parametrize("marked", [2, 150])
def test_a_marked_limit_is_told_how_to_be_declared(cell, advice, marked, tmp_path):
    table = TABLE.assign(n=np.where(TABLE.index < marked, cell, (TABLE.index % 30).astype(str)))
    table.to_csv(tmp_path / "table.csv", index=False)
    for formula, source in (("n ~ x", lambda: table), ("log(n) ~ x", lambda: read_table(tmp_path / "table.csv"))):
        with pytest.raises(InputError, match=rf"joint=True and bounds=\({advice}\)"):
            build_design(formula, source())


def test_a_stray_value_does_not_set_the_unit_and_an_absurd_one_is_refused():
    assert measured(table=TABLE.assign(y=TABLE["y"].where(TABLE.index != 7, 1e9))).scaling.unit == pytest.approx(
        measured().scaling.unit, 0.02
    )
    with pytest.raises(InputError, match=r"row 7.*too far"):
        measured(table=TABLE.assign(y=TABLE["y"].where(TABLE.index != 7, 1e30)))


@pytest.mark.parametrize("left", ["y", "log(y)"])
@pytest.mark.parametrize("stored", [lambda y: y.astype("f4"), lambda y: y.map("{:.15g}".format).astype(float)])
def test_a_bound_is_met_at_the_precision_of_its_file(left, stored):
    design = measured(f"{left} ~ x", TABLE.assign(y=stored(TABLE["y"].clip(0.3, 2 / 3))), bounds=(0.3, 2 / 3))
    assert_array_equal(design.censoring, 1.0 * (TABLE["y"] > 2 / 3) - (TABLE["y"] < 0.3))


@pytest.mark.parametrize(("left", "lower"), [("I(y^2)", -1), ("log(pmax(y, 0.5))", 0), ("log(y)", 0)])
def test_a_bound_outside_the_monotone_stretch_censors_nothing(left, lower):
    assert not measured(f"{left} ~ x", bounds=(lower, None)).is_censored


def test_ties_that_differ_in_their_last_digit_can_be_undone():
    design = measured("log(y) ~ x", TABLE.assign(y=TABLE["y"].round(1) + (10 + TABLE["x"]).round(1)))
    assert_allclose(untransformed(design, design.y, "response"), design.frame["y"])


def test_the_ends_of_a_domain():
    assert transformation("sqrt(y)").extended(np.zeros(1)) == 0
    assert transformation("I(1 / y)").invert(np.array([-1.0])) == np.inf


def test_a_bound_that_is_a_covariate_too_keeps_its_slope():
    table = TABLE.assign(days=20 + TABLE.index)
    assert is_continuous(build_design("n ~ x + log(days)", table, bounds=(None, "days")), "days")


def test_a_row_that_is_only_a_lag_must_keep_within_the_bounds_too():
    table = TABLE.assign(g=TABLE.index // 4, t=TABLE.index % 4, y=TABLE["y"].where(TABLE.index != 4, 999))
    with pytest.raises(InputError, match=r"row 4: 999\.0 is beyond"):
        measured("y ~ lag(y, g, t)", table, bounds=(None, 1))


def test_a_recorded_value_stands_for_its_cell():
    design = measured(table=TABLE.assign(y=TABLE["n"].clip(2, 5) / 10 + 0.1))
    assert_allclose(
        cell_tops(design, np.array([0.1, 0.29, 0.3, 0.39, 0.4, 0.62, 2])), [0.15, 0.25, 0.35, 0.35, 0.45, 0.65, 2.05]
    )
    assert_allclose(as_recorded(design, np.array([0.1, 0.26, 0.449, 0.66])), [0.1, 0.3, 0.4, 0.7])
