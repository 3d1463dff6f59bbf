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
# The true slopes of x, treated and time.
SLOPE = 0.5
TREATMENT = 0.3
TREND = -0.4
LEAVING = ("observed", "unseen")
# The errors' SD on the log scale, and its slope in x where it has one.
SPREAD = 0.5
SPREAD_SLOPE = 0.3
ERRORS = {"normal": stats.norm(), "skewed": stats.gamma(2, -(2**0.5), 2**-0.5), "heavy": stats.t(3, 0, 3**-0.5)}
"""The distributions of the errors, each with mean zero and variance one."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """A table, the formula to fit to it, and the truth."""

    data: pd.DataFrame
    formula: str
    _counts: Callable[[Any], np.ndarray]
    """The rows' quantile function. It takes one quantile level, or one for each row."""
    _coefficients: Callable[[float], list[float]] | None = None

    def true_quantiles(self, quantile: float) -> pd.Series:
        """Each row's count quantile, given its subject's effects.

        Examples:
            >>> simulation = jaxqr.simulate.overdispersed()
            >>> table = simulation.data.assign(true_median=simulation.true_quantiles(0.5))
        """
        return pd.Series(self._counts(probability("quantile", quantile)), self.data.index, np.int64)

    def true_coefficients(self, quantile: float) -> pd.Series:
        """The coefficients of that quantile, for the designs in which it is p + exp(eta) with a linear eta.

        Examples:
            >>> jaxqr.simulate.location_shift().true_coefficients(0.5).to_dict()
            {'Intercept': 3.0, 'x': 0.5, 'treated': 0.3}
        """
        if self._coefficients is None:
            raise InputError("This design's mean is log-linear and its quantiles are not. Use true_quantiles.")
        return pd.Series(self._coefficients(probability("quantile", quantile)), ["Intercept", "x", "treated"])


def paper(study: int = 1, *, subjects: int = 20, rows: int = 5, seed: int = 0) -> Simulation:
    """Poisson counts with log mean x1 + 3 x2 + 5 x3 and a random intercept; study 2 adds a random slope on `s`.

    Examples:
        >>> jaxqr.simulate.paper(study=2).formula
        'y ~ 0 + x1 + x2 + x3 + (1 + s | subject)'
    """
    if whole("study", study, 1) > 2:
        raise InputError(f"study must be 1 or 2, not {study!r}.")
    random, table = _subjects(subjects, rows, seed)
    table[["x1", "x2", "x3", "s"]] = random.random((len(table), 4))
    intercepts, slopes = random.standard_normal((2, int(subjects)))[:, table["subject"] - 1]
    linear = table[["x1", "x2", "x3"]].to_numpy() @ [1, 3, 5] + intercepts
    if study == 1:
        formula = "y ~ 0 + x1 + x2 + x3 + (1 | subject)"
        table = table.drop(columns="s")
    else:
        formula = "y ~ 0 + x1 + x2 + x3 + (1 + s | subject)"
        linear = linear + slopes * table["s"]
    return _simulate(random, table, formula, stats.poisson(np.exp(linear)).ppf)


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

    Examples:
        >>> simulation = jaxqr.simulate.location_shift("skewed", subjects=100, rows=4)
        >>> len(simulation.data)
        400
    """
    _check_sd("slope_sd", slope_sd)
    random, table, linear = _panel(intercept, subject_sd, subjects, rows, seed)
    slopes = slope_sd * random.standard_normal(int(subjects))
    linear += slopes[table["subject"] - 1] * table["x"].to_numpy()
    distribution = ERRORS[choice("errors", errors, ERRORS)]
    return _log_linear(random, table, linear, intercept, distribution, spread_slope=0.0)


def heteroskedastic(
    *, intercept: float = 3.0, subject_sd: float = 0.5, subjects: int = 60, rows: int = 5, seed: int = 0
) -> Simulation:
    """Normal errors of SD 0.5 + 0.3 x, so that the slope of `x` rises with p: 0.88 at 0.9.

    Examples:
        >>> simulation = jaxqr.simulate.heteroskedastic()
        >>> print(round(simulation.true_coefficients(0.9)["x"], 2))
        0.88
    """
    random, table, linear = _panel(intercept, subject_sd, subjects, rows, seed)
    return _log_linear(random, table, linear, intercept, ERRORS["normal"], SPREAD_SLOPE)


def overdispersed(
    *,
    size: float = 3.0,
    intercept: float = 0.7,
    subject_sd: float = 0.5,
    subjects: int = 60,
    rows: int = 5,
    seed: int = 0,
) -> Simulation:
    """Low negative-binomial counts with a log-linear mean m and variance m + m^2 / size.

    Examples:
        >>> simulation = jaxqr.simulate.overdispersed(size=1.5, seed=1)
        >>> simulation.formula
        'y ~ x + treated + (1 | subject)'
    """
    if not is_number(size) or size <= 0:
        raise InputError(f"size must be a positive number, not {size!r}.")
    random, table, linear = _panel(intercept, subject_sd, subjects, rows, seed)
    mean = np.exp(linear)
    return _simulate(random, table, FORMULA, stats.nbinom(size, size / (size + mean)).ppf)


def many_zeros(
    *,
    zeros: float = 0.4,
    intercept: float = 1.5,
    subject_sd: float = 0.5,
    subjects: int = 60,
    rows: int = 5,
    seed: int = 0,
) -> Simulation:
    """Poisson counts with a log-linear mean, of which a share `zeros` is replaced by zero.

    Examples:
        >>> simulation = jaxqr.simulate.many_zeros(zeros=0.6)
        >>> print(simulation.true_quantiles(0.5).max())
        0
    """
    share = probability("zeros", zeros)
    random, table, linear = _panel(intercept, subject_sd, subjects, rows, seed)
    poisson = stats.poisson(np.exp(linear))

    def counts(quantile: Any) -> np.ndarray:
        among_poisson = np.maximum(quantile - share, 0) / (1 - share)
        return poisson.ppf(among_poisson).clip(0)  # SciPy's quantile at level 0 is -1.

    return _simulate(random, table, FORMULA, counts)


def dropout(leaving: str = "observed", *, subjects: int = 200, rows: int = 5, seed: int = 0) -> pd.DataFrame:
    """The rows of a trial, `subject, time, treated, y`, that people tend to leave when their count is high.

    `leaving` says which count: the last `"observed"` one, or the `"unseen"` one of the visit that they miss. Had all
    stayed, every quantile would have the slopes -0.4 in `time`, which runs from 0 to 1, and 0.3 in `treated`.

    Examples:
        >>> trial = jaxqr.simulate.dropout("unseen")
        >>> list(trial.columns)
        ['subject', 'time', 'treated', 'y']
    """
    random, table = _subjects(subjects, rows, seed)
    subjects = int(subjects)
    rows = int(rows)
    table = table.assign(time=np.tile(np.linspace(0, 1, rows), subjects), treated=table["subject"] % 2)
    errors = random.normal(0, 0.4, len(table))
    effects = random.normal(0, 0.5, subjects)[table["subject"] - 1]
    linear = table[["time", "treated"]].to_numpy() @ [TREND, TREATMENT] + errors
    table["y"] = np.round(np.exp(3.5 + linear + effects)).astype(int)

    chance_of_leaving = special.expit(1.5 * (np.log1p(table["y"].to_numpy()) - 3.5) - 2)
    count_drives_away = (random.random(len(table)) < chance_of_leaving).reshape(subjects, rows)
    # Everyone comes to the first visit, and whoever misses a visit misses all later ones.
    leaves_before = np.zeros((subjects, rows), bool)
    if choice("leaving", leaving, LEAVING) == "observed":
        leaves_before[:, 1:] = count_drives_away[:, :-1]
    else:
        leaves_before[:, 1:] = count_drives_away[:, 1:]
    is_present = leaves_before.cumsum(axis=1) == 0
    return table[is_present.ravel()].reset_index(drop=True)


def _check_sd(name: str, value: float) -> None:
    if not is_number(value) or value < 0:
        raise InputError(f"{name} must be a finite number, zero or more, not {value!r}.")


def _subjects(subjects: int, rows: int, seed: int) -> tuple[np.random.Generator, pd.DataFrame]:
    """The random numbers' source, and a table of only the column `subject`, which counts from 1."""
    subjects = whole("subjects", subjects, 2)
    rows = whole("rows", rows, 1)
    random = np.random.default_rng(whole("seed", seed, 0))
    return random, pd.DataFrame({"subject": np.repeat(np.arange(subjects) + 1, rows)})


def _panel(
    intercept: float, subject_sd: float, subjects: int, rows: int, seed: int
) -> tuple[np.random.Generator, pd.DataFrame, np.ndarray]:
    """The random numbers' source, the table of covariates, and each row's linear predictor with its random effect."""
    if not is_number(intercept):
        raise InputError(f"intercept must be a finite number, not {intercept!r}.")
    _check_sd("subject_sd", subject_sd)
    random, table = _subjects(subjects, rows, seed)
    table = table.assign(x=random.uniform(-1, 1, len(table)), treated=table["subject"] % 2)
    effects = subject_sd * random.standard_normal(int(subjects))[table["subject"] - 1]
    linear = intercept + table[["x", "treated"]].to_numpy() @ [SLOPE, TREATMENT] + effects
    return random, table, linear


def _log_linear(
    random: np.random.Generator,
    table: pd.DataFrame,
    linear: np.ndarray,
    intercept: float,
    errors: Any,
    spread_slope: float,
) -> Simulation:
    """Counts whose p-quantile is floor(p + exp(eta)), where eta is `linear` plus the scaled errors' p-quantile."""
    spread = SPREAD + spread_slope * table["x"].to_numpy()

    def counts(quantile: Any) -> np.ndarray:
        return np.floor(quantile + np.exp(linear + spread * errors.ppf(quantile)))

    def coefficients(quantile: float) -> list[float]:
        error = errors.ppf(quantile)
        return [intercept + SPREAD * error, SLOPE + spread_slope * error, TREATMENT]

    return _simulate(random, table, FORMULA, counts, coefficients)


def _simulate(
    random: np.random.Generator,
    table: pd.DataFrame,
    formula: str,
    counts: Callable[[Any], np.ndarray],
    coefficients: Callable[[float], list[float]] | None = None,
) -> Simulation:
    """Draw each row's count, as its quantile function `counts` at a uniform number."""
    uniform = random.uniform(2.0**-53, 1, len(table))
    # Beyond 2^53 a float is no longer a count; heavy tails get there about once in a million rows.
    drawn = np.minimum(counts(uniform), 2.0**52)
    return Simulation(table.assign(y=drawn.astype(np.int64)), formula, counts, coefficients)
