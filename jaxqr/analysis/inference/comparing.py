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
from jaxqr.support.mentions import mention

SIGNS = {"difference": " - ", "ratio": " / "}
"""What stands between the two levels in a contrast's label, for each way of comparing them."""
MOST_NUMBERS = 12
"""A covariate that the model takes as continuous has levels only if it has at most so many values."""
MOST_PAIRS = 5000
"""How many pairs may be compared at one quantile."""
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
            f"A ratio needs positive estimates, and one for {name} is {estimates.min():.3g}. Use "
            f"{mention('compare', 'difference')}."
        )


def as_ratios(columns: dict[str, Any]) -> dict[str, Any]:
    """Turn a table's columns for log ratios into those for ratios. The p-value is then that of a ratio of one."""
    ratios = {name: np.exp(columns[name]) for name in ("estimate", "lower", "upper")}
    return columns | ratios | {"se": ratios["estimate"] * columns["se"]}


def at_once(estimates: np.ndarray, sources: np.ndarray, degrees: np.ndarray, confidence: float) -> dict[str, Any]:
    """Intervals and p-values that hold for all the estimates at once, by the largest |t|, as in Tukey's method.

    Its distribution is simulated at the estimates' typical degrees of freedom, and kept between one t's and
    Bonferroni's. An estimate with other degrees of freedom is matched to it by its own tail chance.
    """
    count = len(estimates)
    alpha = 1 - confidence
    errors = np.linalg.norm(sources, axis=1)
    positive_errors = np.maximum(errors, 1e-300)
    sources_of_t = sources[:, sources.any(axis=0)] / positive_errors[:, None]
    typical_degrees = np.median(degrees)
    largest_t = _draw_largest_t(sources_of_t, typical_degrees)

    tail = special.stdtr(typical_degrees, -np.quantile(largest_t, confidence))
    tail = np.clip(tail, alpha / (2 * count), alpha / 2)
    reach = -errors * special.stdtrit(degrees, tail)

    t = np.abs(estimates) / positive_errors
    single_p = 2 * special.stdtr(degrees, -t)
    matched_t = -special.stdtrit(typical_degrees, np.maximum(single_p / 2, 1e-100))
    draws_beyond = DRAWS - np.searchsorted(largest_t, matched_t)
    return {
        "estimate": estimates,
        "se": errors,
        "lower": estimates - reach,
        "upper": estimates + reach,
        "p_value": np.clip((1 + draws_beyond) / (1 + DRAWS), single_p, count * single_p),
    }


def _draw_largest_t(sources: np.ndarray, degrees: float) -> np.ndarray:
    """Sorted draws of the largest |t| among statistics with these sources of error, (statistics, sources)."""
    if sources.shape[1] > len(sources):  # Fewer sources have the same covariance.
        sources = square_root(sources @ sources.T)
    random = np.random.default_rng(0)
    largest_z = []
    for _ in range(DRAWS // BATCH):
        z = sources @ random.standard_normal((sources.shape[1], BATCH))
        largest_z.append(np.abs(z).max(axis=0))
    return np.sort(np.concatenate(largest_z) / np.sqrt(random.chisquare(degrees, DRAWS) / degrees))
