"""lme4, brms and quantreg, through R."""

import subprocess
import tempfile
from pathlib import Path

import pandas as pd

EXPERIMENTS = Path(__file__).parents[2]


def run_peer(name: str, formula: str, data: pd.DataFrame, *quantiles: float) -> pd.DataFrame:
    """lmer's `mean, sd` of each held-out row, brms's quantiles of each, or rq's `mean, sd` of each coefficient."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "table.csv"
        result = Path(folder) / "result.csv"
        data.to_csv(table, index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), name, formula, table, result, *map(str, quantiles)]
        try:
            subprocess.run(command, check=True, capture_output=True, cwd=EXPERIMENTS)
        except (OSError, subprocess.CalledProcessError) as error:
            raise SystemExit(f"{name} failed. It needs R with lme4, brms and quantreg.") from error
        return pd.read_csv(result)
