"""The simulated designs of the coverage study, with their true slopes. A design has one shape at every seed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from experiments.studies.questions.common import counts
from experiments.studies.separate import coverage as paper_coverage
from experiments.studies.separate.structures import two_factors
from jaxqr import simulate

SLOPES = pd.Series({"x": simulate.SLOPE, "treated": simulate.TREATMENT})
SUBJECTS = 60
ROWS = 5
SUBJECT_SD = 0.5
ROW = np.arange(SUBJECTS * ROWS)
TWO_FACTORS = "y ~ x + treated + urban + (1 | subject) + (1 | other)"
LAG = "log1p(lag(y, subject, time))"
FIRST = "log1p(first(y, subject, time))"
LAG_SLOPE = 0.4
ZEROS = 0.4
LEAVERS = 8
SERIAL = 0.5


@dataclass(frozen=True)
class Design:
    table: Callable[[int], pd.DataFrame]
    """From a seed."""
    formula: str = simulate.FORMULA
    slopes: Callable[[float], pd.Series] = lambda _: SLOPES
    """The true ones at a level, by term."""
    equal_slopes: bool = True
    """Whether they are the same at all levels."""
    options: Mapping[str, Any] = field(default_factory=dict)


def dropout(seed: int) -> pd.DataFrame:
    """A trial where `x` is time. After each visit eight subjects leave, mostly those whose count there was high.

    Leaving depends only on counts that were seen, so a later row's quantiles given its effect are untouched.
    """
    random, table = _panel(seed)
    table["x"] = np.tile(np.linspace(-1, 1, ROWS), SUBJECTS)
    table["y"] = counts(random, _linear(table, random.standard_normal(SUBJECTS)))
    urges = (2.5 * np.log1p(table["y"].to_numpy()) + random.gumbel(size=len(table))).reshape(SUBJECTS, ROWS)
    present = np.ones((SUBJECTS, ROWS), bool)
    for visit in range(ROWS - 1):
        leavers = np.argsort(np.where(present[:, visit], urges[:, visit], -np.inf))[-LEAVERS:]
        present[leavers, visit + 1 :] = False
    return table[present.ravel()]


def serial(seed: int) -> pd.DataFrame:
    """Stationary AR(1) errors, so each row's own quantiles are those of independent ones."""
    random, table = _panel(seed)
    errors = random.standard_normal((SUBJECTS, ROWS))
    for visit in range(1, ROWS):
        errors[:, visit] = SERIAL * errors[:, visit - 1] + np.sqrt(1 - SERIAL**2) * errors[:, visit]
    return table.assign(y=_counts_at(_linear(table, random.standard_normal(SUBJECTS)), errors.ravel()))


def informative_weights(seed: int) -> pd.DataFrame:
    """High effects are oversampled among the treated, and low ones among the rest. `w` is one over the chance.

    The weights run from 1 to 5. Without them the slope of `treated` is 0.7, where the population's is 0.3.
    """
    random, table = _panel(seed)
    candidates = random.standard_normal((SUBJECTS, 200))
    signs = 2 * (np.arange(SUBJECTS)[:, None] % 2) - 1
    chances = 0.2 + 0.8 * special.expit(2 * signs * candidates)
    taken = np.arange(SUBJECTS), (random.random(chances.shape) < chances).argmax(axis=1)
    return table.assign(y=counts(random, _linear(table, candidates[taken])), w=1 / chances[taken].repeat(ROWS))


def upper_half(seed: int) -> pd.DataFrame:
    """A panel where `x` stretches only the errors above the median."""
    random, table = _panel(seed)
    errors = random.standard_normal(len(table))
    stretch = simulate.SPREAD_SLOPE * table["x"].to_numpy() * errors.clip(0)
    return table.assign(y=_counts_at(_linear(table, random.standard_normal(SUBJECTS)) + stretch, errors))


def lagged(seed: int, subjects: int = SUBJECTS, periods: int = ROWS + 1) -> pd.DataFrame:
    """The process has run for twenty periods before the first count, whose row is not fitted."""
    random = np.random.default_rng(seed)
    subject = np.arange(subjects)
    effect = 0.4 * random.standard_normal(subjects)
    last = np.zeros(subjects)
    tables = []
    for time in range(-20, periods):
        x = random.uniform(-1, 1, subjects)
        treated = subject % 2
        last = counts(random, 1.5 + LAG_SLOPE * np.log1p(last) + SLOPES["x"] * x + SLOPES["treated"] * treated + effect)
        if time >= 0:
            columns = {"subject": subject, "time": time, "x": x, "treated": treated, "effect": effect, "y": last}
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


@cache
def lagged_slopes() -> pd.Series:
    """The first count stands in for part of the effect, and depends on the arm.

    So its slope and that of `treated` gain those of the effect's regression on the two, which is all but linear.
    """
    first = lagged(0, 400_000, 1)
    columns = np.column_stack([np.ones(len(first)), first["treated"], np.log1p(first["y"])])
    _, by_arm, by_first = np.linalg.lstsq(columns, first["effect"], rcond=None)[0]
    return pd.Series({"x": SLOPES["x"], "treated": SLOPES["treated"] + by_arm, LAG: LAG_SLOPE, FIRST: by_first})


@cache
def best_linear_slopes(quantile: Callable[[np.ndarray, np.ndarray], np.ndarray], level: float) -> pd.Series:
    """Among many zeros the jittered quantile is not linear. This is its best linear fit, given the effects.

    `quantile` gives counts from the linear predictor, less its intercept, and a uniform.
    """
    x, arm, effect, uniform = stats.qmc.Sobol(4, seed=0).random_base2(18).T.clip(1e-12)
    columns = np.column_stack([np.ones(len(x)), 2 * x - 1, arm > 0.5, SUBJECT_SD * special.ndtri(effect)])
    drawn = quantile(columns[:, 1:] @ [*SLOPES, 1], uniform)

    def score(curve: np.ndarray) -> np.ndarray:
        return (level - np.clip(level + np.exp(columns @ curve) - drawn, 0, 1)) @ columns / len(x)

    found = optimize.root(score, [np.log(np.quantile(drawn + (x * 1024) % 1, level) - level), 0, 0, 0])
    if np.abs(found.fun).max() > 1e-7:
        raise RuntimeError(f"No best linear fit was found at level {level}: {found.message}")
    return pd.Series(found.x[1:3], SLOPES.index)


def _low_counts(linear: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    return _counts_at(0.7 + linear, special.ndtri(uniform))


def _excess_zeros(linear: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    return stats.poisson(np.exp(1.5 + linear)).ppf((uniform - ZEROS).clip(0) / (1 - ZEROS)).clip(0)


def _stretched_slopes(level: float, least: float = -np.inf) -> pd.Series:
    return SLOPES + np.array([simulate.SPREAD_SLOPE * max(special.ndtri(level), least), 0])


def _panel(seed: int) -> tuple[np.random.Generator, pd.DataFrame]:
    random = np.random.default_rng(seed)
    subject = ROW // ROWS
    return random, pd.DataFrame({"subject": subject, "x": random.uniform(-1, 1, len(ROW)), "treated": subject % 2})


def _linear(table: pd.DataFrame, units: np.ndarray) -> np.ndarray:
    return 3 + table[SLOPES.index].to_numpy() @ SLOPES.to_numpy() + SUBJECT_SD * units[table["subject"]]


def _counts_at(linear: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.floor(special.ndtr(errors) + np.exp(linear + simulate.SPREAD * errors)).astype(int)


def _simulated(design: Callable[..., simulate.Simulation], **options: Any) -> Callable[[int], pd.DataFrame]:
    return lambda seed: design(seed=seed, **options).data


def _two_factors(other: np.ndarray) -> Design:
    slopes = pd.concat([SLOPES, pd.Series({"urban": 0.2})])
    return Design(partial(two_factors, ROW // ROWS, other), TWO_FACTORS, lambda _: slopes)


DESIGNS = {
    **{name: Design(_simulated(each)) for name, each in paper_coverage.DESIGNS.items() if name != "low counts"},
    "low counts": Design(
        _simulated(simulate.location_shift, intercept=0.7),
        slopes=partial(best_linear_slopes, _low_counts),
        equal_slopes=False,
    ),
    "random slope": Design(_simulated(simulate.location_shift, slope_sd=0.3), "y ~ x + treated + (1 + x | subject)"),
    "nested": _two_factors(ROW // 15),
    "crossed": _two_factors((ROW // 5 + ROW % 5 * (1 + ROW // 100)) % 20),
    "20 subjects": Design(_simulated(simulate.location_shift, subjects=20)),
    "excess zeros": Design(
        _simulated(simulate.many_zeros, zeros=ZEROS, intercept=1.5),
        slopes=partial(best_linear_slopes, _excess_zeros),
        equal_slopes=False,
    ),
    "dropout": Design(dropout),
    "serial correlation": Design(serial),
    "informative weights": Design(informative_weights, options={"weights": "w", "weight_type": "sampling"}),
    "lagged response": Design(lagged, f"y ~ x + treated + {LAG} + {FIRST} + (1 | subject)", lambda _: lagged_slopes()),
    "heteroskedastic": Design(_simulated(simulate.heteroskedastic), slopes=_stretched_slopes, equal_slopes=False),
    "upper half": Design(upper_half, slopes=partial(_stretched_slopes, least=0), equal_slopes=False),
}
