"""Whole models drawn at random: a table, a formula and options, awkward ones included."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

WITHIN = ["x", "I(visit == 1)", "factor(visit)", "log(dose)", "poly(x, 2)", "ns(dose, 3)", "day", "flag", "x:arm"]
BETWEEN = ["trt", "arm", "age", "trt*age", "scale(age)", "trt:arm"]
SMOOTHS = ["s(weeks)", "s(survey, k = 8)", "s(weeks, bs = 'cc')", "s(lots, by = arm, k = 6)"]
RANDOM = [
    "",
    "(1 | id)",
    "(1 | id)",
    "(1 + x | id)",
    "(1 + x || id)",
    "(0 + x | id)",
    "(flag | id)",
    "(1 | site/id)",
    "(1 | id) + (1 | rater)",
    "(x | site) + (1 | id) + (1 | rater)",
    "(1 | site) + (1 | row)",
]
FAMILY = 8
"""So many seeds in a row share a formula and a layout, and so one compiled sampler. Their counts differ."""
PAPER_ONLY = ("prior", "smoothing", "sampler", "correction")
APPROXIMATED = 3
"""So many of a joint family, the last, take the Laplace approximation."""
CHAIN_ONLY = ("replicates", "draws", "warmup", "thin", "dtype", "target_ess")


class Drawn(NamedTuple):
    formula: str
    data: pd.DataFrame
    options: dict[str, Any]


def draw_model(seed: int) -> Drawn:
    """The same seed gives the same model."""
    family = seed // FAMILY
    random = np.random.default_rng(family)
    joint = family % 2 == 0
    own = np.random.default_rng([family, seed])
    pick = partial(_pick, random)
    vary = partial(_pick, own)
    data = _with_values(_layout(random), own)
    effects = pick(*RANDOM)
    terms = [*random.choice(WITHIN, pick(0, 0, 1, 2), False), *random.choice(BETWEEN, pick(0, 1, 1, 2), False)]
    if joint and pick(*[False] * 5, True):
        terms = ["0", "arm", *terms]
    else:
        terms = [pick("1", "1", "1", "0") if terms and not joint else "1", *terms]
    terms += [_pick(np.random.default_rng([family, 0, 2]), *[""] * 6, *SMOOTHS)]
    terms += [pick("", "", "offset(log(weeks))"), effects]
    smoothing = pick("jitter", "jitter", "interval", "fixed-jitter")
    weights = pick(None, None, "times", "survey", "lots")
    options = {
        "quantiles": pick(0.5, (0.25, 0.75), (0.9, 0.1, 0.5), (0.02, 0.98)),
        "replicates": pick(1, 2, 3),
        "draws": pick(8, 60, 150),
        "warmup": vary(0, 40),
        "thin": pick(1, 1, 2),
        "effect_draws": pick(None, None, None, 1, 50),
        "prior": pick("normal", "normal", "lasso", "paper"),
        "smoothing": smoothing,
        "sampler": pick("blocked", "blocked", "blocked", "paper"),
        "weights": weights,
        "weight_type": weights and pick(None, "sampling" if weights == "survey" else "frequency"),
        "exposure": vary(None, None, "weeks"),
        "cluster": None if effects else vary(None, "id", "site"),
        "correction": pick(*[None] * 9, "jackknife") if effects else None,
        "dtype": pick("float64", "float64", "float64", "float32"),
        "target_ess": pick(*[None] * 9, 10),
    }
    if joint:
        options = {name: value for name, value in options.items() if name not in PAPER_ONLY} | {"joint": True}
    if joint and seed % FAMILY >= FAMILY - APPROXIMATED:
        options = {name: value for name, value in options.items() if name not in CHAIN_ONLY} | {"method": "laplace"}
    drawn = Drawn("y ~ " + " + ".join(filter(None, terms)), data, options)
    return _with_response(drawn, np.random.default_rng([family, 0, 1]), own)


def _with_response(drawn: Drawn, of_family: np.random.Generator, own: np.random.Generator) -> Drawn:
    """Some families have measurements in place of the counts, and some joint ones have bounds."""
    formula, data, options = drawn
    if _pick(of_family, False, False, True):
        y = np.log1p(data["y"]) + _pick(own, 0, 0, 1) * own.normal(size=len(data)) + _pick(own, 5, 1e6)
        data = data.assign(y=y.round(_pick(own, 0, 2, 9)) * _pick(own, 1e-6, 1, 1e9))
        formula = _pick(own, "y", "y", "log(y)", "I(1 / y)") + formula[1:]
        options = options | {"response": "continuous", "smoothing": "jitter", "exposure": None}
    if options.get("joint") and _pick(of_family, False, False, True):
        low, high = data["y"].quantile([0.2, 0.8], interpolation="lower")
        bounds = _pick(own, (low, None), (None, high), ("limit", high))
        data = data.assign(y=data["y"].clip(bounds[0] and low, bounds[1]), limit=np.where(data["flag"], low, np.nan))
        options = options | {"bounds": bounds}
    return Drawn(formula, data, options)


def _pick(random: np.random.Generator, *choices: Any) -> Any:
    return choices[random.integers(len(choices))]


def _layout(random: np.random.Generator) -> pd.DataFrame:
    """The columns that decide the arrays' shapes."""
    pick = partial(_pick, random)
    count = pick(4, 12, 25, 40, 60)
    sizes = pick(
        np.full(count, pick(1, 2, 4, 5)), random.integers(1, 9, count), np.append(random.integers(1, 4, count - 1), 40)
    )
    subject = np.repeat(np.arange(count), sizes)
    rows = sizes.sum()
    return pd.DataFrame(
        {
            "id": pick(subject, subject * 1.5, [f"s{each:03}" for each in subject]),
            "row": np.arange(rows),
            "site": subject // pick(2, 3),
            "rater": random.integers(0, pick(3, 18), rows),
            "visit": np.minimum(np.arange(rows) - np.repeat(sizes.cumsum() - sizes, sizes), 3) + 1,
            "x": np.where(random.random(rows) < pick(0, 0, 0.05), np.nan, random.normal(size=rows)),
            "flag": random.random(rows) < 0.4,
            "trt": subject % 2,
            "arm": np.array(["a", "b", "c"])[random.permutation(count)[subject] % 3],
            "times": random.integers(0, 4, rows),
            "lots": random.integers(1, 300, rows),
        }
    )


def _with_values(layout: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """The counts and the other columns, in shuffled rows."""
    pick = partial(_pick, random)
    rows = len(layout)
    subject, levels = pd.factorize(layout["id"])
    data = layout.assign(
        dose=random.lognormal(size=rows) * pick(1e-3, 1, 1e4),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(0, 900, rows), "D"),
        age=random.uniform(20, 80, len(levels))[subject],
        weeks=random.integers(1, 9, rows),
        survey=random.lognormal(size=rows) * pick(1e-3, 1, 1e3),
    )
    effects = pick(0, 0.5, 2) * random.normal(size=len(levels))
    linear = pick(-1.5, 0.5, 2, 9) + 0.4 * data["x"].fillna(0) + effects[subject]
    counts = random.poisson(np.exp(linear) * random.gamma(3, 1 / 3, rows))
    data["y"] = counts * pick(1, 1, 1, 1, data["trt"], random.random(rows) < 0.6)
    return data.sample(frac=1, random_state=0)
