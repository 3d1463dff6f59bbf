import re

import numpy as np
import pandas as pd
import pytest

from jaxqr.design import build_design
from jaxqr.errors import InputError


def refused(message):
    return pytest.raises(InputError, match=re.escape(message))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ vist", "Did you mean 'visit'?"),
        ("y ~ sqr(x)", "Did you mean 'sqrt'?"),
        ("y ~ x + 1 | subject", "needs brackets"),
        ("y ~ x*(1 | subject)", "term of its own"),
        ("y ~ x:offset(z)", "term of its own"),
        ("y ~ (1 | subject) + (x | subject)", "'Intercept' twice"),
        ("y ~ 0 + (1 | subject)", "no fixed effect"),
        ("y ~ x^2", "write I(x ^ 2)"),
        ("y ~ x/4", "Wrap arithmetic in I()"),
        ("y ~ x +", "lacks a term"),
        ("y ~ log(x", "lacks a closing bracket"),
        ("y ~ log(.)", "only among the fixed terms"),
        ("y ~ lo(x)", "For a penalised smooth, write s(x)"),
        ("y ~ mgcv::te(x, z)", "Smooths of several variables are not supported"),
        ("y ~ ar1(0 + visit | subject)", "Structured covariances are not supported"),
        ("y ~ d(x)", "Compute the column in the table first"),
        ("y ~ I(1 < x < 2)", "Join them with &"),
        ("y ~ I(g < 'b')", "not an ordered category"),
        ("y ~ I(ordered(g) < 'd')", "'d' is not a level"),
        ("y ~ as.numeric(g)", "as.numeric(factor(x, levels"),
        ("y ~ cut(visit, c(1, 3, 5))", "row 0, where visit is 1, is outside the breaks"),
        ("y ~ factor(g, labels = c('p', 'q'))", "needs 3 labels"),
        ("y ~ site/factor(subject) + I(subject^2)", "collinear"),
        ("y ~ y", "both sides"),
        ("x + z", "one ~"),
        ("y ~ log(visit - 1)", "row 0, where visit is 1, is -inf"),
        ("y ~ I(log(z - 9) > 0)", "is nan"),
        ("y ~ offset(log(5 - visit))", "row 4, where visit is 5, is -inf"),
        ("y ~ log(g)", "'g', row 0: 'a' is not a number"),
        ("y ~ x + z + visit + I(2*x - z)", "'I(2 * x - z)' is a combination of 'x', 'z'."),
        ("y ~ I(x + 1.7e9) + I(z + 1.7e9) + I(x - z)", "'I(x - z)' is a combination of"),
        ("y ~ site + factor(subject)", "collinear"),
        ("y ~ x + I(0*x + 3)", "'I(0 * x + 3)' in the fixed effects is constant"),
        ("y ~ I(g == 'typo')", "is 0 in every row"),
        ("y ~ (x + I(x/3) | subject)", "random effects of 'subject' are collinear"),
        ("y ~ poly(visit, 5)", "needs 6 distinct values"),
        ("y ~ C(g, ref='d')", "'d' is not a level"),
        ("y ~ I(x * 1e90):I(z * 1e90)", "too large in row 0"),
    ],
)
def test_bad_formulas(table, formula, message):
    with refused(message):
        build_design(formula, table)


@pytest.mark.parametrize(
    "term",
    [
        "eval('1')",
        "__import__('math')",
        "I(x.__class__)",
        "I(log(x).real)",
        "np.load('x')",
        "I(x[0])",
        "I((lambda: x)())",
        "I([x for x in z])",
        "{x + 1}",
        "I(x * 9**9**9)",
        "I(x + 'a' * 10**10)",
        "exp(x, z)",
        "exp(x, out=z)",
        "poly(x, 2, _state=1)",
        "log(*x)",
    ],
)
def test_formula_text_is_never_run(table, term):
    with pytest.raises(InputError):
        build_design(f"y ~ {term}", table)


NAMES = [f"v{number}" for number in range(30)]


@pytest.mark.parametrize(
    "terms",
    [
        "*".join(NAMES),
        f"({'+'.join(NAMES)})^20",
        "+".join([f"({'+'.join(NAMES[:9])})^9"] * 300),
        "bs(x, df=10**9)",
        "poly(x, 10**9)",
        "factor(x)",
        "I(x %in% 1:10^9)",
        "cut(x, 10^9)",
        "interaction(a, b, a, b)",
        "ordered(a)",
        "factor(a):factor(b)",
        "(" * 500 + "x" + ")" * 500,
        f"I({'-' * 200}x)",
        f"I({'&'.join('x' * 2000)})",
        "+".join("x" * 20_000),
    ],
    ids=lambda terms: terms[:20],
)
def test_limits(terms):
    x = np.arange(10_000)
    with refused("limit"):
        build_design(f"y ~ {terms}", pd.DataFrame(dict.fromkeys(["y", "x", *NAMES], x)).assign(a=x % 100, b=x // 100))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", -1, "-1 is negative"),
        ("y", 2.5, "2.5 is fractional"),
        ("y", "many", "'many' is not a number"),
        ("y", np.inf, "inf is not finite"),
        ("x", -np.inf, "-inf is not finite"),
        ("x", "unknown", "'unknown' is not a number"),
        ("x", "007", "'007' looks like a code"),
        ("visit", -1, "-1 is a negative weight"),
        ("subject", 0, "0 is not a positive exposure"),
    ],
)
def test_bad_cells_are_named_by_column_and_first_line(table, column, value, message):
    table = table.astype({column: object}).set_axis(pd.RangeIndex(2, 62, name="line"))
    table.loc[[17, 30], column] = value
    with refused(f"Column {column!r}, line 17: {message}"):
        build_design("y ~ x", table, weights="visit", exposure="subject")


def test_a_stray_word_is_allowed_in_an_explicit_factor(table):
    table["dose"] = table.visit.astype(str).replace("5", "high")
    assert build_design("y ~ factor(dose)", table).terms[-1] == "factor(dose)[T.high]"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[:0], "no rows"),
        (lambda table: table.assign(x=np.nan), "every row has a missing value (60 in 'x')"),
        (lambda table: table.assign(y=0), "all zero"),
        (lambda table: table[:5], "'subject' has a single level"),
        (lambda table: table.assign(x="a"), "'x' is constant"),
        (lambda table: table.assign(x=table.x.map("{:.2f}".format).str.replace(".", ",")), "is not a number"),
        (lambda table: table.assign(subject=[7, "7", 8] * 20), "holds 7, '7'"),
        (lambda table: table.rename(columns={"z": "x"}), "2 columns named 'x'"),
    ],
)
def test_bad_tables(table, change, message):
    with refused(message):
        build_design("y ~ x + (1 | subject)", change(table))


def test_bad_options(table):
    with refused(
        "patient 0 has rows in more than one 'site'. If subjects are numbered afresh in each, write (1 | site:"
    ):
        build_design("y ~ (1 | patient)", table, cluster="site")
    with refused("weights must be the name of a column"):
        build_design("y ~ x", table, weights=np.ones(60))
    with refused("For exposure: the table has no column 'visits'. Did you mean 'visit'?"):
        build_design("y ~ x", table, exposure="visits")
