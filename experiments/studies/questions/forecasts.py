"""One-step log scores on weekly influenza counts, beside those of surveillance's hhh4."""

import subprocess
from functools import partial
from pathlib import Path

import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output

WEEKS = 104
SEASON = " + ".join(f"{wave}({2 * each} * pi * t / 52)" for each in (1, 2, 3) for wave in ("sin", "cos"))
OWN = f"y ~ log1p(lag(y, district, t)) + t + {SEASON} + log(population) + (1 | district)"
FORMULAS = {"own": OWN, "nearby": f"{OWN} + log1p(lag(nearby, district, t))"}
LAGS = {"own": "the district's", "nearby": "and its neighbours'"}


def beside_hhh4(output: Output) -> None:
    table = output.folder / "flu.csv"
    scores = output.folder / "hhh4.csv"
    if not scores.exists():
        try:
            subprocess.run(["Rscript", Path(__file__).with_name("hhh4.R"), str(WEEKS), table, scores], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise SystemExit("This needs R with surveillance (Debian's r-cran-surveillance).") from error
    data = pd.read_csv(table).query("district <= 10" if output.short else "district > 0")
    records = []
    for name, peer in pd.read_csv(scores).to_numpy():
        own = kept(output.folder / f"flu-{name}.json", partial(_log_score, FORMULAS[name], data))
        records.append({"last week's counts": LAGS[name], "jaxqr": own, "hhh4": float(peer)})
    output.table("forecasts", pd.DataFrame(records))


def _log_score(formula: str, data: pd.DataFrame) -> float:
    options = {"joint": True, "quantiles": 0.9, "replicates": 1, "draws": 250, "warmup": 200}
    found = jaxqr.cross_validate(formula, data, holdout="future", time="t", folds=1, periods=WEEKS, **options)
    return float(found["log_score"].item())
