"""The joint model fitted to many data sets of a design, and how its estimates and tests fare."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.studies.joint.designs import DESIGNS, Design

LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
PAIRS = ((0.25, 0.5), (0.9, 0.5), (0.9, 0.1))
QUICK = {"joint": True, "replicates": 1, "draws": 800, "warmup": 120}
GROUP = 50
"""Tables fitted at once."""


def results(
    folder: Path, name: str, count: int, first: int = 0, *, again: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each data set's estimates, with the truth, and its tests. Each group of seeds is kept as a file."""
    design = DESIGNS[name]
    groups = []
    length = "-".join(f"{key}{each}" for key, each in QUICK.items() if key != "joint") or "defaults"
    for start in range(first, first + count, GROUP):
        seeds = range(start, min(start + GROUP, first + count))
        path = folder / "coverage" / length / name.replace(" ", "-") / f"{seeds[0]}-{seeds[-1]}.json"
        groups.append(kept(path, partial(_fit_group, design, seeds), again=again))
    estimates, tests = (pd.DataFrame([row for each in groups for row in each[key]]) for key in ("estimates", "tests"))
    truth = pd.concat({level: design.slopes(level) for level in LEVELS}, names=["quantile", "term"])
    return estimates.merge(truth.rename("truth").reset_index()), tests


def performance(estimates: pd.DataFrame) -> pd.DataFrame:
    """`term, quantile, truth, bias, rmse, SE / SD, coverage`. A missing interval does not cover."""
    errors = estimates["mean"] - estimates["truth"]
    table = estimates.assign(error=errors, square=errors**2, covered=estimates.eval("lower <= truth <= upper"))
    cells = table.groupby(["term", "quantile"])
    columns = {
        "truth": cells["truth"].first(),
        "bias": cells["error"].mean(),
        "rmse": cells["square"].mean() ** 0.5,
        "SE / SD": cells["sd"].mean() / cells["mean"].std(),
        "coverage": cells["covered"].mean(),
    }
    return pd.DataFrame(columns).reset_index()


def sizes(tests: pd.DataFrame) -> pd.DataFrame:
    """By term, how often each 5% test finds that the slope differs between levels, and how many gave no p-value."""
    rejected = (tests["p_value"] < 0.05).astype(float).where(tests["p_value"].notna())
    table = rejected.groupby([tests["term"], tests["test"]]).mean().unstack().rename_axis(columns=None)
    return table.assign(untested=rejected.isna().groupby(tests["term"]).sum()).reset_index()


def _fit_group(design: Design, seeds: range) -> dict[str, list[dict[str, Any]]]:
    options = {**QUICK, **design.options, "quantiles": LEVELS, "seed": seeds[0]}
    fits = jaxqr.fit_many(design.formula, map(design.table, seeds), **options)
    terms = design.slopes(0.5).index
    found: dict[str, list[dict[str, Any]]] = {"estimates": [], "tests": []}
    for seed, fit in zip(seeds, fits, strict=True):
        found["estimates"] += fit.summary().assign(seed=seed).to_dict("records")
        if design.equal_slopes:
            tests = {f"{first} vs {second}": fit.compare_quantiles(first, second) for first, second in PAIRS}
            anova = fit.anova()
            tests["anova"] = anova[anova["hypothesis"] == "constant"]
            found["tests"] += [
                {"seed": seed, "test": test, "term": term, "p_value": p_value}
                for test, table in tests.items()
                for term, p_value in zip(table["term"], table["p_value"], strict=True)
                if term in terms
            ]
    return found


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.studies.joint.repeats", description=__doc__)
    parser.add_argument(
        "designs", nargs="+", choices=["all", *DESIGNS], metavar="DESIGN", help=f"all, or any of {', '.join(DESIGNS)}"
    )
    parser.add_argument("--out", type=Path, default=Path("results/studies/joint"))
    parser.add_argument("--count", type=int, default=100, help="the number of data sets")
    parser.add_argument("--first", type=int, default=0, help="the first one's seed")
    parser.add_argument("--again", action="store_true", help="replace kept results")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jaxqr.JaxqrWarning)
    for name in DESIGNS if "all" in given.designs else given.designs:
        estimates, tests = results(given.out, name, given.count, given.first, again=given.again)
        for table in [performance(estimates), *([sizes(tests)] if len(tests) else [])]:
            print(f"\n{name}\n{table.to_string(index=False, float_format='{:.3f}'.format)}", flush=True)


if __name__ == "__main__":
    main()
