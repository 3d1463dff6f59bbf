"""The tables of effects from the command line, and the commands that take them."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
from joint_fits import DATA, tilted
from numpy.testing import assert_allclose

import jaxqr
from jaxqr.cli.formats import read_answer
from jaxqr.table import to_csv_text

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
NUMBERS = ["estimate", "se", "lower", "upper"]


def table_of(result):
    return pd.read_csv(io.StringIO(result.stdout))


def test_marginal_pairwise_and_wald_give_the_librarys_tables(run, saved, expected):
    found = table_of(run("marginal", saved, "dose", "--over", "région=Genève", "--format=csv"))
    assert_allclose(found[NUMBERS], expected.marginal_effects("dose", over={"région": "Genève"})[NUMBERS])
    found = table_of(run("pairwise", saved, "région", "--compare=ratio", "--format=csv"))
    assert_allclose(found[NUMBERS], expected.pairwise("région", compare="ratio")[NUMBERS])
    other = "région[T.Zürich]"
    found = table_of(run("wald", saved, "dose", "--equal", "dose", other, "--format=csv"))
    assert_allclose(found, expected.wald_test(["dose", other]))
    assert "--joint" in run("population", saved, "région", status=2).stderr


@pytest.mark.parametrize("form", ["json", "csv"])
def test_written_tables_are_pooled_and_drawn(run, saved, expected, form):
    written = run("pairwise", saved, "région", "--compare=ratio", f"--format={form}").stdout
    for name in "ab":
        Path(f"{name}.{form}").write_text(written, encoding="utf-8")
    found = table_of(run("pool", f"a.{form}", f"b.{form}", "--format=csv"))
    assert_allclose(found[NUMBERS], jaxqr.pool([expected.pairwise("région", compare="ratio")] * 2)[NUMBERS], rtol=1e-6)
    assert "not some of each" in run("pool", f"a.{form}", saved, status=2).stderr
    run("plot", f"a.{form}", "--out", "a.png")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "estimate or mean" in run("plot", "visits.csv", "--out", "a.png", status=2).stderr


def test_labels_come_back_from_csv_as_they_were():
    table = pd.DataFrame({"comparison": ["-2 vs -1", "0 vs -1"], "contrast": ["01", "1 / 0"], "estimate": [0.5, 1.5]})
    Path("table.csv").write_text(to_csv_text(table))
    assert read_answer("table.csv").to_dict("list") == table.to_dict("list")


def test_validate_compares_formulas(run):
    formulas = ["--formula", "count ~ dose + région + (1 | subject)", "--formula", "count ~ région + (1 | subject)"]
    found = table_of(
        run(
            "validate",
            "visits.csv",
            *formulas,
            "--folds=2",
            "--replicates=2",
            "--draws=100",
            "--warmup=40",
            "--format=csv",
        )
    )
    assert found["formula"].unique().tolist() == formulas[1::2]
    assert (found["difference"].tail(3) > 0).all()


@pytest.mark.slow
def test_a_joint_fits_population_leads_its_report_and_new_rows_get_scores(run):
    tilted().save("joint.nc")
    written = run("population", "joint.nc", "treated", "--above=30,40", "--simultaneous", "--format=json").stdout
    expected = tilted().population_effects("treated", above=[30, 40], simultaneous=True)
    assert_allclose(pd.DataFrame(json.loads(written)["effects"])[NUMBERS], expected[NUMBERS])
    assert "1 - 0" in run("population", "joint.nc", "treated", "--quantiles=0.5").stdout
    Path("Primary.json").write_text(written)
    run("report", "joint.nc", "--effects", "Primary.json", "--out", "report.html")
    assert "<h3>Primary</h3>" in Path("report.html").read_text()
    assert (
        "would overwrite"
        in run("report", "joint.nc", "--effects", "Primary.json", "--out", "Primary.json", status=2).stderr
    )

    rows = DATA.head(5).assign(subject=999)
    rows.tail(1).to_csv("latest.csv", index=False)
    rows.head(4).to_csv("history.csv", index=False)
    found = table_of(
        run("residuals", "joint.nc", "--new=latest.csv", "--given=history.csv", "--middle", "--format=csv")
    )
    assert_allclose(found["residual"], tilted().residuals(rows.tail(1), given=rows.head(4), seed=None))
    assert "judged against the population" in run("residuals", "joint.nc", "--new=latest.csv").stderr
