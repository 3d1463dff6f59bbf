"""The size of `anova`, and the coverage of simultaneous bands."""

from functools import partial

import numpy as np
import pandas as pd

from experiments.output import Output
from experiments.studies.questions.common import both_models
from jaxqr import Fit, simulate

FORMULA = "y ~ x + treated + ward + shift + ns(z, 3) + (1 | subject)"
IDLE = ["ward", "shift", "ns(z, 3)"]


def with_idle_terms(seed: int) -> pd.DataFrame:
    """Besides the slopes, a category between subjects, one within them and a quantity, none of which does anything."""
    data = simulate.location_shift(seed=1000 + seed).data
    random = np.random.default_rng([seed, 1])
    ward = np.array([*"abc"])[data["subject"] // 2 % 3]
    shift = random.choice([*"abcd"], len(data))
    return data.assign(ward=ward, shift=shift, z=random.random(len(data)))


def tilted(seed: int) -> pd.DataFrame:
    return simulate.heteroskedastic(seed=seed).data


def grid(number: int) -> np.ndarray:
    return np.arange(1, number + 1) / (number + 1)


def rejections(fits: list[Fit]) -> pd.Series:
    """The share of fits in which `anova` rejects at 5%, by hypothesis and term."""
    tests = pd.concat(fit.anova() for fit in fits)
    return (tests["p_value"] < 0.05).groupby([tests["hypothesis"], tests["term"]], sort=False).mean()


def whole_curves(fits: list[Fit], simulation: simulate.Simulation, simultaneous: bool) -> pd.Series:
    """By term, the share of fits whose intervals hold the truth at every level."""
    truth = pd.concat({level: simulation.true_coefficients(level) for level in fits[0].quantiles})
    tables = (fit.summary(simultaneous=simultaneous).set_index(["quantile", "term"]).loc[truth.index] for fit in fits)
    inside = [truth.between(each["lower"], each["upper"]).groupby(level=1, sort=False).all() for each in tables]
    return pd.DataFrame(inside).mean()


def tests_and_bands(output: Output) -> None:
    sizes = []
    bands = []

    def cover(design: str, simulation: simulate.Simulation, model: str, fits: list[Fit]) -> None:
        found = partial(whole_curves, fits, simulation)
        labels = {"design": design, "quantiles": len(fits[0].quantiles), "model": model}
        bands.append({**labels, **found(True), "x, pointwise": found(False)["x"]})

    for number, count in ((19, 3),) if output.short else ((3, 300), (19, 200), (99, 100)):
        for model, fits in both_models(output, FORMULA, with_idle_terms, count, quantiles=grid(number)):
            found = rejections(fits)
            sizes.append({"quantiles": number, "model": model, "hypothesis": "zero", **found["zero"][IDLE]})
            sizes.append({"quantiles": number, "model": model, "hypothesis": "constant", **found["constant"]})
            cover("same slopes", simulate.location_shift(), model, fits)
    power = []
    for model, fits in both_models(output, simulate.FORMULA, tilted, 150, quantiles=grid(19)):
        cover("rising slope", simulate.heteroskedastic(), model, fits)
        power.append({"model": model, **rejections(fits)["constant"]})
    output.table("size", pd.DataFrame(sizes))
    output.table("power", pd.DataFrame(power))
    output.table("bands", pd.DataFrame(bands))
