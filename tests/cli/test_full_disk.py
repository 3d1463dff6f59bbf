"""Real processes whose files may not grow past a limit, which is how a full disk looks to them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxqr

pytest.importorskip("resource")

LIMIT = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))\n"
COMMAND = "from jaxqr.__main__ import run; run()"
FIT = ["fit", "visits.csv", "--formula", "count ~ dose + (1 | subject)", "--draws=50", "--warmup=20", "--replicates=1"]


def limited(code, *arguments, stdout=subprocess.PIPE, unbuffered=""):
    command = [sys.executable, "-B", "-c", LIMIT + code, *arguments]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True, timeout=300, env=environment)


def test_a_save_that_fills_the_disk_loses_neither_the_fit_nor_the_old_file(saved):
    Path("fit.nc").write_text("old")
    code = """
import jaxqr
fit = jaxqr.load("saved.nc")
try:
    fit.save("fit.nc")
except OSError as error:
    print(error.filename, error.strerror, len(fit.data))
"""
    result = limited(code)
    assert (result.returncode, result.stdout, result.stderr) == (0, "fit.nc File too large 80\n", "")
    assert sorted(os.listdir()) == ["fit.nc", "saved.nc", "visits.csv"]
    assert Path("fit.nc").read_text() == "old"


@pytest.mark.parametrize("unbuffered", ["1", pytest.param("", marks=pytest.mark.slow)])
def test_standard_output_that_is_cut_short_is_a_failure(saved, unbuffered):
    with open("out.txt", "wb") as file:
        result = limited(COMMAND, "predict", saved, "visits.csv", stdout=file, unbuffered=unbuffered)
    warning, error = result.stderr.splitlines()
    assert warning.startswith("Warning: The chains have not converged")
    assert (result.returncode, error) == (1, "Error: standard output: File too large.")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["predict saved.nc visits.csv --format json", "report saved.nc"])
def test_any_output_that_does_not_fit_is_named_and_removed(saved, command):
    result = limited(COMMAND, *command.split(), "--out", "out")
    assert (result.returncode, result.stderr.splitlines()[-1]) == (1, "Error: out: File too large.")
    assert sorted(os.listdir()) == ["saved.nc", "visits.csv"]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["--no-joint", "--joint"])
def test_with_no_room_for_checkpoint_or_fit_the_summary_is_still_printed(model):
    result = limited(COMMAND, *FIT, model, "--checkpoint", "run.npz", "--out", "fit.nc")
    assert result.returncode == 1
    assert result.stdout.count(" dose ") == 4  # In the formula, and at three levels.
    assert result.stderr.count("run.npz cannot be written: File too large") == 1
    assert result.stderr.endswith("Error: The fit was not saved to fit.nc: File too large\n")
    assert os.listdir() == ["visits.csv"]


@pytest.mark.parametrize("step", ["os.fsync", "tempfile.TemporaryFile"])
def test_a_checkpoint_without_room_costs_one_warning_and_no_draw(visits, expected, monkeypatch, step):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(step, fail)
    with pytest.warns(jaxqr.JaxqrWarning) as caught:
        fit = jaxqr.fit(expected.formula, visits, replicates=2, draws=100, warmup=40, checkpoint="run.npz")
    assert sum("run.npz cannot be written: No space left" in str(each.message) for each in caught) == 1
    assert fit.predict(scale="linear").equals(expected.predict(scale="linear"))
    assert os.listdir() == ["visits.csv"]
