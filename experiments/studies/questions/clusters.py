"""Coverage with `cluster=`: of clinics beside the patients' random effects, and of subjects beside their dummies."""

import numpy as np
import pandas as pd

from experiments.output import Output
from experiments.repeated import accuracy
from experiments.studies.questions.common import both_models, counts

TRUTH = pd.Series({"x": 0.5, "treated": 0.3})


def clinics(seed: int) -> pd.DataFrame:
    """30 clinics of 4 patients of 3 rows. A clinic has one treatment, and a level and a slope of its own."""
    random = np.random.default_rng(seed)
    subject = np.arange(120).repeat(3)
    clinic = subject // 4
    x = random.uniform(-1, 1, 360)
    level, slope = random.standard_normal((2, 30))[:, clinic]
    linear = 2.5 + (0.5 + 0.3 * slope) * x + 0.3 * (clinic % 2) + 0.4 * level + 0.3 * random.normal(size=120)[subject]
    return pd.DataFrame({"id": subject, "clinic": clinic, "x": x, "treated": clinic % 2, "y": counts(random, linear)})


def long_subjects(seed: int) -> pd.DataFrame:
    """30 subjects of 10 rows, whose effects go with x and whose slopes differ."""
    random = np.random.default_rng(seed)
    subject = np.arange(30).repeat(10)
    level, slope = random.standard_normal((2, 30))[:, subject]
    x = random.uniform(-1, 1, 300)
    return pd.DataFrame({"id": subject, "x": x + level, "y": counts(random, 2.5 + (0.5 + 0.2 * slope) * x + level)})


def coverage(output: Output) -> None:
    records = []
    for table, formula, cluster, count in (
        (clinics, "y ~ x + treated + (1 | id)", None, 100),
        (clinics, "y ~ x + treated + (1 | id)", "clinic", 200),
        (long_subjects, "y ~ x + factor(id)", "id", 200),
    ):
        for model, fits in both_models(output, formula, table, count, cluster=cluster):
            for term, found in accuracy(fits, lambda _: TRUTH)["coverage"].unstack(0).iterrows():
                records.append({"formula": f"`{formula}`", "cluster": cluster, "model": model, "term": term, **found})
    output.table("clusters", pd.DataFrame(records))
