"""What stays right when people leave a trial: the median's slope in time, which is the same for all analyses."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from experiments.output import Output
from experiments.studies.questions.batches import JOINT, PAPERS, answers, repeated
from jaxqr import simulate

SUBJECTS = 200
TERMS = "y ~ time + treated"
WEIGHTED = {"cluster": "subject", "weights": "weight", "weight_type": "sampling"}
ANALYSES = {
    "random effects, joint": (f"{TERMS} + (1 | subject)", JOINT, 50),
    "random effects, paper's": (f"{TERMS} + (1 | subject)", PAPERS, 100),
    "population, unweighted": (TERMS, PAPERS | {"cluster": "subject"}, 100),
    "population, weighted": (TERMS, PAPERS | WEIGHTED, 100),
}


def with_weights(trial: pd.DataFrame) -> pd.DataFrame:
    """The recipe of docs/how-to/missing.md."""
    trial = trial.sort_values(["subject", "time"])
    trial["stays"] = trial.duplicated("subject", keep="last").astype(int)
    model = smf.logit("stays ~ np.log1p(y) + treated + C(time)", trial.query("time < time.max()")).fit(disp=False)
    chance = (
        model.predict(trial.query("time < time.max()"))
        .reindex(trial.index)
        .groupby(trial["subject"])
        .shift(fill_value=1)
    )
    return trial.assign(weight=1 / chance.groupby(trial["subject"]).cumprod())


def table(leaving: str, seed: int) -> pd.DataFrame:
    return with_weights(simulate.dropout(leaving, subjects=SUBJECTS, seed=seed))


def bias(output: Output) -> None:
    records = []
    for leaving in simulate.LEAVING[: 1 if output.short else None]:
        for name, (formula, options, count) in list(ANALYSES.items())[1 if output.short else 0 :]:
            ask = partial(answers, formula, partial(table, leaving), lambda fit: fit.summary().query("term == 'time'"))
            count = count if leaving == "observed" else count // 2
            found = repeated(output, f"dropout {leaving} {name}", count, partial(ask, options | {"quantiles": 0.5}))
            errors = found["mean"] - simulate.TREND
            records.append(
                {
                    "leaving depends on": f"the {leaving} count",
                    "analysis": name,
                    "tables": len(found),
                    "bias": errors.mean(),
                    "its error": errors.sem(),
                    "coverage": np.mean((found["lower"] <= simulate.TREND) & (found["upper"] >= simulate.TREND)),
                }
            )
    output.table("dropout", pd.DataFrame(records))
