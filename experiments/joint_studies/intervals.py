"""The joint model's intervals, tests and influence, in repeated sampling."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import jaxqr
from experiments.joint_studies.prediction import FORMULA, real_panel
from experiments.output import Output
from experiments.repeated import accuracy
from experiments.studies import coverage as paper_coverage
from experiments.studies import delta_method
from experiments.studies.structures import two_factors
from jaxqr import Fit, simulate

LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
EXTREME = (0.02, 0.98)
QUICK = {"joint": True, "replicates": 1, "draws": 300, "warmup": 60}
"""The Monte Carlo error is still only about a tenth of the standard error."""
SLOPES = pd.Series({"x": simulate.SLOPE, "treated": simulate.TREATMENT})
ROW = np.arange(300)
TWO_FACTORS = "y ~ x + treated + urban + (1 | subject) + (1 | other)"


def _table(design: Callable[..., simulate.Simulation], seed: int, **options: Any) -> pd.DataFrame:
    return design(seed=seed, **options).data


DESIGNS: dict[str, tuple[str, Callable[[int], pd.DataFrame]]] = {
    **{name: (simulate.FORMULA, partial(_table, design)) for name, design in paper_coverage.DESIGNS.items()},
    "random slope": ("y ~ x + treated + (1 + x | subject)", partial(_table, simulate.location_shift, slope_sd=0.3)),
    "nested": (TWO_FACTORS, partial(two_factors, ROW // 5, ROW // 15)),
    "crossed": (TWO_FACTORS, partial(two_factors, ROW // 5, (ROW // 5 + ROW % 5 * (1 + ROW // 100)) % 20)),
    "20 subjects": (simulate.FORMULA, partial(_table, simulate.location_shift, subjects=20)),
}


def low_count_slopes(level: float) -> pd.Series:
    """Among many zeros the jittered quantile is not linear. This is its best linear fit, given the effects."""
    random, rows = np.random.default_rng(0), 400_000
    columns = np.column_stack(
        [np.ones(rows), random.uniform(-1, 1, rows), np.arange(rows) % 2, random.normal(0, 0.5, rows)]
    )
    start, uniform = np.array([0.7, *SLOPES, 1]), random.random(rows)
    counts = np.floor(uniform + np.exp(columns @ start + simulate.SPREAD * stats.norm.ppf(uniform)))

    def score(curve: np.ndarray) -> np.ndarray:
        return (level - np.clip(level + np.exp(columns @ curve) - counts, 0, 1)) @ columns / rows

    return pd.Series(
        optimize.root(score, start + np.eye(4)[0] * simulate.SPREAD * stats.norm.ppf(level)).x[1:3], SLOPES.index
    )


def coverage(output: Output) -> None:
    cells, sizes = [], []
    for name, (formula, design) in list(DESIGNS.items())[: 1 if output.short else None]:
        fits = jaxqr.fit_many(
            formula, map(design, range(4 if output.short else 400)), quantiles=LEVELS + EXTREME, **QUICK
        )
        truth = pd.concat([SLOPES, pd.Series({"urban": 0.2})]) if formula == TWO_FACTORS else SLOPES
        table = accuracy(fits, low_count_slopes if name == "low counts" else lambda _, truth=truth: truth)
        cells.append(table["coverage"].unstack(0).loc[truth.index].reset_index(names="term").assign(design=name))
        if name != "low counts":  # There the slopes do differ between the levels.
            sizes.append({"design": name, **_rejections(fits)})
    output.table("coverage", pd.concat(cells)[["design", "term", *sorted(LEVELS + EXTREME)]])
    output.table("test-size", pd.DataFrame(sizes))


def short_panels(output: Output) -> None:
    tables, datasets = [], [simulate.heteroskedastic(seed=seed).data for seed in range(4 if output.short else 400)]
    for model, options in {"joint": QUICK, "paper's": {"replicates": 2, "effect_draws": 2}}.items():
        fits = jaxqr.fit_many(simulate.FORMULA, datasets, quantiles=(0.1, 0.5, 0.9), **options)
        table = accuracy(fits, simulate.heteroskedastic().true_coefficients).xs("x", level="term")
        tables.append(table.reset_index().assign(model=model)[["model", "quantile", "bias", "rmse", "coverage"]])
    output.table("short-panels", pd.concat(tables))


def derived(output: Output) -> None:
    """What the delta method gives."""
    count, options = 4 if output.short else 200, QUICK | {"quantiles": (0.1, 0.5, 0.9)}
    simulations = [simulate.location_shift(seed=seed) for seed in range(count)]
    fits = jaxqr.fit_many(simulate.FORMULA, (each.data for each in simulations), **options)
    sds = accuracy(fits, lambda _: pd.Series({"loading": 1, "sd(Intercept | subject)": 0.5}))["coverage"].unstack(0)
    tables = [delta_method.effect_coverage(fits), delta_method.quantile_coverage(fits, simulations), sds.reset_index()]
    null = jaxqr.fit_many("y ~ z + (z | id)", map(delta_method.varying_slopes, range(count)), **options)
    tables.append(pd.DataFrame([{"quantity": "z, a random slope of mean zero", **1 - delta_method.rejections(null)}]))
    output.table("derived", pd.concat(each.rename(columns={each.columns[0]: "quantity"}) for each in tables))


def influence(output: Output) -> None:
    """Each refit gives one subject next to no weight, so that all have one shape."""
    records = []
    for name, data in {
        "progabide": real_panel("progabide"),
        "simulated": _renamed(simulate.heteroskedastic().data),
    }.items():
        options = {"joint": True, "quantiles": (0.1, 0.5, 0.9), "replicates": 2, "draws": 40 if output.short else 3000}
        fit, subjects = (
            jaxqr.fit(FORMULA, data, **options | {"replicates": 8}),
            data["id"].unique()[: 4 if output.short else None],
        )
        tables = [data.assign(w=np.where(data["id"] == each, 1e-6, 1)) for each in subjects]
        refits = jaxqr.fit_many(FORMULA, tables, weights="w", warmup=100, effect_draws=2, **options)
        real = np.stack([each.to_arviz().posterior["beta"].mean(("chain", "draw")) for each in refits], axis=1)
        foretold = fit.influence().query("subject in @subjects")["change"].to_numpy().reshape(real.shape)
        for level, a, b in zip(fit.quantiles, foretold, real, strict=True):
            records.append(
                {"data": name, "quantile": level, "lowest correlation of a term": stats.pearsonr(a, b).statistic.min()}
            )
    output.table("influence", pd.DataFrame(records))


def _renamed(data: pd.DataFrame) -> pd.DataFrame:
    return data.rename(columns={"subject": "id", "x": "a", "treated": "b"}).assign(c=data.index % 5)


def _rejections(fits: list[Fit]) -> dict[str, float]:
    """How often a 5% test finds that a slope differs between two levels."""
    rates = {}
    for first, second in ((0.25, 0.5), (0.9, 0.5), (0.9, 0.1)):
        tests = pd.concat(fit.compare_quantiles(first, second) for fit in fits).set_index("term")["p_value"]
        rates |= {f"{term}, {first} vs {second}": (tests[term] < 0.05).mean() for term in SLOPES.index}
    return rates
