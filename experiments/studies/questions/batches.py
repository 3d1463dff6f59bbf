"""One question, put to the fits of many simulated tables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output

JOINT = {"joint": True, "replicates": 1, "draws": 500, "warmup": 120}
PAPERS = {"replicates": 1, "draws": 1000, "warmup": 200}
GROUP = 50


def repeated(output: Output, name: str, count: int, run: Callable[[range], list[dict[str, Any]]]) -> pd.DataFrame:
    """The records of so many seeds. Each group of them is kept as a file."""
    groups = (
        [range(2)] if output.short else [range(first, min(first + GROUP, count)) for first in range(0, count, GROUP)]
    )
    paths = (output.folder / "repeats" / f"{name.replace(' ', '-')}-{each[0]}-{each[-1]}.json" for each in groups)
    return pd.concat(pd.DataFrame(kept(path, partial(run, each))) for path, each in zip(paths, groups, strict=True))


def answers(
    formula: str,
    table: Callable[[int], pd.DataFrame],
    ask: Callable[[jaxqr.Fit], pd.DataFrame],
    options: dict[str, Any],
    seeds: range,
) -> list[dict[str, Any]]:
    fits = jaxqr.fit_many(formula, map(table, seeds), seed=seeds[0], **options)
    return pd.concat(ask(fit).assign(seed=seed) for fit, seed in zip(fits, seeds, strict=True)).to_dict("records")
