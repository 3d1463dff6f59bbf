"""How often the note on a missing random slope appears, in 100 subjects of 6 rows."""

from functools import partial

import numpy as np
import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.questions.common import MODELS

FORMULA = "y ~ age + x + late + (1 | id)"
SOUND = ("normal", "heavy tails", "errors widen with age", "skewed effects, dropout", "counts", "low counts")
WITH_SLOPES = ("subjects fan out", "slopes in x", "counts, slopes in age")
TABLES = {**dict.fromkeys(SOUND, 25), **dict.fromkeys(WITH_SLOPES, 10)}


def table(design: str, seed: int) -> pd.DataFrame:
    """Age differs mostly between subjects, and x mostly within them. `late` marks the last two visits."""
    random = np.random.default_rng([seed, list(TABLES).index(design)])
    subject, visit = np.divmod(np.arange(600), 6)
    age = random.uniform(0, 10, 100)[subject] + visit
    x = random.normal(size=600)
    effects, slopes = random.normal(size=(2, 100))[:, subject]
    errors = random.normal(size=600)
    match design:
        case "heavy tails":
            errors = random.standard_t(3, 600) * np.exp(random.normal(0, 0.4, 100))[subject]
        case "errors widen with age":
            errors *= np.exp(0.12 * (age - 7.5))
        case "skewed effects, dropout":
            effects = random.exponential(size=100)[subject]
        case "subjects fan out":
            effects *= 0.4 + 0.08 * age
        case "slopes in x":
            effects += 0.5 * slopes * x
        case "counts, slopes in age":
            effects += 0.25 * slopes * (age - 7.5)
    y = 0.05 * age + 0.2 * x + 0.6 * effects + 0.3 * errors
    if "counts" in design:
        y = random.poisson(np.exp(y + (-0.7 if design == "low counts" else 2)))
    whole = pd.DataFrame({"id": subject, "age": age, "x": x, "late": 1 * (visit > 3), "y": y})
    if "dropout" in design:
        return whole[visit < random.permutation(np.arange(100) % 6 + 1)[subject]]
    return whole


def share_with_note(output: Output) -> None:
    records = []
    for design, count in list(TABLES.items())[: 1 if output.short else None]:
        tables = 3 if output.short else count
        record = {"design": design, "sound": "yes" if design in SOUND else "no", "tables": tables}
        for model in MODELS:
            path = output.folder / "slopes" / f"{design}-{model}-{tables}.json"
            record[model] = kept(path, partial(_share, design, model, tables))
        records.append(record)
    output.table("slopes", pd.DataFrame(records), digits=2)


def _share(design: str, model: str, count: int) -> float:
    tables = [table(design, seed) for seed in range(count)]
    response = "count" if "counts" in design else "continuous"
    fits = jaxqr.fit_many(FORMULA, tables, quantiles=0.5, response=response, **MODELS[model])
    return float(np.mean(["Add a random slope" in " ".join(fit.notes) for fit in fits]))
