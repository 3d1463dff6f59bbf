"""The bias of a lagged response beside subject effects, and what conditioning on the first count leaves of it."""

from functools import partial

import numpy as np
import pandas as pd

from experiments.output import Output
from experiments.repeated import accuracy
from experiments.studies.questions.common import both_models, counts

SLOPE = 0.4
LAG = "log1p(lag(y, id, time))"
FORMULAS = {
    "random intercept": f"y ~ {LAG} + x + (1 | id)",
    "and the first count": f"y ~ {LAG} + log1p(first(y, id, time)) + x + (1 | id)",
}


def dynamic(periods: int, seed: int, subjects: int = 150) -> pd.DataFrame:
    """The process has run for twenty periods before the first count is seen."""
    random = np.random.default_rng(seed)
    effect = 0.4 * random.standard_normal(subjects)
    last = np.zeros(subjects)
    tables = []
    for time in range(-20, periods):
        x = random.uniform(-1, 1, subjects)
        last = counts(random, 1.5 + SLOPE * np.log1p(last) + 0.5 * x + effect)
        tables.append(pd.DataFrame({"id": range(subjects), "time": time, "x": x, "y": last}))
    return pd.concat(tables[20:], ignore_index=True)


def bias(output: Output) -> None:
    records = []
    for periods in (5,) if output.short else (5, 11):
        for name, formula in FORMULAS.items():
            for model, fits in both_models(output, formula, partial(dynamic, periods), 60, quantiles=0.5):
                found = accuracy(fits, lambda _: pd.Series({LAG: SLOPE})).iloc[0]
                records.append({"periods": periods, "formula": name, "model": model, **found.drop("mean")})
    output.table("lagged", pd.DataFrame(records))
