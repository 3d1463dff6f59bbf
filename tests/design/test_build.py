import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxqr.design import build_design
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.recipe import DesignOptions
from jaxqr.errors import JaxqrWarning


@pytest.mark.parametrize(
    ("bars", "expected"),
    [
        ("(x | subject)", {"subject": (("Intercept", "x"), (2,))}),
        ("(0 + x | subject)", {"subject": (("x",), (1,))}),
        ("diag(1 + g | subject)", {"subject": (("Intercept", "g[T.b]", "g[T.c]"), (1, 1, 1))}),
        ("(1 | subject) + (x + z - 1 | subject)", {"subject": (("Intercept", "x", "z"), (1, 2))}),
        ("(1 | site/patient)", {"site": (("Intercept",), (1,)), "site:patient": (("Intercept",), (1,))}),
        ("(1 | g:h) + (0 + x | h:g)", {"g:h": (("Intercept", "x"), (1, 1))}),
        ("(1 | g) + (1 | factor(visit))", {"g": (("Intercept",), (1,)), "visit": (("Intercept",), (1,))}),
    ],
)
def test_random_effects(table, bars, expected):
    design = build_design(f"y ~ {bars}", table)
    assert design.terms == ("Intercept",)
    assert {each.name: (each.terms, each.blocks) for each in design.groupings} == expected


def test_groupings_label_each_row(table):
    _, nested = build_design("y ~ (x | site/patient)", table).groupings
    assert list(nested.levels[nested.codes]) == list(table.site + ":" + table.patient.astype(str))
    assert_array_equal(nested.columns, np.c_[np.ones(60), table.x])


def test_labels_with_colons_stay_apart():
    table = pd.DataFrame({"y": [1, 2], "a": ["p:q", "p"], "b": ["r", "q:r"]})
    assert list(build_design("y ~ (1 | a:b)", table).groupings[0].levels) == ["p:'q:r'", "'p:q':r"]


def test_identifiers_read_as_text_keep_their_order(table):
    (grouping,) = build_design("y ~ (1 | subject)", table.astype({"subject": str})).groupings
    assert_array_equal(grouping.codes, table.subject - 1)


def test_offsets_and_exposure_add_up(table):
    design = build_design("y ~ offset(z) + g + offset(log(visit))", table, exposure="x", cluster="site")
    assert_allclose(design.offset, table.z + np.log(table.visit * table.x))
    assert design.covariates == ("g",)
    assert list(design.cluster.levels[design.cluster.codes]) == list(table.site)


def test_missing_rows_are_dropped_with_one_warning_and_weightless_rows_without(table):
    table = table.astype({"y": "Int64", "g": "category"}).assign(w=[0] * 5 + [1] * 55, unused=np.nan)
    table.loc[[0, 10, 11], "y"] = pd.NA
    table.loc[[11, 12], "g"] = None
    with pytest.warns(JaxqrWarning, match="Dropped 3 rows of 55 .* 2 in 'y', 2 in 'g'") as caught:
        design = build_design("y ~ g + (1 | subject)", table, weights="w")
    assert (len(caught), design.dropped, len(design.groupings[0].levels)) == (1, 3, 11)
    assert list(design.index) == [*range(5, 10), *range(13, 60)]
    assert list(design.frame) == ["y", "g", "subject", "w"]
    assert design.y.dtype == design.weights.dtype == np.float64


def test_a_weight_of_two_codes_rows_as_writing_them_twice_does(table):
    table["w"] = table.visit % 2 + 1
    formula = "y ~ scale(z) + ns(x, 3)"
    twice = build_design(formula, table.loc[table.index.repeat(table.w)])
    assert_array_equal(build_design(formula, table, weights="w").fixed, twice.fixed[~twice.index.duplicated()])


def test_row_order_changes_nothing(table):
    formula = "y ~ g*scale(z) + cr(x, 4) + poly(visit, 2) + (1 | site/patient)"
    design = build_design(formula, table)
    shuffled = build_design(formula, table.sample(frac=1, random_state=1))
    assert design.recipe == shuffled.recipe
    assert_allclose(shuffled.fixed, design.fixed[shuffled.index], rtol=0, atol=1e-15)
    assert_array_equal(shuffled.groupings[1].codes, design.groupings[1].codes[shuffled.index])


def test_the_recipe_keeps_the_options_apart_from_what_the_rows_taught(table):
    design = build_design("y ~ g + center(z)", table, weights="VISIT", cluster=["site"], bounds=(None, 50))
    assert design.options == DesignOptions(weights="visit", cluster="site", bounds=[None, 50.0])
    assert design.learned.kinds == {"g": "category", "z": "number"}
    assert design.learned.levels["g"].used == ["a", "b", "c"]
    assert design.learned.functions["center(z)"]["center"] == pytest.approx(np.average(table.z, weights=table.visit))


def test_reading_other_rows_teaches_the_recipe_nothing(table):
    design = build_design("y ~ x", table)
    assert Evaluator.as_fitted(table, design.recipe).kind("g") == "category"
    assert "g" not in design.learned.kinds


def test_categoricals_keep_their_order_and_lose_unused_levels(table):
    table["g"] = pd.Categorical(table.g, ["unused", "c", "a", "b"])
    assert build_design("y ~ g", table).terms == ("Intercept", "g[T.a]", "g[T.b]")


@pytest.mark.parametrize("convert", [lambda dates: dates, lambda dates: dates.dt.date, lambda dates: dates.astype(str)])
def test_dates_are_days_since_the_earliest(table, convert):
    dates = pd.Timestamp("2020-02-27") + pd.to_timedelta(table.visit, unit="D")
    table = table.assign(day=convert(dates), end=dates + pd.to_timedelta(table.subject, unit="D"))
    design = build_design("y ~ day + I(end - day) + I(day >= '2020-03-01') + I(day == '2020-02-29')", table)
    assert_array_equal(design.fixed[:, 1:], np.c_[table.visit - 1, table.subject, table.visit >= 3, table.visit == 2])


def test_text_that_is_all_numbers_is_read_as_numbers(table):
    with pytest.warns(JaxqrWarning, match="R would make a category"):
        assert_array_equal(build_design("y ~ visit", table.astype(str)).fixed[:, 1], table.visit)


@pytest.mark.parametrize(
    ("terms", "constant"),
    [
        ("x", (0,)),
        ("0 + x", ()),
        ("0 + x + g + h", (1, 2, 3)),
        ("0 + I(z > 0) + I(z <= 0)", (0, 1)),
        ("0 + I(z > 0)", (0, 1)),
        ("0 + as.numeric(z > 0)", ()),
    ],
)
def test_constant_columns(table, terms, constant):
    assert build_design(f"y ~ {terms}", table).constant == constant


@pytest.mark.parametrize(
    ("terms", "margins"),
    [
        ("x*g", ((), (), (), (), (1, 2, 3), (1, 2, 3))),
        ("I((x - 5)^3) + I(x^2) + x + log(x)", ((), (2, 3), (3,), (), ())),
        ("poly(x, 2, raw=T) + z + I(x*z)", ((), (), (1,), (), (1, 3))),
    ],
)
def test_margins(table, terms, margins):
    assert build_design(f"y ~ {terms}", table).margins == margins


@pytest.mark.parametrize("start", ["1", "0 + g"])
def test_awkward_units_are_not_collinear(table, start):
    table = table.assign(
        year=2000 + table.visit, income=table.x * 1e9, trace=table.z * 1e-12, clock=1.7e9 + table.subject
    )
    design = build_design(f"y ~ {start} + year + I(year^2) + I(year^3) + income + trace + clock", table)
    assert design.terms[-1] == "clock"


def test_wide_designs_are_within_the_limits():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(2400, 200))).add_prefix("x").assign(y=1, g=np.arange(2400) % 2000)
    assert len(build_design(f"y ~ {' + '.join(table.columns[:200])} + factor(g)", table).terms) == 2200
