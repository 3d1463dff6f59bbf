"""The three fits that the tests of the plots and of the report share, each sampled once."""

from functools import cache

import numpy as np
import pandas as pd

import jaxqr

DOSE = "<i>dose</i> $\\q$"
ARMS = ("$a_$", "<script>alert(1)</script>", 'x" onload="y')
QUICK = {"replicates": 2, "draws": 60, "warmup": 30, "progress": False}


@cache
def mixed():
    """Slopes, nesting, crossing, exposure, a date, a lasso, levels out of order, and names that invite trouble."""
    random = np.random.default_rng(0)
    size = 320
    data = pd.DataFrame(
        {
            "site": np.repeat(["<u>n</u>", "$s^$", "e", "w"], 80),
            "patient": np.repeat(range(80), 4),
            "rater": random.integers(0, 5, size),
            DOSE: random.uniform(0, 2, size),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 700, size), "D"),
            "arm": random.choice(ARMS, size, p=(0.2, 0.6, 0.2)),
            "weeks": random.integers(1, 9, size),
        }
    )
    data["<b>y</b>"] = random.poisson(data.weeks * np.exp(1 + data[DOSE] + random.normal(0, 0.6, 80)[data.patient]))
    formula = f"`<b>y</b>` ~ arm + `{DOSE}` + day + (1 | site/patient) + (0 + `{DOSE}` | rater)"
    return jaxqr.fit(formula, data, quantiles=(0.9, 0.25, 0.5), exposure="weeks", prior="lasso", **QUICK)


@cache
def plain():
    """No random effects, many levels, many terms, and dates stored as text."""
    random = np.random.default_rng(1)
    size = 220
    data = {
        "y": random.poisson(4, size),
        "clinic": np.repeat([f"c{each:02}" for each in range(22)], 10),
        "day": [f"2024-03-{each:02}" for each in random.integers(1, 29, size)],
        "visit": random.integers(1, 5, size),
    }
    return jaxqr.fit(
        "y ~ day + I(visit == 4) + clinic", data, quantiles=(0.05, 0.1, 0.25, 0.5, 0.6, 0.75, 0.9), **QUICK
    )


@cache
def bare():
    """An intercept, one level, and too few subjects for robust intervals."""
    data = jaxqr.datasets.progabide().query("subject <= 8")
    return jaxqr.fit("seizures ~ 1 + (1 | subject)", data, quantiles=0.5, **QUICK)
