"""A smooth's accuracy beside mgcv's, the coverage of its bands, and the size of its tests."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.smooths.designs import CURVES, FORMULA, curved

QUANTILES = (0.1, 0.5, 0.9)
SHAPES = ("line", "wave", "bump")
MODELS = {"joint": {"joint": True, "draws": 500, "warmup": 200}, "paper's": {"draws": 750, "warmup": 200}}
DATA_SETS = 40
FLAT_SETS = 200
GROUP = 20


def accuracy(output: Output) -> None:
    """The RMSE of the median's log curve: of its shape about its mean, and of the whole with its intercept."""
    records = []
    for errors in ("normal", "heavy-tailed"):
        for curve in SHAPES[: 1 if output.short else None]:
            found = {
                model: _results(output, model, curve, errors).query("quantile == 0.5") for model in ("mgcv", *MODELS)
            }
            for measure in ("shape", "whole"):
                rmse = {model: each[measure].mean() for model, each in found.items()}
                ratios = {f"{model} / mgcv": rmse[model] / rmse["mgcv"] for model in MODELS}
                records.append({"errors": errors, "curve": curve, "of": measure, "mgcv's RMSE": rmse["mgcv"], **ratios})
    output.table("accuracy", pd.DataFrame(records).sort_values("of", kind="stable"))


def bands(output: Output) -> None:
    records = []
    for model in MODELS:
        for errors in ("normal", "heavy-tailed"):
            for curve in SHAPES[: 1 if output.short else None]:
                found = _results(output, model, curve, errors)
                covered = found.groupby("quantile")["covered"].mean()
                degrees = found.query("quantile == 0.5")["edf"].mean()
                peer = _results(output, "mgcv", curve, errors)["edf"].mean()
                records.append(
                    {"model": model, "errors": errors, "curve": curve, **covered, "edf": degrees, "mgcv's": peer}
                )
    output.table("bands", pd.DataFrame(records))


def tests(output: Output) -> None:
    """The curves move all quantiles alike, and the basis is wide enough for them."""
    records = []
    for model in MODELS:
        flat = _results(output, model, "flat", "normal").query("quantile == 0.5")
        shapes = SHAPES[: 1 if output.short else None]
        others = pd.concat(
            _results(output, model, each, errors) for each in shapes for errors in ("normal", "heavy-tailed")
        )
        for truth, found in {"flat": flat, "line, wave or bump": others.query("quantile == 0.5")}.items():
            shares = {f'rejects "{each}"': np.mean(found[each] < 0.05) for each in ("zero", "constant")}
            records.append(
                {"model": model, "truth": truth, "tables": len(found), **shares, "note": found["note"].mean()}
            )
    output.table("tests", pd.DataFrame(records))


def _results(output: Output, model: str, curve: str, errors: str) -> pd.DataFrame:
    """A row for each data set and quantile. Each group of seeds is kept as a file."""
    count = FLAT_SETS if curve == "flat" else DATA_SETS
    groups = [range(2)] if output.short else [range(first, first + GROUP) for first in range(0, count, GROUP)]
    fit = _by_mgcv if model == "mgcv" else partial(_by_jaxqr, model)
    paths = (output.folder / "curves" / f"{model}-{curve}-{errors}-{each[0]}-{each[-1]}.json" for each in groups)
    parts = (kept(path, partial(fit, curve, errors, each)) for path, each in zip(paths, groups, strict=True))
    return pd.concat(map(pd.DataFrame, parts))


def _by_jaxqr(model: str, curve: str, errors: str, seeds: range) -> list[dict[str, Any]]:
    tables = [curved(curve, errors, seed) for seed in seeds]
    records = []
    for fit in jaxqr.fit_many(FORMULA, tables, quantiles=QUANTILES, replicates=2, seed=seeds[0], **MODELS[model]):
        means = fit.summary().set_index(["quantile", "term"])["mean"]
        shared = {**fit.anova().set_index("hypothesis")["p_value"], "note": "bend faster" in "".join(fit.notes)}
        for quantile, own in fit.smooths().groupby("quantile"):
            truth = CURVES[curve](own["x"]) - CURVES[curve](fit.data["x"]).mean()
            found = _errors(curve, own.assign(intercept=means[quantile, "Intercept"]))
            covered = float(truth.between(own["lower"], own["upper"]).mean())
            records.append(
                {"quantile": quantile, **found, "covered": covered, "edf": means[quantile, "s(x)"], **shared}
            )
    return records


def _by_mgcv(curve: str, errors: str, seeds: range) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        tables = Path(folder) / "tables.csv"
        result = Path(folder) / "result.csv"
        pd.concat(curved(curve, errors, seed).assign(seed=seed) for seed in seeds).to_csv(tables, index=False)
        try:
            subprocess.run(["Rscript", Path(__file__).with_name("mgcv.R"), tables, result], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise SystemExit("This needs R with mgcv (Debian's r-cran-mgcv).") from error
        found = pd.read_csv(result).groupby("seed")
    return [{"quantile": 0.5, **_errors(curve, own), "edf": own["edf"].mean()} for _, own in found]


def _errors(curve: str, found: pd.DataFrame) -> dict[str, float]:
    errors = found["intercept"] + found["estimate"] - 3 - CURVES[curve](found["x"])
    return {"shape": float(errors.std(ddof=0)), "whole": float(np.sqrt(np.mean(errors**2)))}
