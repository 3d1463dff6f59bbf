"""Run the same benchmarks on an earlier commit, and print today's figures over that commit's."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from experiments.bench.processes import IS_EARLIER, ROOT
from experiments.output import Output


def compare(commit: str, parts: Sequence[str], output: Output) -> None:
    """The parts have just been run on today's code. A case that the commit cannot run has no ratio."""
    with tempfile.TemporaryDirectory() as folder:
        checkout = Path(folder)
        subprocess.run(["git", "-C", ROOT, "archive", "--output", checkout / "commit.tar", commit], check=True)
        shutil.unpack_archive(checkout / "commit.tar", checkout, filter="data")
        shutil.copytree(ROOT / "experiments", checkout / "experiments", dirs_exist_ok=True)
        command = [sys.executable, "-m", "experiments.bench", *parts, "--out", "earlier"]
        command += ["--short"] if output.short else []
        print(f"\nAt {commit}:", flush=True)
        subprocess.run(command, cwd=checkout, env=os.environ | {IS_EARLIER: "1"}, check=True)
        for path in sorted((checkout / "earlier").glob("*.csv")):
            print(f"\n{path.stem}, today's over {commit}'s\n")
            print(ratios(pd.read_csv(output.folder / path.name), pd.read_csv(path)).to_markdown(index=False))


def ratios(today: pd.DataFrame, earlier: pd.DataFrame) -> pd.DataFrame:
    """The measured columns are those of floats. The others name the cases."""
    measured = today.select_dtypes("floating").columns
    return today.assign(**(today[measured] / earlier[measured]).round(2))
