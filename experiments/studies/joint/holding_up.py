"""Whether the joint model holds up on real tables at its defaults."""

import argparse
import json
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.kept import kept
from experiments.output import Output
from experiments.studies.joint.tables import SEEN, TABLES, UNSEEN

GROUPS = {"seen": SEEN, "unseen": UNSEEN, "all": SEEN + UNSEEN}
HIGHEST_RHAT = 1.05
ABOVE = 5
BELOW = 20
CONVERGENCE = re.compile(r"R-hat|converge|run away|\bESS\b")


def ran_away(result: dict[str, Any]) -> bool:
    """Whether the fit raised an error, or gave an estimate that is not finite or is absurd beside the log counts.

    Absurd is a typical subject's log quantile, at a row with a positive count, that lies 5 above the largest log
    count or 20 below the least; or an SD of random effects that exceeds the log counts' range by 5. There is more
    room below, since among zeros the jittered quantile less its level is rightly tiny.
    """
    if "error" in result:
        return True
    table = pd.DataFrame(result["summary"])
    least, most = result["log counts"]
    low, high = result["log quantiles"]
    sds = table.loc[table["term"].str.startswith("sd("), "mean"]
    sound = np.isfinite(table["mean"]).all() and least - BELOW <= low and high <= most + ABOVE
    return bool(not sound or (sds > most - least + ABOVE).any())


def sweep(folder: Path, names: Sequence[str], *, jobs: int = 1, again: bool = False) -> pd.DataFrame:
    """A row for each table, printed as it comes."""

    def row(name: str) -> dict[str, Any]:
        record = _row(name, kept(folder / "holding-up" / f"{name}.json", lambda: _fit_in_child(name), again=again))
        cells = (f"{key} {each:.3f}" if isinstance(each, float) else f"{key} {each}" for key, each in record.items())
        print(", ".join(cells), flush=True)
        return record

    with ThreadPoolExecutor(jobs) as pool:
        return pd.DataFrame(pool.map(row, names))


def real_tables(output: Output) -> None:
    rows = sweep(output.folder, ["MASS.epil"] if output.short else GROUPS["all"])
    converged = rows["R-hat"] < HIGHEST_RHAT
    judged = rows.assign(converged=converged, silent=(rows["ran away"] | ~converged) & (rows["note"] == ""))
    totals = {
        "tables": ("table", "size"),
        "ran away": ("ran away", "sum"),
        f"every R-hat under {HIGHEST_RHAT}": ("converged", "sum"),
        "failed with no note": ("silent", "sum"),
    }
    output.table("holding-up", judged.groupby("set", sort=False).agg(**totals).reset_index())
    shown = rows.drop(columns="CPU seconds")  # Times belong to the benchmarks, which have the machine to themselves.
    output.table("tables", shown.assign(**{"ran away": rows["ran away"].map({True: "yes", False: "no"})}))


def _fit_in_child(name: str) -> dict[str, Any]:
    """A process for each table, so that its seconds include compiling."""
    table = TABLES[name]
    printed = subprocess.check_output(
        [sys.executable, "-m", "experiments.studies.joint.one_fit"],
        input=pickle.dumps((table.formula, table.load(), table.exposure)),
        env=os.environ | {"JAXQR_NO_CACHE": "1"},
        cwd=Path(__file__).parents[3],
    )
    return json.loads(printed.splitlines()[-1])


def _row(name: str, result: dict[str, Any]) -> dict[str, Any]:
    note = result.get("error") or next(filter(CONVERGENCE.search, result["notes"]), "")
    return {
        "table": name,
        "set": "unseen" if name in UNSEEN else "seen",
        "shape": TABLES[name].shape,
        "rows": result["rows"],
        "R-hat": np.nan if "error" in result else pd.Series(result["summary"]["rhat"], dtype=float).max(),
        "ran away": ran_away(result),
        "draws": f"{result['chains']} x {result['draws']}" if "draws" in result else "",
        "CPU seconds": round(result["seconds"]),
        "note": " ".join(note.split()[:10]),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.studies.joint.holding_up", description=__doc__)
    parser.add_argument(
        "tables",
        nargs="+",
        choices=[*GROUPS, *TABLES],
        metavar="TABLE",
        help="seen, unseen, all, or names such as MASS.epil",
    )
    parser.add_argument("--out", type=Path, default=Path("results/studies/joint"))
    parser.add_argument("--jobs", type=int, default=1, help="tables to fit at a time")
    parser.add_argument("--again", action="store_true", help="replace kept results")
    given = parser.parse_args()
    names = list(dict.fromkeys(name for each in given.tables for name in GROUPS.get(each, [each])))
    sweep(given.out, names, jobs=given.jobs, again=given.again)


if __name__ == "__main__":
    main()
