import io
import json
from pathlib import Path

import pandas as pd
import pytest

import jaxqr
from jaxqr.cli import main
from jaxqr.runner.checkpoint import Checkpoint
from jaxqr.runner.results import Results
from jaxqr.support.mentions import mention

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")


def assert_summary(result, expected):
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(result.stdout)), expected, check_dtype=False)


def test_the_fit_printed_and_saved_is_the_librarys(fit, run, expected):
    result = fit("--format", "csv", "--out", "fit.nc")
    assert_summary(result, expected.summary())
    assert "robust, clustered on subject (20 units)" in result.stderr
    assert run("summary", "fit.nc", "--format", "csv").stdout == result.stdout
    assert expected.summary().query("term == 'dose'")["mean"].tolist() == pytest.approx([0.5] * 3, abs=0.2)


def test_cluster_twice_is_two_way(fit, visits):
    visits.assign(year=[2001, 2002, 2003, 2004] * 20).to_csv("visits.csv", index=False)
    result = fit("--cluster", "subject", "--cluster", "year", "--format", "csv")
    assert "clustered on subject (20 units) and year (4 units)" in result.stderr


def test_every_argument_of_the_library_has_a_flag():
    flags = {parameter.name for parameter in main.commands["fit"].params}
    assert {*jaxqr.fit.__kwdefaults__, *jaxqr.read_table.__kwdefaults__} - flags == {"columns"}


def test_flags_reach_the_fit(fit, visits):
    data = visits.assign(days=[7, 14, 14, 28] * 20)
    data.to_csv("visits.csv", index=False)
    result = fit(
        *("--exposure", "Days", "--seed", "5", "--thin", "2", "--quantiles", "0.2:0.8:0.3"),
        *("--hyperparameter", "coefficient_scale=0.1", "--zeta", "1e-3", "--draws", "1.2e2", "--out", "fit.nc"),
        *("--format", "csv", "--level", "0.8", "--interval", "posterior"),
    )
    options = {"exposure": "days", "seed": 5, "thin": 2, "quantiles": (0.2, 0.5, 0.8), "zeta": 1e-3}
    prior = jaxqr.NormalPrior(coefficient_scale=0.1)
    direct = jaxqr.fit(jaxqr.load("fit.nc").formula, data, replicates=2, draws=120, warmup=40, prior=prior, **options)
    assert_summary(result, direct.summary(0.8, "posterior"))


def test_json_says_which_interval_it_holds(run, saved, expected):
    robust = json.loads(run("summary", saved, "--format", "json").stdout)
    assert robust["method"] == "mcmc"
    assert (robust["interval"], robust["level"]) == ("robust, clustered on subject (20 units)", 0.95)
    assert (robust["rows"], len(robust["notes"])) == (80, len(expected.notes))
    assert "--target-ess" in robust["notes"][0]
    other = json.loads(run("summary", saved, "--format", "json", "--interval", "posterior", "--level", "0.5").stdout)
    assert (other["interval"], other["level"]) == ("posterior", 0.5)
    assert other["summary"] == expected.summary(0.5, "posterior").to_dict("records")


def test_the_table_is_on_standard_output_and_all_else_on_standard_error(fit, expected):
    with open("visits.csv", "a", encoding="utf-8") as file:
        file.write("7,Genève,NA,3\n")
    result = fit("--progress")
    assert result.stdout == str(expected).partition("\n\nNotes:")[0] + "\n"
    assert "Warning: Dropped 1 row of 81 with missing values: 1 in 'dose'.\n" in result.stderr
    assert result.stderr.count("The chains have not converged") == 1
    assert "Warning: The chains have not converged" in result.stderr
    assert "--target-ess" in result.stderr
    assert "sampling 100%" in result.stderr
    assert ".py" not in result.stderr


def test_a_spreadsheets_file_gives_the_same_fit(fit, visits, expected):
    untidy = visits.assign(count=visits["count"].astype(float), unused=["1,5"] * 79 + ["stray"])
    body = untidy.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
    Path("untidy.csv").write_bytes(f"Trial of 2024\r\n\r\n{body}".encode("utf-16"))
    table = pd.read_csv(io.StringIO(fit("--format", "csv", file="untidy.csv").stdout))
    assert table["mean"].tolist() == pytest.approx(expected.summary()["mean"].tolist())


def test_reader_flags_reach_the_reader(fit, visits, expected):
    body = visits.to_csv(sep="!", decimal=",", index=False) + "7!Genève!-99!3\n"
    Path("odd.csv").write_bytes(f"a!b!c!d\n{body}".encode("cp850"))
    reader = ("--encoding", "cp850", "--delimiter", "!", "--decimal", ",", "--header-line", "2", "--missing", "-99")
    assert_summary(fit(*reader, "--text", "subject", "--format", "csv", file="odd.csv"), expected.summary())


def test_a_term_never_becomes_a_spreadsheet_formula(fit, visits):
    visits.rename(columns={"dose": "=dose"}).to_csv("visits.csv", index=False)
    assert ",'=dose," in fit("--format", "csv", formula="count ~ `=dose` + région + (1 | subject)").stdout


def test_an_interrupted_fit_says_how_to_resume_and_does(fit, expected, monkeypatch):
    """It stops after the first call, which on one core or a GPU is the only one."""

    def interrupt_after(function):
        def interrupted(*arguments, **options):
            function(*arguments, **options)
            raise KeyboardInterrupt

        return interrupted

    with monkeypatch.context() as patch:
        patch.setattr(Results, "record", interrupt_after(Results.record))
        assert fit(status=130).stderr.strip() == "Interrupted."
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", interrupt_after(Checkpoint.save))
        assert "same command again to resume from run.npz" in fit("--checkpoint", "run.npz", status=130).stderr
    assert_summary(fit("--checkpoint", "run.npz", "--format", "csv"), expected.summary())


def test_a_failed_chain_exits_1(fit, monkeypatch):
    def fail(*_):
        raise jaxqr.SamplingError(f"Try {mention('prior', 'normal')}.")

    monkeypatch.setattr(Results, "record", fail)
    assert fit(status=1).output == "Error: Try --prior normal.\n"


def test_the_fit_is_saved_before_anything_is_printed(fit, expected, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxqr.cli.formats.show", interrupt)
    fit("--out", "fit.nc", status=130)
    pd.testing.assert_frame_equal(jaxqr.load("fit.nc").summary(), expected.summary())


def test_a_full_disk_still_leaves_the_summary(fit, expected, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(jaxqr.Fit, "save", fail)
    result = fit("--out", "fit.nc", "--format", "csv", status=1)
    assert_summary(result, expected.summary())
    assert "not saved to fit.nc: No space left" in result.stderr
