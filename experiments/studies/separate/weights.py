"""Coverage under sampling weights and large frequencies."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr
from experiments.output import Output
from experiments.repeated import accuracy
from experiments.studies.separate.coverage import SMOOTHINGS
from experiments.studies.separate.low_counts import jittered_linear

LEVELS = (0.25, 0.5, 0.75)


def survey(seed: int) -> pd.DataFrame:
    """400 Poisson counts of mean 4 or 8, where those above the mean are three times as likely to be sampled."""
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, 4000)
    y = random.poisson(4 * 2**x)
    chance = np.where(y > 4 * 2**x, 0.9, 0.3)
    return pd.DataFrame({"x": x, "y": y, "w": 1000 / chance})[random.random(len(x)) < chance].head(400)


def tally(seed: int) -> pd.DataFrame:
    """200,000 such counts with equal chances, as a table of frequencies. The top cell holds all larger counts."""
    table = pd.DataFrame({"x": np.repeat([0, 1], 12), "y": np.tile(np.arange(12), 2)})
    shares = np.diff(stats.poisson.cdf([*range(-1, 11), np.inf], [[4], [8]]))
    return table.assign(w=np.random.default_rng(seed).multinomial(100_000, shares).ravel())


def truth(level: float) -> pd.Series:
    """The slope of the jittered quantile."""
    return pd.Series({"x": jittered_linear(level, 8) - jittered_linear(level, 4)})


def coverage(output: Output) -> None:
    tables = []
    seeds = range(4 if output.short else 400)
    for weight_type, design in {"sampling": survey, "frequency": tally}.items():
        options = {"weights": "w", "weight_type": weight_type, "quantiles": LEVELS, "replicates": 2}
        for smoothing in SMOOTHINGS:
            fits = jaxqr.fit_many("y ~ x", map(design, seeds), smoothing=smoothing, **options)
            # Interval smoothing estimates something else, so its intervals are judged against its own mean.
            centre = accuracy(fits, truth)["mean"]
            table = accuracy(fits, truth if smoothing == "jitter" else centre.xs)["coverage"].xs("x", level="term")
            tables.append({"weight_type": weight_type, "smoothing": smoothing, **table})
    output.table("weights", pd.DataFrame(tables))
