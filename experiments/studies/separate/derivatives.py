"""The diagnostics that come from derivatives, against real refits of the Progabide trial."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from experiments import panels
from experiments.output import Output
from jaxqr.analysis.diagnostics.convergence import standard_error
from jaxqr.models.separate.fitting.parameters import parameters

LEVELS = np.array([0.25, 0.5, 0.75])
# Priors tight enough to matter, so that the derivatives stand out from the refits' Monte Carlo error.
SIGMA = {"sigma_shape": 20.0, "sigma_scale": 4.0}
SCALES = {"intercept_scale": 0.5, "sd_scale": 0.2}
SETTINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "normal, interval, slopes": (
        f"{panels.PROGABIDE_TERMS} + (1 + visit | subject)",
        {
            "prior": jaxqr.NormalPrior(coefficient_scale=0.2, correlation_shape=2.0, **SCALES, **SIGMA),
            "smoothing": "interval",
        },
    ),
    "lasso, jitter": (
        panels.PROGABIDE,
        {"prior": jaxqr.LassoPrior(lambda_shape=5.0, lambda_rate=0.1, **SCALES, **SIGMA), "zeta": 1e-5},
    ),
    "paper, fixed jitter": (
        panels.PROGABIDE,
        {
            "prior": jaxqr.PaperPrior(
                lambda_shape=2.0, lambda_rate=0.5, variance_shape=3.0, variance_scale=0.3, **SIGMA
            ),
            "smoothing": "fixed-jitter",
            "zeta": 1e-5,
        },
    ),
}


def influence(output: Output) -> None:
    formula, data = panels.progabide()
    subjects = data["subject"].unique()[: 4 if output.short else None]
    records = []
    for smoothing in ("jitter", "interval"):
        whole = jaxqr.fit(formula, data, smoothing=smoothing, draws=5000)
        tables = [data[data["subject"] != each] for each in subjects]
        refits = jaxqr.fit_many(formula, tables, smoothing=smoothing, draws=2500, effect_draws=8)
        means = [each.summary().set_index(["quantile", "term"])["mean"] for each in (whole, *refits)]
        changes = pd.concat(
            {each: mean - means[0] for each, mean in zip(subjects, means[1:], strict=True)}, names=["subject"]
        )
        both = whole.influence().merge(changes.reset_index())
        for quantile, rows in both.groupby("quantile"):
            terms = [each for _, each in rows.groupby("term")]
            correlations = [each["change"].corr(each["mean"]) for each in terms]
            slope = np.median([np.polyfit(each["change"], each["mean"], 1)[0] for each in terms])
            records.append((smoothing, quantile, min(correlations), np.median(correlations), slope))
    columns = ["smoothing", "quantile", "lowest correlation", "median correlation", "refit / predicted"]
    output.table("influence", pd.DataFrame(records, columns=columns))


def sensitivity(output: Output) -> None:
    records = []
    for name, (formula, options) in SETTINGS.items():
        options = {"quantiles": LEVELS, "draws": 1000 if output.short else 10_000, **options}
        for parameter, rows in compare_with_refits(formula, jaxqr.datasets.progabide(), options).groupby(
            "parameter", sort=False
        ):
            if not rows["derivative"].any():  # The model has no use for this setting.
                continue
            largest = rows.loc[(rows["derivative"] / rows["error"]).abs().idxmax()]
            scores = (rows["derivative"] - rows["refits"]) / rows["error"]
            records.append(
                (
                    name,
                    parameter,
                    largest["derivative"],
                    largest["refits"],
                    (scores**2).mean() ** 0.5,
                    scores.abs().max(),
                )
            )
    columns = ["model", "setting", "clearest derivative", "its finite difference", "RMS z", "largest z"]
    output.table("sensitivity", pd.DataFrame(records, columns=columns))


def compare_with_refits(formula: str, data: pd.DataFrame, options: dict[str, Any]) -> pd.DataFrame:
    """`Fit.sensitivity` with the columns `refits`, a central difference, and `error`, the Monte Carlo error of both."""
    tables = []
    for parameter, rows in jaxqr.fit(formula, data, **options).sensitivity().groupby("parameter", sort=False):
        (low, _), (high, step) = (_nudged(options, parameter, sign) for sign in (-1, 1))
        # One seed for both sides and the fit itself, so that a fixed jitter is the same one.
        sides = [
            [each.draws for each in parameters(jaxqr.fit(formula, data, **side)._posterior)] for side in (low, high)
        ]
        slopes = (np.stack(sides[1], axis=1) - np.stack(sides[0], axis=1)) / (2 * step)
        error = np.hypot(rows["mcse"], standard_error(slopes).ravel())
        tables.append(rows.assign(refits=slopes.mean(axis=(-2, -1)).ravel(), error=error))
    return pd.concat(tables)


def _nudged(options: dict[str, Any], parameter: str, sign: int) -> tuple[dict[str, Any], float]:
    if parameter == "quantile":
        return options | {"quantiles": np.add(options["quantiles"], sign * 0.01)}, 0.01
    if parameter == "log_zeta":
        return options | {"zeta": options["zeta"] * np.exp(sign * 0.5)}, 0.5
    value = asdict(options["prior"])[parameter]
    return options | {"prior": replace(options["prior"], **{parameter: value * (1 + sign * 0.1)})}, 0.1 * value
