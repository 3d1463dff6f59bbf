"""Coverage after multiple imputation, where a covariate is more often missing when the response is high."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import jaxqr
from experiments.output import Output
from experiments.studies.questions.batches import PAPERS, repeated

FORMULA = "y ~ x + treated + (1 | id)"
SLOPES = pd.Series({"x": 0.5, "treated": 0.3})
IMPUTATIONS = 5
DATA_SETS = 200
OPTIONS = PAPERS | {"draws": 500, "quantiles": 0.5, "response": "continuous"}


def table(seed: int) -> pd.DataFrame:
    """A panel where x belongs to the subject, and a third of the subjects lack it."""
    random = np.random.default_rng(seed)
    subject = np.repeat(np.arange(100), 4)
    data = pd.DataFrame({"id": subject, "x": random.normal(size=100)[subject], "treated": subject % 2})
    data["y"] = data[SLOPES.index] @ SLOPES + random.normal(0, 0.5, 100)[subject] + random.normal(0, 0.4, 400)
    is_missing = random.random(100) < special.expit(-1.3 + 2.5 * data.groupby("id")["y"].mean().to_numpy())
    return data.assign(x=data["x"].mask(is_missing[subject]))


def imputed(data: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Fill in x by a Bayesian linear regression on the subject's arm and mean response, as mice's `norm` does."""
    means = data.groupby("id").mean()
    columns = np.column_stack([np.ones(len(means)), means[["treated", "y"]]])
    is_seen = means["x"].notna().to_numpy()
    slopes, (squares,), *_ = np.linalg.lstsq(columns[is_seen], means["x"][is_seen])
    variance = squares / random.chisquare(is_seen.sum() - 3)
    slopes = random.multivariate_normal(slopes, variance * np.linalg.inv(columns[is_seen].T @ columns[is_seen]))
    return data.assign(x=data["x"].fillna(pd.Series(random.normal(columns @ slopes, np.sqrt(variance))[data["id"]])))


def coverage(output: Output) -> None:
    found = repeated(output, "gaps", DATA_SETS, _estimates).query("term in @SLOPES.index")
    errors = found["mean"] - found["term"].map(SLOPES)
    found = found.assign(bias=errors, coverage=found["term"].map(SLOPES).between(found["lower"], found["upper"]))
    output.table(
        "gaps", found.groupby(["analysis", "term"], sort=False)[["bias", "sd", "coverage"]].mean().reset_index()
    )


def _estimates(seeds: range) -> list[dict[str, Any]]:
    fit = partial(jaxqr.fit_many, FORMULA, seed=seeds[0], **OPTIONS)
    found = []
    tables = [table(seed) for seed in seeds]
    random = np.random.default_rng(seeds[0])
    fits = fit([imputed(each, random) for each in tables for _ in range(IMPUTATIONS)])
    for number, dropped in enumerate(fit(tables)):
        own = fits[number * IMPUTATIONS :][:IMPUTATIONS]
        analyses = {
            "rows with gaps dropped": dropped.summary(),
            "one imputation": own[0].summary(),
            "pool": jaxqr.pool(own),
        }
        found += [
            each[["term", "mean", "sd", "lower", "upper"]].assign(analysis=name) for name, each in analyses.items()
        ]
    return pd.concat(found).to_dict("records")
