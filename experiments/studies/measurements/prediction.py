"""Held-out loss and coverage on real panels of measurements, beside lmer, lqmm and brms on the same folds."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.joint.prediction import FORMULA, folded
from experiments.studies.measurements.peers import run_peer
from jaxqr.mcmc.loss import check_loss

DATA = Path(__file__).parents[2] / "data"
QUANTILES = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
GIVEN = ("wages", "chicks", "bilirubin", "depression")
# Package, name, the rows to keep, and the expressions for y, a, b, c and id.
FURTHER = {
    "Milk": ("nlme", "Milk", "Time > 0", "protein, Time, 1 * (Diet == 'barley'), 1 * (Diet == 'lupins'), Cow"),
    "dietox": ("geepack", "dietox", "Time > 0", "Weight, Time, Start, 1 * (Cu == 'Cu035'), Pig"),
    "Guns": ("AER", "Guns", "year > 0", "violent, year - 1977, log(income), 1 * (law == 'yes'), state"),
    "Oxboys": ("nlme", "Oxboys", "height > 0", "height, age, age ** 2, age ** 3, Subject"),
}


def panel(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / f"{name}.csv").rename(columns={"t": "fold"}) if name in GIVEN else folded(*FURTHER[name])


def loss(data: pd.DataFrame, predicted: np.ndarray) -> np.ndarray:
    """The mean check loss at each quantile."""
    return check_loss(data[["y"]].to_numpy() - predicted, QUANTILES).mean(axis=0)


def brms_loss(name: str, output: Output) -> np.ndarray:
    def compute() -> list[float]:
        data = panel(name)
        predicted = run_peer("brms", FORMULA, data, *QUANTILES).to_numpy()
        return loss(data, predicted).tolist()

    return np.array(kept(output.folder / "brms" / f"{name}.json", compute))


def by_fold(formula: str, data: pd.DataFrame, **options: Any) -> tuple[list[jaxqr.Fit], np.ndarray]:
    """The fit without each fold, and every row's held-out quantiles."""
    held = [data["fold"] == fold for fold in range(4)]
    fits = [jaxqr.fit(formula, data[~each], response="continuous", quantiles=QUANTILES, **options) for each in held]
    predicted = pd.concat(fit.predict(data[each], unseen="population") for fit, each in zip(fits, held, strict=True))
    return fits, predicted.sort_index().to_numpy()


def against_peers(name: str, output: Output, **options: Any) -> dict[str, Any]:
    """A loss is the mean, over the quantiles, of its ratio to the peer's."""
    data = panel(name)
    lqmm = pd.read_csv(DATA / "lqmm_loss.csv", index_col="panel")
    y = data[["y"]].to_numpy()
    mean, sd = run_peer("lmer", FORMULA, data).to_numpy().T
    losses = {"lmer": loss(data, stats.norm.ppf(QUANTILES, mean[:, None], sd[:, None]))}
    if name in GIVEN:
        losses |= {"lqmm": lqmm.loc[name].to_numpy()} | ({} if output.short else {"brms": brms_loss(name, output)})
    fits, predicted = by_fold(FORMULA, data, joint=True, method="mcmc", **options)
    own = loss(data, predicted)
    return {
        "panel": name,
        "rows": len(data),
        **{f"loss / {peer}'s": float(np.mean(own / each)) for peer, each in losses.items()},
        "worst calibration error": float(np.abs(np.mean(y <= predicted, axis=0) - QUANTILES).max()),
        "R-hat": max(float(fit.summary()["rhat"].max()) for fit in fits),
    }


def held_out(output: Output) -> None:
    groups = {"prediction": GIVEN[-1:]} if output.short else {"prediction": GIVEN, "further-panels": FURTHER}
    options = {"replicates": 2, "draws": 40, "warmup": 40} if output.short else {}
    for heading, names in groups.items():
        paths = {name: output.folder / "held-out" / f"{name}.json" for name in names}
        records = [kept(path, partial(against_peers, name, output, **options)) for name, path in paths.items()]
        means = pd.DataFrame(records).filter(like="loss").apply(stats.gmean)
        output.table(heading, pd.DataFrame([*records, {"panel": "geometric mean", **means}], dtype=object))


def other_models(output: Output) -> None:
    """The paper's model is brms's but for its priors, so their losses should agree. `a` is each panel's time."""
    if output.short:
        return
    models = (FORMULA, False), (FORMULA, True), (FORMULA.replace("(1 | id)", "(a | id)"), True)
    records = []
    for name in GIVEN:
        data = panel(name)
        separate, joint, sloped = (loss(data, by_fold(formula, data, joint=each)[1]) for formula, each in models)
        records.append((name, np.mean(separate / brms_loss(name, output)), np.mean(sloped / joint)))
    columns = ["panel", "the paper's model / brms", "the joint model with a random slope / without"]
    output.table("other-models", pd.DataFrame(records, columns=columns))
