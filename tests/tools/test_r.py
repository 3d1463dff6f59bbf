"""jaxqr from R, where R is installed with a reticulate that can start this Python."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxqr

HERE = Path(__file__).parent
pytestmark = pytest.mark.slow


@pytest.fixture
def run_r(tmp_path):
    def run(script):
        (tmp_path / "script.R").write_text(script, encoding="utf-8")
        environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
        command = ["Rscript", "script.R"]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)

    if not shutil.which("Rscript") or run('reticulate::py_run_string("pass")').returncode:
        pytest.skip("It needs R, with a reticulate that can start this Python.")
    return run


def test_values_cross_unchanged_and_the_fit_is_pythons(run_r, tmp_path):
    result = run_r((HERE / "through_reticulate.R").read_text())
    assert result.returncode == 0, result.stderr
    trial = jaxqr.datasets.progabide().drop([0, 1, 2, 4, 5, 6, 8])
    trial = trial.assign(
        arm=pd.Categorical.from_codes(trial["treatment"], ["placebo", "drug"]),
        last=trial["visit"] == 4,
        site=(trial["subject"] % 2).map({0: "NA", 1: "Zürich"}),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(14 * trial["visit"] + trial["subject"], "D"),
    )
    from_r = jaxqr.load(tmp_path / "gaps.nc")
    fit = jaxqr.fit(from_r.formula, trial, quantiles=(0.25, 0.5), draws=500, replicates=4, seed=1)
    pd.testing.assert_frame_equal(from_r.summary(), fit.summary())


def test_the_lines_of_the_manual_run(run_r):
    page = (HERE.parents[1] / "docs" / "from-r.md").read_text()
    result = run_r("".join(re.findall(r"^```r\n(.*?)^```", page, re.MULTILINE | re.DOTALL)))
    assert result.returncode == 0, result.stderr
    assert "arm[T.drug]" in result.stdout and "Dropped 1 row" in result.stderr
