"""Panels of counts whose true quantiles are known.

Each design is a quantile function, and a count is its value at a uniform draw. All but the paper's have the columns
`y`, `subject`, `x` (uniform from -1 to 1, within subject, slope 0.5) and `treated` (0 or 1, between subjects, slope
0.3), and normal random intercepts of SD `subject_sd`. `dropout` stands apart, and gives only a table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from jaxqr.errors import InputError
from jaxqr.support.checks import choice, is_number, probability, whole

__all__ = ["Simulation", "dropout", "heteroskedastic", "location_shift", "many_zeros", "overdispersed", "paper"]

FORMULA = "y ~ x + treated + (1 | subject)"
SLOPE = 0.5
TREATMENT = 0.3
TREND = -0.4
LEAVING = ("observed", "unseen")
SPREAD = 0.5
SPREAD_SLOPE = 0.3
ERRORS = {"normal": stats.norm(), "skewed": stats.gamma(2, -(2**0.5), 2**-0.5), "heavy": stats.t(3, 0, 3**-0.5)}
"""Each has mean zero and variance one."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """A table, the formula to fit to it, and the truth."""

    data: pd.DataFrame
    formula: str
    _counts: Callable[[Any], np.ndarray]
    _coefficients: Callable[[float], list[float]] | None = None

    def true_quantiles(self, quantile: float) -> pd.Series:
        """Each row's count quantile, given its subject's effects."""
        return pd.Series(self._counts(probability("quantile", quantile)), self.data.index, np.int64)

    def true_coefficients(self, quantile: float) -> pd.Series:
        """The coefficients of that quantile, for the designs in which it is p + exp(eta) with a linear eta."""
        if self._coefficients is None:
            raise InputError("This design's mean is log-linear and its quantiles are not. Use true_quantiles.")
        return pd.Series(self._coefficients(probability("quantile", quantile)), ["Intercept", "x", "treated"])


def paper(study: int = 1, *, subjects: int = 20, rows: int = 5, seed: int = 0) -> Simulation:
    """Poisson counts with log mean x1 + 3 x2 + 5 x3 and a random intercept; study 2 adds a random slope on `s`."""
    if whole("study", study, 1) > 2:
        raise InputError(f"study must be 1 or 2, not {study!r}.")
    random, table = _subjects(subjects, rows, seed)
    table[["x1", "x2", "x3", "s"]] = random.random((len(table), 4))
    intercepts, slopes = random.standard_normal((2, int(subjects)))[:, table["subject"] - 1]
    mean = np.exp(table[["x1", "x2", "x3"]].to_numpy() @ [1, 3, 5] + intercepts + (study - 1) * slopes * table["s"])
    formula = f"y ~ 0 + x1 + x2 + x3 + (1{' + s' * (study == 2)} | subject)"
    return _simulate(random, table if study == 2 else table.drop(columns="s"), formula, stats.poisson(mean).ppf)


def location_shift(
    errors: str = "normal",
    *,
    intercept: float = 3.0,
    subject_sd: float = 0.5,
    slope_sd: float = 0.0,
    subjects: int = 60,
    rows: int = 5,
    seed: int = 0,
) -> Simulation:
    """The same slopes at every quantile, with `"normal"`, `"skewed"` or `"heavy"` errors of SD 0.5 on the log scale.

    `slope_sd` adds a random slope on `x`, which the formula leaves out.
    """
    _check_numbers(slope_sd=slope_sd)
    random, table, linear = _panel(intercept, subject_sd, subjects, rows, seed)
    linear += slope_sd * random.standard_normal(int(subjects))[table["subject"] - 1] * table["x"].to_numpy()
    return _log_linear(random, table, linear, intercept, ERRORS[choice("errors", errors, ERRORS)], 0.0)


def heteroskedastic(
    *, intercept: float = 3.0, subject_sd: float = 0.5, subjects: int = 60, rows: int = 5, seed: int = 0
) -> Simulation:
    """Normal errors of SD 0.5 + 0.3 x, so that the slope of `x` rises with p: 0.88 at 0.9."""
    return _log_linear(*_panel(intercept, subject_sd, subjects, rows, seed), intercept, ERRORS["normal"], SPREAD_SLOPE)


def overdispersed(
    *,
    size: float = 3.0,
    intercept: float = 0.7,
    subject_sd: float = 0.5,
    subjects: int = 60,
    rows: int = 5,
    seed: int = 0,
) -> Simulation:
    """Low negative-binomial counts with a log-linear mean m and variance m + m^2 / size."""
    if not is_number(size) or size <= 0:
        raise InputError(f"size must be a positive number, not {size!r}.")
    random, table, linear = _panel(intercept, subject_sd, subjects, rows, seed)
    return _simulate(random, table, FORMULA, stats.nbinom(size, size / (size + np.exp(linear))).ppf)


def many_zeros(
    *,
    zeros: float = 0.4,
    intercept: float = 1.5,
    subject_sd: float = 0.5,
    subjects: int = 60,
    rows: int = 5,
    seed: int = 0,
) -> Simulation:
    """Poisson counts with a log-linear mean, of which a share `zeros` is replaced by zero."""
    share = probability("zeros", zeros)
    random, table, linear = _panel(intercept, subject_sd, subjects, rows, seed)
    counts = stats.poisson(np.exp(linear))
    return _simulate(random, table, FORMULA, lambda p: counts.ppf(np.maximum(p - share, 0) / (1 - share)).clip(0))


def dropout(leaving: str = "observed", *, subjects: int = 200, rows: int = 5, seed: int = 0) -> pd.DataFrame:
    """The rows of a trial, `subject, time, treated, y`, that people tend to leave when their count is high.

    `leaving` says which count: the last `"observed"` one, or the `"unseen"` one of the visit that they miss. Had all
    stayed, every quantile would have the slopes -0.4 in `time`, which runs from 0 to 1, and 0.3 in `treated`.
    """
    random, table = _subjects(subjects, rows, seed)
    table = table.assign(time=np.tile(np.linspace(0, 1, int(rows)), int(subjects)), treated=table["subject"] % 2)
    linear = table[["time", "treated"]].to_numpy() @ [TREND, TREATMENT] + random.normal(0, 0.4, len(table))
    table["y"] = np.round(np.exp(3.5 + linear + random.normal(0, 0.5, int(subjects))[table["subject"] - 1])).astype(int)
    leaves = (
        (random.random(len(table)) < special.expit(1.5 * (np.log1p(table["y"]) - 3.5) - 2))
        .to_numpy()
        .reshape(-1, int(rows))
    )
    deciding = leaves[:, :-1] if choice("leaving", leaving, LEAVING) == "observed" else leaves[:, 1:]
    return table[np.pad(deciding.cumsum(axis=1), ((0, 0), (1, 0))).ravel() == 0].reset_index(drop=True)


def _check_numbers(**values: float) -> None:
    for name, value in values.items():
        if not is_number(value) or (name.endswith("_sd") and value < 0):
            raise InputError(f"{name} must be a finite number{', zero or more' * name.endswith('_sd')}, not {value!r}.")


def _subjects(subjects: int, rows: int, seed: int) -> tuple[np.random.Generator, pd.DataFrame]:
    subject = np.repeat(np.arange(whole("subjects", subjects, 2)) + 1, whole("rows", rows, 1))
    return np.random.default_rng(whole("seed", seed, 0)), pd.DataFrame({"subject": subject})


def _panel(
    intercept: float, subject_sd: float, subjects: int, rows: int, seed: int
) -> tuple[np.random.Generator, pd.DataFrame, np.ndarray]:
    _check_numbers(intercept=intercept, subject_sd=subject_sd)
    random, table = _subjects(subjects, rows, seed)
    table = table.assign(x=random.uniform(-1, 1, len(table)), treated=table["subject"] % 2)
    effects = subject_sd * random.standard_normal(int(subjects))[table["subject"] - 1]
    return random, table, intercept + table[["x", "treated"]].to_numpy() @ [SLOPE, TREATMENT] + effects


def _log_linear(
    random: np.random.Generator, table: pd.DataFrame, linear: np.ndarray, intercept: float, errors: Any, tilt: float
) -> Simulation:
    spread = SPREAD + tilt * table["x"].to_numpy()
    return _simulate(
        random,
        table,
        FORMULA,
        lambda quantile: np.floor(quantile + np.exp(linear + spread * errors.ppf(quantile))),
        lambda quantile: [intercept + SPREAD * errors.ppf(quantile), SLOPE + tilt * errors.ppf(quantile), TREATMENT],
    )


def _simulate(
    random: np.random.Generator,
    table: pd.DataFrame,
    formula: str,
    counts: Callable[[Any], np.ndarray],
    coefficients: Callable[[float], list[float]] | None = None,
) -> Simulation:
    # Beyond 2^53 a float is no longer a count; heavy tails get there about once in a million rows.
    drawn = np.minimum(counts(random.uniform(2.0**-53, 1, len(table))), 2.0**52)
    return Simulation(table.assign(y=drawn.astype(np.int64)), formula, counts, coefficients)
