"""Interactions with cells that have no rows."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqr
from jaxqr import InputError, JaxqrWarning
from jaxqr.analysis.diagnostics.design_notes import table_notes
from jaxqr.analysis.prediction.covariates import is_continuous
from jaxqr.design import build_design, build_rows, design_from_record, design_to_record

RANDOM = np.random.default_rng(0)
FULL = pd.DataFrame(itertools.product("ab", (1, 2, 3), "fm", range(8)), columns=["arm", "visit", "sex", "n"]).assign(
    y=RANDOM.poisson(6, 96), x=RANDOM.normal(size=96), on=lambda t: t.arm == "b", coded=lambda t: 1 * t.on
)
FULL = FULL.assign(id=FULL.arm + FULL.sex + FULL.n.astype(str), year=2000 + FULL.n, k=np.where(FULL.n % 2, "u", "v"))
LAST = "arm == 'b' and visit == 3"
REFERENCE = "arm == 'a' and visit == 1"


def dropping(terms, table):
    with pytest.warns(JaxqrWarning, match="fixed effects leave out"):
        return build_design(f"y ~ {terms}", table)


@pytest.mark.parametrize(
    ("terms", "empty", "lost"),
    [
        *itertools.product(
            [f"{arm} * factor(visit)" for arm in ("arm", "on", "coded", "0 + arm", "0 + k + arm", "C(arm, contr.sum)")],
            [LAST, REFERENCE, "arm == 'b' and visit == 1"],
            [1],
        ),
        ("arm * factor(visit) * sex", LAST, 2),
        ("arm * factor(visit) * sex", f"{REFERENCE} and sex == 'f'", 1),
        ("arm * factor(visit) * year", REFERENCE, 2),
        ("arm * factor(visit) * ns(x, 2)", LAST, 3),
        ("coded * I(visit > 1)", REFERENCE, 1),
        ("(arm + sex + k)^2", "(arm == 'a') == (sex == 'f') == (k == 'u')", 1),
    ],
)
def test_the_model_keeps_its_span_and_refuses_the_empty_cell(terms, empty, lost):
    is_empty = FULL.eval(empty)
    design = dropping(terms, FULL[~is_empty])
    whole = build_design(f"y ~ {terms}", FULL)
    assert len(design.terms) == len(whole.terms) - lost
    if "ns(" not in terms:  # Its knots move with the rows.
        columns = whole.fixed[~is_empty]
        assert_allclose(design.fixed @ np.linalg.lstsq(design.fixed, columns)[0], columns, atol=1e-6)
    description, arrays = design_to_record(design)
    loaded = design_from_record(json.loads(json.dumps(description)), arrays)
    assert list(table_notes(loaded)) == list(table_notes(design)) != []
    assert_allclose(build_rows(loaded, design.frame).fixed, design.fixed, atol=1e-12)
    build_rows(loaded, FULL[~is_empty].assign(x=1e4, year=0))
    for row in FULL.index[is_empty][[0, -1]]:
        with pytest.raises(InputError, match=f"In row {row}, .* never saw that combination"):
            build_rows(loaded, FULL.loc[[design.index[0], row]])


@pytest.mark.parametrize(("visit", "dose"), [(1, 0), (3, 0), (1, 2.5), (3, 2.5)])
def test_a_cell_with_one_dose_has_no_slope_and_predicts_that_dose_alone(visit, dose):
    table = FULL.assign(x=FULL.x.mask(FULL.visit == visit, dose))
    design = dropping("x * factor(visit)", table)
    assert design.terms[-1] == "x:factor(visit)[T.2]"
    assert is_continuous(design, "x")
    assert_array_equal(build_rows(design, table).fixed, design.fixed)
    with pytest.raises(InputError, match=f"visit is {visit}.* never saw"):
        build_rows(design, table.assign(x=table.x + 1e-6))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("arm * factor(visit) + I(coded * (visit == 2))", "collinear"),
        ("arm * factor(visit) + coded", "collinear"),
        ("x + x:I(arm == 'typo')", "is 0 in every row"),
        ("x + (arm * factor(visit) | n)", "random effects of 'n'"),
    ],
)
def test_other_collinearities_are_still_refused(terms, message):
    with pytest.raises(InputError, match=message):
        build_design(f"y ~ {terms}", FULL.query(f"not ({LAST})"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_a_fit_answers_what_it_can_and_refuses_the_rest(tmp_path):
    formula = "y ~ arm * factor(visit) + x + (1 | id)"
    table = FULL.query(f"not ({REFERENCE})")
    jaxqr.fit(formula, table).save(tmp_path / "fit.nc")
    fit = jaxqr.load(tmp_path / "fit.nc")
    poisson = jaxqr.poisson_mixed(formula, table)
    assert "leave out" in str(fit)
    assert fit.anova()["p_value"].notna().all()
    assert np.isfinite(fit.marginal_effects(["arm", "x"], at={"visit": [2, 3]})["se"]).all()
    assert np.isfinite(poisson.summary()["estimate"]).all()
    assert np.isfinite(jaxqr.cross_validate(formula, table, folds=2)["check_loss"]).all()
    jaxqr.plots.fan(fit, "visit", at={"arm": "b"})
    fit.report(tmp_path / "fit.html")
    assert "averaged over visit" in (tmp_path / "fit.html").read_text("utf-8")
    for ask in (
        lambda: fit.predict(FULL),
        fit.marginal_effects,
        lambda: jaxqr.plots.fan(fit, "visit", at={"arm": "a"}),
    ):
        with pytest.raises(InputError, match=r"never saw that combination.* use at="):
            ask()
