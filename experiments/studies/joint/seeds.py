"""How far the joint model's standard errors move between seeds, at the defaults."""

import numpy as np
import pandas as pd

import jaxqr
from experiments.output import Output
from experiments.studies.joint import prediction, shapes
from experiments.studies.joint.tables import TABLES
from jaxqr import simulate


def standard_errors(output: Output) -> None:
    """The SD over seeds of each fixed effect's standard error at each level, relative to its mean."""
    horse_kicks = TABLES["pscl.prussian"]  # Its low counts cannot tell excess zeros from others.
    cases = {
        "Progabide": (prediction.FORMULA, prediction.real_panel("progabide"), {}),
        "heteroskedastic": (simulate.FORMULA, simulate.heteroskedastic().data, {}),
        "idle weights": (shapes.FORMULA, shapes.idle_weights(), {"weights": "w", "weight_type": "sampling"}),
        "horse kicks": (horse_kicks.formula, horse_kicks.load(), {"quantiles": (0.1, 0.5, 0.9)}),
    }
    records = []
    for name, (formula, data, options) in list(cases.items())[: 1 if output.short else None]:
        fits = (
            jaxqr.fit(formula, data, joint=True, method="mcmc", seed=seed, **options)
            for seed in range(2 if output.short else 10)
        )
        errors = np.array([fit.summary().query("kind == 'fixed'")["sd"] for fit in fits])
        relative = errors.std(axis=0, ddof=1) / errors.mean(axis=0)
        records.append({"data": name, "median relative SD": np.median(relative), "largest": relative.max()})
    output.table("seeds", pd.DataFrame(records))
