"""Held-out coverage of predicted quantiles, for 500 subjects of 4 rows."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr
from experiments.output import Output

LEVELS = tuple(np.round(np.arange(0.05, 0.96, 0.05), 2))
FORMULA = "y ~ x + treated + (1 | subject)"
FITTED = 4
HELD_OUT = 6


def _negative_binomial(mean: np.ndarray) -> stats.rv_discrete:
    return stats.nbinom(3, 3 / (3 + mean))


def _zero_inflated(mean: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    return stats.poisson(mean).ppf((uniform - 0.3).clip(0) / 0.7).clip(0)


# Each turns the log mean, x and a uniform into a count.
FAMILIES = {
    "Poisson": lambda linear, x, u: stats.poisson(np.exp(1.5 + linear)).ppf(u),
    "negative binomial, low": lambda linear, x, u: _negative_binomial(np.exp(0.3 + linear)).ppf(u),
    "negative binomial, high": lambda linear, x, u: _negative_binomial(np.exp(3 + linear)).ppf(u),
    "heteroskedastic": lambda linear, x, u: np.floor(np.exp(3 + linear + (0.5 + 0.3 * x) * stats.norm.ppf(u))),
    "zero-inflated": lambda linear, x, u: _zero_inflated(np.exp(1.5 + linear), u),
    "zero-inflated, high": lambda linear, x, u: _zero_inflated(np.exp(3 + linear), u),
    "underdispersed": lambda linear, x, u: stats.binom(np.round(np.exp(2 + linear) / 0.7), 0.7).ppf(u),
    "skewed effects": lambda linear, x, u: _negative_binomial(np.exp(2 + linear)).ppf(u),
}


def panel(family: str, seed: int, subjects: int = 500) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fitted rows and the held-out ones. The effects have an SD of 0.6, and are normal or exponential."""
    random = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), FITTED + HELD_OUT)
    units = random.exponential(size=subjects) - 1 if family == "skewed effects" else random.normal(size=subjects)
    table = pd.DataFrame({"subject": subject, "x": random.uniform(-1, 1, len(subject)), "treated": subject % 2})
    linear = table.eval("0.5 * x + 0.3 * treated").to_numpy() + 0.6 * units[subject]
    table["y"] = FAMILIES[family](linear, table["x"].to_numpy(), random.random(len(subject)))
    fitted = table.index % (FITTED + HELD_OUT) < FITTED
    return table[fitted], table[~fitted]


def share_under(fit: jaxqr.Fit, new: pd.DataFrame) -> pd.DataFrame:
    """For each row and level, the chance that the jittered count falls under its predicted quantile."""
    return fit.predict(new, "jittered", unseen="population").sub(new["y"], axis=0).clip(0, 1)


def simulated(output: Output) -> None:
    records = []
    for family in FAMILIES:
        panels = [panel(family, seed, 60 if output.short else 500) for seed in range(1 if output.short else 5)]
        record = {"counts": family}
        for model, options in {
            "joint": {"joint": True, "draws": 200, "warmup": 100},
            "paper's": {"draws": 500},
        }.items():
            fits = jaxqr.fit_many(FORMULA, [each for each, _ in panels], quantiles=LEVELS, replicates=2, **options)
            errors = (
                np.array([share_under(f, new[::2]).mean() for f, (_, new) in zip(fits, panels, strict=True)]) - LEVELS
            )
            record |= {
                f"{model}: worst": np.abs(errors.mean(axis=0)).max(),
                f"{model}: at 0.95": 0.95 + errors[:, -1].mean(),
            }
            if model == "joint":
                record["joint: worst of one fit"] = np.abs(errors).max()
                strangers = [
                    panel(family, 100 + seed, 3000)[1][::HELD_OUT].drop(columns="subject") for seed in range(len(fits))
                ]
                shares = np.mean([share_under(*pair).mean() for pair in zip(fits, strangers, strict=True)], axis=0)
                record["joint: worst for new subjects"] = np.abs(shares - LEVELS).max()
        records.append(record)
    output.table("calibration", pd.DataFrame(records))
