"""Predictions `given` a new subject's other rows, beside those of a refit that has seen them."""

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.joint.prediction import FORMULA, real_panel
from experiments.studies.measurements.prediction import panel as measured_panel
from jaxqr.mcmc.loss import check_loss

PANELS = {"progabide": "count", "patents": "count", "bilirubin": "continuous"}
QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
GROUPS = 4


def beside_a_refit(output: Output) -> None:
    names = list(PANELS)[: 1 if output.short else None]
    found = [kept(output.folder / "given" / f"{name}.json", partial(_losses, name)) for name in names]
    output.table("given", pd.DataFrame(found))


def _losses(name: str) -> dict[str, Any]:
    """Each quarter of the subjects is new in turn, and a quarter of its rows are predicted from the others."""
    data = real_panel(name) if PANELS[name] == "count" else measured_panel(name)
    groups = pd.factorize(data["id"])[0] % GROUPS
    losses = np.zeros(3)
    fit = partial(
        jaxqr.fit, FORMULA, joint=True, response=PANELS[name], quantiles=QUANTILES, replicates=2, draws=500, warmup=200
    )
    for group in range(GROUPS):
        is_held = (groups == group) & (data["fold"] == group)
        base = fit(data[groups != group])
        history = data[(groups == group) & ~is_held]
        held = data[is_held]
        predictions = (
            base.predict(held, unseen="population", given=history),
            fit(data[~is_held]).predict(held, unseen="population"),
            base.predict(held, unseen="population"),
        )
        losses += [check_loss(held[["y"]].to_numpy() - each.to_numpy(), QUANTILES).sum() for each in predictions]
    hundred = pd.concat(history.assign(id=history["id"].astype(str) + f" copy {each}") for each in range(8))
    hundred = hundred[pd.factorize(hundred["id"])[0] < 100]
    began = time.perf_counter()
    base.predict(hundred.drop_duplicates("id"), given=hundred)
    seconds = time.perf_counter() - began
    return {
        "panel": name,
        "given / refit": losses[0] / losses[1],
        "no history / refit": losses[2] / losses[1],
        "100 subjects, s": seconds,
    }
