"""Held-out loss on the real panels, over the sampler's on the same folds."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from experiments.kept import kept
from experiments.output import Output
from experiments.studies.joint import prediction as counts
from experiments.studies.measurements import prediction as measurements

CHAIN = {"replicates": 2, "draws": 500, "warmup": 200}


def _of_counts(name: str, **options: Any) -> list[float]:
    data = counts.real_panel(name)
    return [len(data), float(counts.predictions(data, joint=True, **options)[0])]


def _of_measurements(name: str, **options: Any) -> list[float]:
    data = measurements.panel(name)
    _, predicted = measurements.by_fold(counts.FORMULA, data, joint=True, **options)
    return [len(data), float(np.mean(measurements.loss(data, predicted)))]


PANELS = {
    **dict.fromkeys((*counts.TUNED_ON, *counts.FURTHER), ("counts", _of_counts)),
    **dict.fromkeys((*measurements.GIVEN, *measurements.FURTHER), ("measurements", _of_measurements)),
}


def held_out(output: Output) -> None:
    records = []
    for name, (response, score) in list(PANELS.items())[: 1 if output.short else None]:
        rows, sampled = kept(output.folder / "held-out" / "mcmc" / f"{name}.json", partial(score, name, **CHAIN))
        _, loss = kept(output.folder / "held-out" / "laplace" / f"{name}.json", partial(score, name, method="laplace"))
        records.append({"panel": name, "response": response, "rows": rows, "loss / the sampler's": loss / sampled})
    output.table("prediction", pd.DataFrame(records))
