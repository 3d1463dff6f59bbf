"""What `anova` tests, on least squares, which is exactly the same fit in every coding."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxqr import JaxqrWarning
from jaxqr.analysis.inference.anova import anova
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.design import build_design

pytestmark = pytest.mark.filterwarnings("ignore:The fixed effects leave out")
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({name: RANDOM.choice([*"pqr"], 400, p=[0.5, 0.3, 0.2]) for name in "abc"}).assign(
    x=lambda t: RANDOM.normal(size=400) + (t.a == "q"),
    z=RANDOM.normal(size=400),
    on=RANDOM.integers(2, size=400),
    w=RANDOM.integers(1, 4, 400),
    y=lambda t: RANDOM.poisson(3 + 2 * (t.a == "q") * (t.b == "r")),
)


class LeastSquares(Intervals):
    """Three responses stand for the levels. Each has errors that the rows show, and a part of its own."""

    description = "least squares"

    def __init__(self, terms, table, levels=(0.25, 0.5, 0.75), shown=1.0):
        design = build_design(f"y ~ {terms}", table, weights="w")
        clusters = SimpleNamespace(design=design, units=SimpleNamespace(levels=table.index), count=400, parameters=1)
        super().__init__(levels, clusters, robust=True)
        self.shown = shown
        root = np.sqrt(design.weights)
        self.solver = np.linalg.pinv(design.fixed * root[:, None])
        responses = np.array([design.y**power * root for power in (1, 0.5, 1.5)[: len(levels)]])
        self.estimates = responses @ self.solver.T
        self.residuals = responses - self.estimates @ design.fixed.T * root

    def split(self, position):
        own = self.solver * np.abs(self.residuals[position]) ** position
        return self.shown * (self.solver * self.residuals[position]).T, own @ own.T

    def test_degrees(self, position, contrasts, repeats, across=False):
        return 399


def recoded(table):
    """The same table with other reference levels and origins."""
    orders = {"a": "rpq", "b": "qrp", "c": "rqp"}
    categories = {name: pd.Categorical(table[name], [*order]) for name, order in orders.items()}
    return table.assign(**categories, x=3 * table.x + 20, z=table.z - 5, on=1 - table.on)


def assert_same_tests(first, second):
    first = anova(first)
    second = anova(second)
    assert list(first["df"]) == list(second["df"])
    assert_allclose(first[["statistic", "p_value"]], second[["statistic", "p_value"]], rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize(
    "terms",
    [
        *("a * b", "a * b * c", "on * b", "a * x * z", "a * b * x", "a * ns(x, 3)", "a * poly(x, 2)", "a/b", "a/x"),
        *("a/(x * z)", "a * (x + I(x^2))", "x + I(x^2) + I(x^3)", "ns(x, 3) + on + on:x", "0 + a * b", "0 + a + x"),
        "0 + x * a",
    ],
)
@pytest.mark.parametrize("rows", ["y >= 0", "a != 'p' or b != 'p'", "a != 'r' or b != 'q'"])
def test_no_test_depends_on_a_reference_or_an_origin(terms, rows):
    table = TABLE.query(rows)
    assert_same_tests(LeastSquares(terms, table), LeastSquares(terms, recoded(table)))


def test_nor_on_which_of_two_interactions_lost_a_column():
    table = TABLE[~((TABLE.a == "p") == (TABLE.b == "p")) | ((TABLE.a == "p") != (TABLE.c == "p"))]
    assert_same_tests(LeastSquares("(a + b + c)^2", table), LeastSquares("(a + b + c)^2", recoded(table)))


@pytest.mark.parametrize("terms", ["0 + a * b", "C(a, contr.sum) * ordered(b)"])
def test_nor_on_the_contrasts_or_the_intercept(terms):
    assert_same_tests(LeastSquares("a * b", TABLE), LeastSquares(terms, TABLE))


@pytest.mark.parametrize(
    ("terms", "term", "others"),
    [
        ("a * b + x", "a", "b + x"),
        ("a * b * c", "a", "b * c"),
        ("a * b * c", "a:b", "a * c + b * c"),
        ("a * x + I(x^2)", "x", "a"),
        ("a * x + I(x^2)", "I(x ** 2)", "a * x"),
        ("a/x", "a", "x"),
        ("a/x", "a:x", "a"),
    ],
)
def test_with_known_variance_the_statistic_is_the_sum_of_squares_of_type_two(terms, term, others):
    def unexplained(terms):
        return np.sum(LeastSquares(terms, TABLE).residuals[0] ** 2)

    found = anova(LeastSquares(terms, TABLE, levels=(0.5,), shown=0)).set_index("term")["statistic"]
    assert found[term] == pytest.approx(unexplained(others) - unexplained(f"{others} + {term}"))


def test_the_table_says_what_was_tested():
    found = anova(LeastSquares("0 + a * b + x + I(x^2)", TABLE, levels=(0.5,)))
    assert list(found.columns) == ["term", "hypothesis", "statistic", "df", "p_value", "tested"]
    assert dict(zip(found["term"], found["tested"], strict=True)) == {
        "a": "differences, averaged over b",
        "b": "coefficients, averaged over a",
        "x": "coefficients, averaged over x",
        "I(x ** 2)": "coefficients",
        "a:b": "coefficients",
    }


def test_a_term_that_empty_cells_leave_nothing_has_no_test():
    intervals = LeastSquares("on * I(a == 'p')", TABLE.query("on == 0 or a != 'p'"), levels=(0.5,))
    with pytest.warns(JaxqrWarning, match="no test of on:"):
        assert list(anova(intervals)["df"]) == [1, 1, 0]
