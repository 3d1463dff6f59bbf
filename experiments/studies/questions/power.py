"""The power that `Fit.simulate` gives, beside that of the process which made the pilot."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from experiments.output import Output
from experiments.studies.questions.batches import repeated
from experiments.studies.questions.common import counts

FORMULA = "y ~ treated + base + (1 | id)"
OPTIONS = {"joint": True, "method": "laplace", "quantiles": (0.5, 0.9)}
PILOT = 300
STUDY = 60
VISITS = 4
PILOTS_EFFECT = 0.2


def table(seed: int, subjects: int, effect: float) -> pd.DataFrame:
    random = np.random.default_rng([seed, subjects])
    subject = np.repeat(np.arange(subjects), VISITS)
    made = pd.DataFrame({"id": subject, "treated": subject % 2, "base": np.linspace(-1, 1, subjects)[subject]})
    linear = 2 + effect * made["treated"] + 0.5 * made["base"] + random.normal(0, 0.4, subjects)[subject]
    return made.assign(y=counts(random, linear.to_numpy()))


def _rejections(source: str, effect: float, seeds: range) -> list[dict[str, Any]]:
    """Test the treatment in each seed's study. Each group of seeds has a pilot of its own."""
    if source == "true process":
        studies = [table(seed, STUDY, effect) for seed in seeds]
    else:
        pilot = jaxqr.fit(FORMULA, table(seeds[0], PILOT, PILOTS_EFFECT), **OPTIONS)
        design = table(0, STUDY, 0).drop(columns="y")
        studies = pilot.simulate(design, tables=len(seeds), coefficients={"treated": effect}, seed=seeds[0])
    fits = jaxqr.fit_many(FORMULA, studies, seed=seeds[0], **OPTIONS)
    tests = pd.concat(each.contrast({"treated": 1}) for each in fits)
    return tests.assign(rejects=tests["p_value"] < 0.05)[["quantile", "rejects"]].to_dict("records")


def beside_the_truth(output: Output) -> None:
    rows = []
    for effect in (0.0, -0.3):
        shares = {
            source: repeated(output, f"power {source} {effect}", 400, partial(_rejections, source, effect))
            .groupby("quantile")["rejects"]
            .mean()
            for source in ("simulate", "true process")
        }
        rows.append(pd.DataFrame(shares).reset_index().assign(effect=effect))
    output.table("planned", pd.concat(rows)[["effect", "quantile", "simulate", "true process"]])
