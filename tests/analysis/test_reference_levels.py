"""Effects compare with the level that the coefficients compare with."""

import numpy as np
import pandas as pd
import pytest
from fits import DATA
from numpy.testing import assert_allclose

import jaxqr
from jaxqr.analysis.prediction.covariates import compared_values
from jaxqr.design import build_design

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
ROWS = np.arange(48)
TABLE = pd.DataFrame({"y": ROWS % 7, "id": ROWS // 4, "visit": ROWS % 4 + 1, "arm": np.array(list("abc"))[ROWS % 3]})


@pytest.mark.parametrize(
    ("terms", "name", "values"),
    [
        ("factor(visit)", "visit", [1, 2, 3, 4]),
        ("C(visit, ref = 4)", "visit", [4, 1, 2, 3]),
        ("C(visit, contr.SAS)", "visit", [4, 1, 2, 3]),
        ("C(visit, contr.sum)", "visit", [1, 2, 3, 4]),
        ("C(arm, Treatment(reference = 'b'))", "arm", ["b", "a", "c"]),
        ("relevel(arm, 'c') * visit", "arm", ["c", "a", "b"]),
        ("factor(arm, levels = c('c', 'b', 'a'))", "arm", ["c", "b", "a"]),
        ("ordered(arm, levels = c('b', 'unused', 'c', 'a'))", "arm", ["b", "c", "a"]),
        ("relevel(factor(visit, labels = c('w', 'x', 'y', 'z')), 'y')", "visit", [3, 1, 2, 4]),
        ("relevel(cut(visit, c(0, 2, 4)), '(2,4]')", "visit", [3, 1]),
        ("1 + (relevel(arm, 'b') | id)", "arm", ["b", "a", "c"]),
        ("relevel(lag(arm, id, visit), 'c')", "lag(arm, id, visit)", ["c", "a", "b"]),
    ],
)
def test_the_values_follow_the_formulas_levels(terms, name, values):
    assert compared_values(build_design(f"y ~ {terms}", TABLE), name) == values


def test_marginal_effects_and_pairs_have_the_coefficients_reference():
    table = DATA.assign(arm=np.where(DATA["treated"], "drug", "placebo"))
    fit = jaxqr.fit("y ~ x + relevel(arm, 'placebo') + (1 | subject)", table)
    effects = fit.marginal_effects("arm")
    assert set(effects["comparison"]) == {"drug vs placebo"}
    assert_allclose(np.sign(effects["estimate"]), np.sign(fit.coef().filter(like="T.drug", axis=0).iloc[0]))
    pairs = fit.pairwise("arm")
    assert set(pairs["contrast"]) == {"drug - placebo"}
    assert_allclose(pairs["estimate"], effects["estimate"])
