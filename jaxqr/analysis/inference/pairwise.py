"""Every pair of a category's levels, with intervals and p-values that hold for all of them at once."""

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.inference.across_quantiles import square_root
from jaxqr.analysis.inference.degrees import with_bread
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.two_way import Error, combined, combined_sources
from jaxqr.analysis.prediction.covariates import compared_values, is_continuous, settable
from jaxqr.analysis.prediction.marginal import Average, Effect, covariance_of, settings_in
from jaxqr.design import Design, build_rows
from jaxqr.design.columns import label
from jaxqr.errors import InputError, warn
from jaxqr.support.checks import choice, probability

FAMILIES = ("quantile", "cell")
RESULT_COLUMNS = ("quantile", "contrast", "estimate", "se", "lower", "upper", "p_value")
MOST_NUMBERS, MOST_PAIRS = 12, 5000
"""Of a covariate that the model takes as continuous; and at one quantile."""
DRAWS, BATCH = 100_000, 2000


def pairwise(
    intervals: Intervals,
    average: Average,
    variable: str,
    by: str | Sequence[str] | None,
    at: Mapping[str, Any] | None,
    family: str,
    confidence: float,
) -> pd.DataFrame:
    """A *cell* is one combination of the values of `by` and `at`."""
    design, confidence, family = (
        intervals.clusters.design,
        probability("level", confidence),
        choice("family", family, FAMILIES),
    )
    values = _values(design, choice("variable", variable, design.covariates))
    names = [] if by is None else [by] if isinstance(by, str) or not np.iterable(by) else list(by)
    fixed = settings_in(design, at)
    grid = {
        name: fixed.get(name) or _values(design, name)
        for name in (choice("by", each, settable(design)) for each in names)
    } | fixed
    if variable in grid:
        raise InputError(f"{variable!r} is what is compared, so it cannot be in by or at too.")
    cells, pairs = list(product(*grid.values())), list(combinations(range(len(values)), 2))
    if len(cells) * len(pairs) > MOST_PAIRS:
        raise InputError(
            f"That makes {len(cells) * len(pairs):,} pairs, past the limit of {MOST_PAIRS:,}. Use fewer levels."
        )

    intervals.check_finite("adjusted comparisons")
    effects, doubts = [], tuple[str, ...]()  # Each level against the first, cell by cell.
    for cell in cells:
        setting = dict(zip(grid, cell, strict=True))
        first, *others = coded = [
            build_rows(design, design.frame.assign(**setting, **{variable: each})) for each in values
        ]
        effects += [[list(average(way, first, each, 1.0)) for way in intervals.ways] for each in others]
        doubts = doubts or next((each.doubts for each in coded if each.doubts), ())
    warn(*doubts)
    levels = np.eye(len(values))[:, 1:]
    weights = np.kron(np.eye(len(cells)), [levels[second] - levels[first] for first, second in pairs])
    headings = [f"by_{name}" if name in RESULT_COLUMNS else name for name in grid]
    rows = [(*cell, f"{label(values[b])} - {label(values[a])}") for cell in cells for a, b in pairs]
    tables, families = [], np.arange(len(weights)).reshape(len(cells) if family == "cell" else 1, -1)
    for position, quantile in enumerate(intervals.quantiles):
        by_way = [[each[position] for each in of_way] for of_way in zip(*effects, strict=True)]
        estimates = weights @ [each.estimate for each in by_way[0]]
        sources, degrees = _errors(intervals, position, weights, by_way)
        found = pd.concat(
            [_at_once(estimates[each], sources[each], degrees[each], confidence) for each in families],
            ignore_index=True,
        )
        tables.append(
            pd.DataFrame([(quantile, *each) for each in rows], columns=["quantile", *headings, "contrast"]).join(found)
        )
    table = pd.concat(tables).sort_values("quantile", kind="stable", ignore_index=True)
    table.attrs = {"interval": f"{intervals.description}, simultaneous within each {family}", "level": confidence}
    return table


def _errors(
    intervals: Intervals, position: int, weights: np.ndarray, by_way: list[list[Effect]]
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs' sources of error and degrees of freedom, from one quantile's effects in each way."""
    gradients = weights @ [each.gradient for each in by_way[0]]
    sources = [weights @ square_root(covariance_of(effects)) for effects in by_way]
    errors = [
        Error(np.sum(own**2, axis=1), effects[0].degrees_of(gradients))
        for own, effects in zip(sources, by_way, strict=True)
    ]
    degrees = with_bread(combined(intervals, errors).degrees, intervals.bread_noise(position, gradients))
    return combined_sources(sources), degrees


def _values(design: Design, name: str) -> list[Any]:
    values = [each for each in compared_values(design, name) if not pd.isna(each)]
    if len(values) > MOST_NUMBERS and is_continuous(design, name):
        raise InputError(
            f"{name!r} is continuous, so it has no levels. For its slope use marginal_effects. To compare within it, "
            f"name some values, as in at={{{name!r}: [1, 2]}}."
        )
    if len(values) < 2:
        raise InputError(f"{name!r} has only one value, so there is nothing to compare.")
    return values


def _at_once(estimates: np.ndarray, sources: np.ndarray, degrees: np.ndarray, confidence: float) -> pd.DataFrame:
    """By the law of the largest |t|, as in Tukey's method. Simulation finds it, between one t's and Bonferroni's.

    That law is for the pairs' typical degrees of freedom. A pair with others is matched to it by its own tail chance.
    """
    errors, count = np.linalg.norm(sources, axis=1), len(estimates)
    units, ratios = (
        sources[:, sources.any(axis=0)] / np.maximum(errors, 1e-300)[:, None],
        np.abs(estimates) / np.maximum(errors, 1e-300),
    )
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
    return pd.DataFrame(
        {
            "estimate": estimates,
            "se": errors,
            "lower": estimates - reach,
            "upper": estimates + reach,
            "p_value": p_values,
        }
    )
