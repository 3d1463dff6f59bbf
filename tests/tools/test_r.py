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


DELAYED = 'jaxqr <- reticulate::import("jaxqr", delay_load = TRUE)'
IMPORTS = {
    "delayed": DELAYED,
    "delayed, with brackets": f'{DELAYED}; jaxqr <- list(read_table = jaxqr[["read_table"]])',
    "delayed, and loaded by another import": f'{DELAYED}; other <- reticulate::import("jaxqr")',
    "renamed": 'jaxqr <- reticulate::import("jaxqr", as = "mine")',
    "a submodule": 'jaxqr <- reticulate::import("jaxqr.table")',
    "beside a variable r": f'{DELAYED}; reticulate::py_run_string("r = [0.3]")',
}


@pytest.mark.parametrize("opening", IMPORTS.values(), ids=IMPORTS)
def test_every_way_to_import_keeps_a_logical_na(run_r, opening):
    result = run_r(f"""
        {opening}
        for (use in 1:2) stopifnot(inherits(jaxqr$read_table, "jaxqr_function"))
        frames <- reticulate::import("jaxqr.table")
        stopifnot(identical(is.na(frames$as_frame(data.frame(last = c(TRUE, NA, FALSE)))$last), c(FALSE, TRUE, FALSE)))
        os <- reticulate::import("os")
        stopifnot(is.character(os$sep), identical(os[["sep"]], os$sep), !inherits(os$getcwd, "jaxqr_function"))
    """)
    assert result.returncode == 0, result.stderr


def test_the_lines_of_the_manual_run(run_r):
    page = (HERE.parents[1] / "docs" / "from-r.md").read_text()
    result = run_r("".join(re.findall(r"^```r\n(.*?)^```", page, re.MULTILINE | re.DOTALL)))
    assert result.returncode == 0, result.stderr
    assert "arm[T.drug]" in result.stdout and "Dropped 1 row" in result.stderr
