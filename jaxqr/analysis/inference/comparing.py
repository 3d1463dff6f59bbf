"""What comparisons of a category's levels share: the levels, ratios, and intervals that hold for several at once."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.inference.across_quantiles import square_root
from jaxqr.analysis.prediction.covariates import compared_values, is_continuous
from jaxqr.design import Design
from jaxqr.design.columns import label
from jaxqr.errors import InputError
from jaxqr.support.checks import choice

SIGNS = {"difference": " - ", "ratio": " / "}
"""Between the two levels in a contrast's label, by the way of comparing them."""
MOST_NUMBERS = 12
MOST_PAIRS = 5000
"""Of a covariate that the model takes as continuous; and at one quantile."""
DRAWS = 100_000
BATCH = 2000


def arms_of(design: Design, variable: str) -> list[Any]:
    """The levels of the covariate that is compared."""
    return levels_of(design, choice("variable", variable, design.covariates))


def levels_of(design: Design, name: str) -> list[Any]:
    values = [each for each in compared_values(design, name) if not pd.isna(each)]
    if len(values) > MOST_NUMBERS and is_continuous(design, name):
        raise InputError(
            f"{name!r} is continuous, so it has no levels. For its slope use marginal_effects. To compare within it, "
            f"name some values, as in at={{{name!r}: [1, 2]}}."
        )
    if len(values) < 2:
        raise InputError(f"{name!r} has only one value, so there is nothing to compare.")
    return values


def check_pair_count(pairs: int) -> None:
    if pairs > MOST_PAIRS:
        raise InputError(f"That makes {pairs:,} pairs, past the limit of {MOST_PAIRS:,}. Use fewer levels.")


def pair_label(later: Any, earlier: Any, compare: str) -> str:
    return f"{label(later)}{SIGNS[compare]}{label(earlier)}"


def check_positive(estimates: np.ndarray, name: str) -> None:
    if not (estimates > 0).all():
        raise InputError(
            f'A ratio needs positive estimates, and one for {name} is {estimates.min():.3g}. Use compare="difference".'
        )


def as_ratios(columns: dict[str, Any]) -> dict[str, Any]:
    """From the columns of their logarithms. The p-value is then that of a ratio of one."""
    found = {name: np.exp(columns[name]) for name in ("estimate", "lower", "upper")}
    return columns | found | {"se": found["estimate"] * columns["se"]}


def at_once(estimates: np.ndarray, sources: np.ndarray, degrees: np.ndarray, confidence: float) -> dict[str, Any]:
    """By the law of the largest |t|, as in Tukey's method. Simulation finds it, between one t's and Bonferroni's.

    That law is for the estimates' typical degrees of freedom. One with others is matched to it by its own tail chance.
    """
    errors = np.linalg.norm(sources, axis=1)
    count = len(estimates)
    ratios = np.abs(estimates) / np.maximum(errors, 1e-300)
    units = sources[:, sources.any(axis=0)] / np.maximum(errors, 1e-300)[:, None]
    if units.shape[1] > count:  # Fewer sources have the same covariance.
        units = square_root(units @ units.T)
    random = np.random.default_rng(0)
    largest = np.concatenate(
        [np.abs(units @ random.standard_normal((units.shape[1], BATCH))).max(axis=0) for _ in range(DRAWS // BATCH)]
    )
    typical = np.median(degrees)
    largest = np.sort(largest / np.sqrt(random.chisquare(typical, DRAWS) / typical))
    tail = special.stdtr(typical, -np.quantile(largest, confidence))
    tail = np.clip(tail, (1 - confidence) / (2 * count), (1 - confidence) / 2)
    reach = -errors * special.stdtrit(degrees, tail)
    single = 2 * special.stdtr(degrees, -ratios)
    matched = -special.stdtrit(typical, np.maximum(single / 2, 1e-100))
    p_values = np.clip((1 + DRAWS - np.searchsorted(largest, matched)) / (1 + DRAWS), single, count * single)
    return {
        "estimate": estimates,
        "se": errors,
        "lower": estimates - reach,
        "upper": estimates + reach,
        "p_value": p_values,
    }
