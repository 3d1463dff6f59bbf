"""Nested and crossed models, and the population's quantile."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr
from experiments import panels
from experiments.output import Output
from experiments.repeated import accuracy
from experiments.studies.separate.coverage import LEVELS, SMOOTHINGS
from jaxqr import simulate

TEXTBOOK = [
    ("lme4", "grouseticks", "TICKS ~ factor(YEAR) + HEIGHT + (1 | LOCATION/BROOD)"),
    ("lme4", "Arabidopsis", "total.fruits ~ factor(nutrient)*amd + (1 | popu/gen)"),
    ("lme4", "Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
    ("MASS", "Insurance", "Claims ~ offset(log(Holders)) + (1 | District) + (1 | Group) + (1 | Age)"),
    ("MASS", "epil", "y ~ lbase*trt + lage + (1 | subject) + (1 | period)"),
    ("lme4", "grouseticks", "TICKS ~ HEIGHT + (1 | LOCATION) + (1 | YEAR)"),
    ("lme4", "cake", "angle ~ temp + (1 | replicate/recipe) + (1 | temperature)"),
]


def mixing(output: Output) -> None:
    records = []
    for package, name, formula in TEXTBOOK[: 1 if output.short else None]:
        data = panels.borrowed(package, name, formula).data
        record = {"data": f"{package}::{name}", "rows": len(data), "formula": f"`{formula}`"}
        for smoothing in SMOOTHINGS:
            table = jaxqr.fit(formula, data, smoothing=smoothing).summary()
            record |= {f"R-hat, {smoothing}": table["rhat"].max(), f"ESS, {smoothing}": int(table["ess"].min())}
        records.append(record)
    output.table("mixing", pd.DataFrame(records))


def two_factor_coverage(output: Output) -> None:
    """60 subjects of 5 rows, either within 20 sites or each seen by 5 of 20 raters, with a covariate of that factor."""
    row = np.arange(300)
    tables = []
    for name, codes in {"nested": row // 15, "crossed": (row // 5 + row % 5 * (1 + row // 100)) % 20}.items():
        datasets = [two_factors(row // 5, codes, seed) for seed in range(4 if output.short else 400)]
        formula = "y ~ x + treated + urban + (1 | subject) + (1 | other)"
        fits = jaxqr.fit_many(formula, datasets, quantiles=LEVELS, replicates=2, effect_draws=2)
        table = accuracy(fits, lambda _: pd.Series({"x": 0.5, "treated": 0.3, "urban": 0.2}))["coverage"].unstack()
        tables.append(table.reset_index().assign(design=name)[["design", "quantile", "x", "treated", "urban"]])
    output.table("two-factors", pd.concat(tables))


def population_quantiles(output: Output) -> None:
    """The share of new subjects' jittered counts that falls below each kind of prediction."""
    records = []
    new = simulate.location_shift(subjects=4000, rows=1, seed=10**6).data
    jittered = (new["y"] + np.random.default_rng(0).random(len(new))).to_numpy()[:, None]
    datasets = [simulate.location_shift(seed=seed).data for seed in range(4 if output.short else 100)]
    for smoothing in SMOOTHINGS:
        fits = jaxqr.fit_many(simulate.FORMULA, datasets, quantiles=LEVELS, replicates=2, smoothing=smoothing)
        for unseen in ("typical", "population"):
            shares = [(jittered < fit.predict(new.assign(subject=0), "jittered", unseen=unseen)).mean() for fit in fits]
            records.append({"smoothing": smoothing, "unseen": unseen, **pd.DataFrame(shares).mean()})
    output.table("population", pd.DataFrame(records))


def two_factors(subject: np.ndarray, other: np.ndarray, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, len(subject))
    uniform = random.random(len(subject))
    table = pd.DataFrame({"subject": subject, "other": other, "x": x, "treated": subject % 2, "urban": other // 10})
    linear = table.eval("3 + 0.5 * x + 0.3 * treated + 0.2 * urban")
    linear += random.normal(0, 0.5, 60)[subject] + random.normal(0, 0.3, 20)[other]
    return table.assign(y=np.floor(uniform + np.exp(linear + 0.5 * stats.norm.ppf(uniform))))
