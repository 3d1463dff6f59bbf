"""The intervals that come from the delta method, in repeated sampling."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr
from experiments.output import Output
from jaxqr import Fit, simulate

LEVELS = (0.25, 0.5, 0.75)
QUICK = {"quantiles": LEVELS, "replicates": 2, "draws": 600, "warmup": 200}
NULL_DESIGNS = {
    "random slope": ("y ~ z + (z | id)", {}, {}),
    "random slope, posterior interval": ("y ~ z + (z | id)", {}, {"interval": "posterior"}),
    "random slope, 12 subjects": ("y ~ z + (z | id)", {"subjects": 12}, {}),
    "slope of 8 sites that hold the subjects": ("y ~ z + (1 | id) + (z | site)", {"owner": "site"}, {}),
    "slope of 20 raters that cross the subjects": ("y ~ z + (1 | id) + (z | rater)", {"owner": "rater"}, {}),
}


def varying_slopes(seed: int, subjects: int = 40, owner: str = "id") -> pd.DataFrame:
    """Eight rows a subject. The slope of `z` has an SD of 0.5 between the levels of `owner`, and a mean of zero."""
    random = np.random.default_rng(seed)
    row = np.arange(8 * subjects)
    table = pd.DataFrame({"id": row // 8, "site": row // 40, "rater": (row // 8 + 3 * (row % 8)) % 20})
    table["z"] = random.uniform(-1, 1, len(row))
    uniform = random.random(len(row))
    intercepts, slopes = random.normal(0, 0.5, (2, max(subjects, 20)))
    linear = 3 + intercepts[table["id"]] + slopes[table[owner]] * table["z"]
    return table.assign(y=np.floor(uniform + np.exp(linear + 0.3 * stats.norm.ppf(uniform))))


def rejections(fits: Sequence[Fit], **options: str) -> pd.Series:
    """By level, how often the marginal effect of `z` has p < 0.05."""
    table = pd.concat(fit.marginal_effects("z", **options) for fit in fits)
    return (table["p_value"] < 0.05).groupby(table["quantile"]).mean()


def marginal_effects(output: Output) -> None:
    count = 4 if output.short else 400
    records = []
    for name, (formula, design, options) in NULL_DESIGNS.items():
        fits = jaxqr.fit_many(formula, (varying_slopes(seed, **design) for seed in range(count)), **QUICK)
        records.append({"design": name, **rejections(fits, **options)})
    output.table("marginal-size", pd.DataFrame(records))

    fits = jaxqr.fit_many(simulate.FORMULA, (simulate.location_shift(seed=s).data for s in range(count)), **QUICK)
    output.table("marginal-coverage", effect_coverage(fits))


def predicted_quantiles(output: Output) -> None:
    simulations = [simulate.location_shift(seed=seed) for seed in range(4 if output.short else 400)]
    options = QUICK | {"quantiles": (*LEVELS, 0.9)}
    fits = jaxqr.fit_many(simulate.FORMULA, (each.data for each in simulations), **options)
    output.table("predicted-coverage", quantile_coverage(fits, simulations))


def effect_coverage(fits: Sequence[Fit]) -> pd.DataFrame:
    """The marginal effects' coverage in `simulate.location_shift`, where exp(eta) is log-normal and x is uniform."""
    levels = fits[0].quantiles
    base = pd.Series(np.exp(3 + 0.5 * stats.norm.ppf(levels) + 0.5**2 / 2) * np.sinh(0.5) / 0.5, levels)
    truth = {"x": 0.5 * base * (1 + np.exp(0.3)) / 2, "treated": base * np.expm1(0.3)}
    table = pd.concat(fit.marginal_effects() for fit in fits)
    table["truth"] = [truth[name][level] for name, level in zip(table["variable"], table["quantile"], strict=True)]
    return _coverage(table, "variable")


def quantile_coverage(fits: Sequence[Fit], simulations: Sequence[simulate.Simulation]) -> pd.DataFrame:
    """The coverage of `predict_interval` in `simulate.location_shift`."""
    levels = fits[0].quantiles
    new = {"x": [0.5], "treated": [1]}
    normal = stats.norm.ppf(levels)
    tables = []
    for fit, simulation in zip(fits, simulations, strict=True):
        for unseen, spread in {"typical": 0.5, "population": 0.5**0.5}.items():
            table = fit.predict_interval(new, "linear", unseen=unseen)
            tables.append(table.assign(subject=unseen, truth=3.55 + spread * normal))
        first = simulation.data.groupby("subject").head(1)
        truth = np.column_stack([simulation.true_quantiles(level)[first.index] for level in levels]).ravel()
        tables.append(fit.predict_interval(first).assign(subject="known", truth=truth))
    return _coverage(pd.concat(tables), "subject")


def _coverage(table: pd.DataFrame, by: str) -> pd.DataFrame:
    table = table.assign(inside=table["truth"].between(table["lower"], table["upper"]))
    return table.pivot_table("inside", by, "quantile", sort=False).reset_index()
