"""A category of many levels takes one line wherever a fit is shown, and keeps its rows in the summary."""

import numpy as np
import pandas as pd
import pytest

import jaxqr
from experiments.studies.questions.common import MODELS
from jaxqr.analysis import text
from jaxqr.api.result import view_of
from jaxqr.cli.formats import show_summary
from jaxqr.design import build_design

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")


def panel(units):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(units * 8) // 8, "x": random.standard_normal(units * 8)})
    table["g"] = table.index % 3
    return table.assign(y=random.poisson(np.exp(3 + 0.3 * table["x"])))


@pytest.mark.parametrize(
    ("terms", "units", "printed"),
    [
        ("x + factor(id)", 20, ("Intercept", "x")),
        ("0 + C(id, contr.sum) + x", 20, ("x",)),
        ("factor(g) + x:factor(id)", 20, ("Intercept", "factor(g)[T.1]", "factor(g)[T.2]")),
        ("factor(id)", 19, ("Intercept", *(f"factor(id)[T.{level}]" for level in range(1, 19)))),
    ],
)
def test_twenty_levels_are_many(terms, units, printed):
    assert build_design(f"y ~ {terms}", panel(units)).printed_terms == printed


def test_the_line_stands_in_the_terms_place_with_its_worst_diagnostics():
    design = build_design("y ~ factor(id) + x", panel(20))
    summary = pd.DataFrame({"quantile": 0.5, "kind": "fixed", "term": design.terms, "rhat": 1.0, "ess": 900.0})
    summary[["mean", "sd", "lower", "upper"]] = 1.0
    summary.loc[3, "rhat"] = 1.2
    summary.loc[7, "ess"] = 30
    cells = text.cells_by_quantile(design, summary)
    assert cells["term"].tolist() == ["Intercept", "factor(id): 19 coefficients, see summary()", "x"]
    assert cells.iloc[1][["mean", "rhat", "ess"]].tolist() == ["", "1.200", "30"]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_a_fit_is_shown_without_its_dummies(model, tmp_path, capsys):
    fit = jaxqr.fit("y ~ factor(id) + x", panel(20), cluster="id", **MODELS[model])
    assert fit.summary()["term"].str.startswith("factor(id)[").sum() == 3 * 19
    show_summary(fit, "table")
    for shown, lines in ((str(fit), 3), (str(fit.at(0.5)), 1), (fit._repr_html_(), 3), (capsys.readouterr().out, 3)):
        table = shown.partition("Notes")[0]
        assert table.count("factor(id): 19 coefficients, see ") == lines
        assert "[T." not in table
    assert view_of(fit).intervals("robust").stood_in(0)[1] > 0
    assert not [note for note in fit.notes if "stands in" in note]
    if model == "joint":
        fit.report(tmp_path / "page.html")
        assert (tmp_path / "page.html").read_text().count("factor(id): 19 coefficients") == 3
