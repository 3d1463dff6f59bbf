"""How often `pairwise` finds some difference among three equal arms at three visits."""

from functools import partial

import numpy as np
import pandas as pd

from experiments.output import Output
from experiments.studies.questions.batches import JOINT, PAPERS, answers, repeated

FORMULA = "y ~ arm * factor(visit) + x + (1 | id)"
QUANTILES = (0.25, 0.5, 0.75)
CASES = [("paper's", "count", 300), ("paper's", "continuous", 300), ("joint", "count", 150)]


def table(response: str, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    subject, visit = np.divmod(np.arange(450), 3)
    x = random.normal(size=450)
    z = 2.5 + 0.2 * visit + 0.3 * x + random.normal(0, 0.5, 150)[subject] + random.normal(0, 0.4, 450)
    y = random.poisson(np.exp(z)) if response == "count" else z
    return pd.DataFrame({"id": subject, "arm": np.array(list("abc"))[subject % 3], "visit": visit, "x": x, "y": y})


def family_wise_error(output: Output) -> None:
    records = []
    for model, response, count in CASES[: 1 if output.short else None]:
        options = (JOINT | {"draws": 1000} if model == "joint" else PAPERS) | {
            "quantiles": QUANTILES,
            "response": response,
        }
        run = partial(answers, FORMULA, partial(table, response), lambda fit: fit.pairwise("arm", by="visit"), options)
        found = repeated(output, f"pairs {model} {response}", count, run)
        errors = found.groupby(["quantile", "seed"])["p_value"].min().lt(0.05).groupby("quantile").mean()
        records.append({"model": model, "response": response, "tables": count, **errors, "mean": errors.mean()})
    output.table("pairs", pd.DataFrame(records))
