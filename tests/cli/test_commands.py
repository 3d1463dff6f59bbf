"""The demo, the report, the help, and the terminal."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

import jaxqr
from jaxqr.cli import main
from jaxqr.cli.values import quantiles


def test_the_demo_fits_the_trial_and_saves_a_plot(run, folder):
    result = run("demo")
    slopes = [float(line.split()[-6]) for line in result.stdout.splitlines() if "fixed  log(baseline / 4) " in line]
    assert slopes == pytest.approx([0.9] * 3, abs=0.1)
    assert "236 rows, 59 levels of subject" in result.stdout
    assert "sampling 100%" in result.stderr
    assert str(folder / "jaxqr-demo.png") in result.stderr
    assert imread("jaxqr-demo.png").std() > 0


def test_the_report_is_written(run, saved):
    assert run("report", saved, "--out", "report.html").stdout == ""
    assert "région[T.Zürich]" in Path("report.html").read_text("utf-8")


def test_version(run):
    assert run("--version").stdout == f"jaxqr {jaxqr.__version__}\n"


@pytest.mark.parametrize("command", main.commands)
def test_help_has_an_example(run, command):
    assert f"    jaxqr {command}" in run(command, "--help").stdout


def test_a_terminal_without_accents_gets_escapes_but_csv_stays_utf8(run, saved):
    assert r"r\xe9gion" in run("summary", saved, charset="cp1251").stdout
    assert "région".encode() in run("summary", saved, "--format", "csv", charset="cp1251").stdout_bytes


def test_a_closed_pipe_is_quiet(saved):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "jaxqr", "predict", saved, "visits.csv"]
    with open(writing, "wb") as pipe:
        result = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, timeout=120)
    complaints = [each for each in result.stderr.splitlines() if b"The chains have not converged" not in each]
    assert (result.returncode, complaints) == (1, [])


def test_ranges_of_levels_are_exact():
    assert quantiles("0.05:0.95:0.05") == tuple(percent / 100 for percent in range(5, 100, 5))
    assert quantiles("0.1:0.35:0.1, 0.9") == (0.1, 0.2, 0.3, 0.9)
