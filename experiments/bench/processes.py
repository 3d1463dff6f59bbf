"""Time whole new processes: a case of `cases.py` with jaxqr installed as a user has it, or a peer in R."""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.bench.measure import timed

ROOT = Path(__file__).parents[2]
IS_EARLIER = "JAXQR_BENCH_EARLIER"
"""Set in the environment of a run on an earlier commit, which may lack an option that a case uses."""
SCRATCH = tempfile.TemporaryDirectory()


@cache
def installed() -> Path:
    """The folder that holds a copy of the checkout. pip compiles the bytecode, as it does for a user."""
    target = Path(SCRATCH.name) / "installed"
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, ROOT]
    subprocess.run(install, check=True, capture_output=True)
    return target


def run_case(case: str, *arguments: Any, cache_folder: str | None = None) -> tuple[float, Any]:
    """The seconds that the whole process took, and what the case returned."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["PYTHONPATH"] = str(installed())
    environment |= {"XDG_CACHE_HOME": cache_folder, "HOME": cache_folder} if cache_folder else {"JAXQR_NO_CACHE": "1"}
    command = [sys.executable, "-P", Path(__file__).with_name("cases.py"), case, json.dumps(arguments)]
    try:
        seconds, printed = timed(lambda: subprocess.check_output(command, env=environment))
    except subprocess.CalledProcessError:
        if IS_EARLIER not in os.environ:
            raise
        return float("nan"), float("nan")
    return seconds, json.loads(printed.splitlines()[-1])


def run_r(script: str) -> float:
    return _run_peer(["Rscript", "-e", script], "R with glmmTMB, brms and quantreg")


def run_python(script: str) -> float:
    return _run_peer([sys.executable, "-c", script], "`pip install gpboost`")


def _run_peer(command: list[str], needs: str) -> float:
    """The seconds of its whole process, or not a number if it lacks what it `needs`."""
    try:
        return timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]
    except (OSError, subprocess.CalledProcessError):
        print(f"Skipped a peer that needs {needs}.")
        return float("nan")


def run_glmmtmb(formula: str, path: str) -> float:
    return run_r(f"summary(glmmTMB::glmmTMB({formula}, read.csv('{path}'), family = glmmTMB::nbinom2))")


def saved(name: str, data: pd.DataFrame) -> str:
    """The path of a table that another process can read."""
    data.to_csv(path := Path(SCRATCH.name) / f"{name}.csv", index=False)
    return path.as_posix()
