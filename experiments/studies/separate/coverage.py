"""Coverage, bias and test size on simulated panels of 60 subjects with 5 rows each."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from experiments.output import Output
from experiments.repeated import accuracy
from jaxqr import Fit, simulate

LEVELS = (0.25, 0.5, 0.9)
SMOOTHINGS = ("jitter", "interval")
Design = Callable[..., simulate.Simulation]
DESIGNS: dict[str, Design] = {
    "normal errors": simulate.location_shift,
    "skewed errors": partial(simulate.location_shift, "skewed"),
    "heavy tails": partial(simulate.location_shift, "heavy"),
    "unmodelled slope": partial(simulate.location_shift, slope_sd=0.3),
    "low counts": partial(simulate.location_shift, intercept=0.7),
}


def constant_spread(output: Output) -> None:
    cells = []
    sizes = []
    for name, design in DESIGNS.items():
        for smoothing in SMOOTHINGS:
            fits = _fits(output, design, 1000, smoothing=smoothing)
            labels = {"design": name, "smoothing": smoothing}
            for interval in ("robust", "posterior"):
                cells.append(accuracy(fits, _slopes(design), interval).assign(**labels, interval=interval))
            sizes.append(labels | _rejections(fits))
    table = pd.concat(cells).reset_index()
    for smoothing, rows in table.groupby("smoothing"):
        wide = rows.pivot_table("coverage", ["design", "quantile"], ["term", "interval"], sort=False)
        output.table(f"coverage-{smoothing}", wide.set_axis(map(", ".join, wide.columns), axis=1).reset_index())
    output.table("test-size", pd.DataFrame(sizes))


def short_panels(output: Output) -> None:
    tables = []
    powers = []
    for smoothing in SMOOTHINGS:
        for correction in (None, "jackknife"):
            fits = _fits(output, simulate.heteroskedastic, 400, smoothing=smoothing, correction=correction)
            labels = {"smoothing": smoothing, "correction": correction or "none"}
            tables.append(accuracy(fits, _slopes(simulate.heteroskedastic)).assign(**labels))
            powers.append(labels | _rejections(fits))
    table = pd.concat(tables).reset_index().sort_values(["term", "quantile"], ascending=[False, True], kind="stable")
    shown = ["term", "quantile", "smoothing", "correction", "bias", "rmse", "coverage"]
    output.table("short-panels", table.query("term == 'x' or quantile == 0.9")[shown])
    output.table("test-power", pd.DataFrame(powers))


def variance_recovery(output: Output) -> None:
    records = []
    for smoothing in SMOOTHINGS:
        fits = _fits(output, simulate.overdispersed, 400, smoothing=smoothing)
        sds = pd.concat(fit.summary().query("kind == 'random' and quantile == 0.5") for fit in fits)
        variances = sds["mean"] ** 2 + sds["sd"] ** 2
        low, high = np.quantile(variances, [0.25, 0.75])
        records.append((smoothing, 0.25, variances.mean(), low, high))
    columns = ["smoothing", "true phi^2", "mean estimate", "lower quartile", "upper quartile"]
    output.table("variance", pd.DataFrame(records, columns=columns))


def _fits(output: Output, design: Design, count: int, **options: Any) -> list[Fit]:
    tables = (design(seed=seed).data for seed in range(4 if output.short else count))
    return jaxqr.fit_many(design().formula, tables, quantiles=LEVELS, replicates=2, effect_draws=2, **options)


def _slopes(design: Design) -> Callable[[float], pd.Series]:
    return lambda level: design().true_coefficients(level).drop("Intercept")


def _rejections(fits: list[Fit]) -> dict[str, float]:
    """How often a 5% test finds that a slope differs between two levels."""
    rates = {}
    for level in (0.25, 0.9):
        tests = pd.concat(fit.compare_quantiles(level, 0.5) for fit in fits).set_index("term")["p_value"]
        rates |= {f"{term}, {level} vs 0.5": (tests[term] < 0.05).mean() for term in ("x", "treated")}
    return rates
