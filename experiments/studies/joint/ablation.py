"""How much the joint model's constants matter, on real tables that it was not designed on."""

import multiprocessing
import os
import warnings
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.joint.tables import TABLES
from jaxqr.models.joint.distribution import KNOTS, LOGISTIC_SD

NAMES = ("pscl.prussian", "MASS.Traffic")
LAW = "jaxqr.models.joint.distribution"
PREDICTIVE = "jaxqr.models.joint.inference.predictive"
CHANGES: dict[str, dict[str, Any]] = {
    "knots a quarter nearer": {f"{LAW}.KNOTS": 0.75 * KNOTS},
    "corners half as round": {f"{LAW}.ROUNDING": 0.25},
    "Poisson noise halved": {f"{LAW}.LOGISTIC_SD": LOGISTIC_SD * 2**0.5},
    "no term shapes the law": {"jaxqr.models.joint.fitting.shaping.WIDEST_SHAPING_TERM": 0},
    "25 draws for the curvature": {"jaxqr.models.joint.inference.regression.SOLVED_DRAWS": (25,)},
    "new subjects: four times the normal's weight": {f"{PREDICTIVE}.NORMAL_MISFIT": 1 / 24},
}


def answers(name: str, change: Mapping[str, Any], seed: int, draws: int) -> dict[str, list[float]]:
    """Fit under changed constants. This needs a fresh process and no cache, since some constants are compiled in."""
    if any(each.startswith("jaxqr.models.joint.") for each in change):
        os.environ["JAXQR_NO_CACHE"] = "1"
    table = TABLES[name]
    options = {"quantiles": (0.1, 0.5, 0.9), "replicates": 4, "warmup": 200, "draws": draws}
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=jaxqr.JaxqrWarning))
        for constant, value in change.items():
            stack.enter_context(mock.patch(constant, value))
        fit = jaxqr.fit(table.formula, table.load(), joint=True, seed=seed, **options)
        slopes = fit.summary().query("kind == 'fixed'")
        new = fit.data.drop(columns=table.formula.split("|")[1].strip(" )"))
        quantiles = fit.predict(new, "jittered", unseen="population").mean()
    return {"mean": slopes["mean"].tolist(), "sd": slopes["sd"].tolist(), "new": quantiles.tolist()}


def constants(output: Output) -> None:
    """The largest change over the tables, the coefficients and the levels 0.1, 0.5 and 0.9."""

    def found(label: str, change: Mapping[str, Any], seed: int = 0) -> dict[str, np.ndarray]:
        def apart(name: str) -> dict[str, list[float]]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                return pool.submit(answers, name, change, seed, 50 if output.short else 1000).result()

        folder = output.folder / "ablation" / label.replace(":", "")
        parts = [kept(folder / f"{name}.json", partial(apart, name)) for name in NAMES[: 1 if output.short else None]]
        return {key: np.concatenate([each[key] for each in parts]) for key in parts[0]}

    plain = found("none", {})
    records = []
    for label, change in list(({"another seed": {}} | CHANGES).items())[: 1 if output.short else None]:
        changed = found(label, change, seed=0 if change else 1)
        moves = {
            "estimate, in SEs": (changed["mean"] - plain["mean"]) / plain["sd"],
            "SE, relative": changed["sd"] / plain["sd"] - 1,
            "new subject's quantile, relative": changed["new"] / plain["new"] - 1,
        }
        records.append({"change": label} | {heading: np.abs(each).max() for heading, each in moves.items()})
    output.table("ablation", pd.DataFrame(records))
