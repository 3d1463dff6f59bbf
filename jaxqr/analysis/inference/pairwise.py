"""Every pair of a category's levels, with intervals and p-values that hold for all of them at once."""

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.across_quantiles import square_root
from jaxqr.analysis.inference.comparing import (
    arms_of,
    as_ratios,
    at_once,
    check_pair_count,
    check_positive,
    levels_of,
    pair_label,
)
from jaxqr.analysis.inference.degrees import with_bread
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.two_way import Error, combined, combined_sources
from jaxqr.analysis.prediction.averaged_rows import settings_in
from jaxqr.analysis.prediction.covariates import settable
from jaxqr.analysis.prediction.marginal import Average, Averaged, Effect, covariance_of
from jaxqr.analysis.prediction.scales import labels_on
from jaxqr.design import Design, build_rows
from jaxqr.design.columns import label
from jaxqr.errors import InputError, warn
from jaxqr.support.checks import choice, probability

FAMILIES = ("quantile", "cell")
RESULT_COLUMNS = ("quantile", "contrast", "estimate", "se", "lower", "upper", "p_value")


def pairwise(
    intervals: Intervals,
    average: Average,
    variable: str,
    by: str | Sequence[str] | None,
    at: Mapping[str, Any] | None,
    family: str,
    confidence: float,
    compare: str,
    scale: str,
) -> pd.DataFrame:
    """A *cell* is one combination of the values of `by` and `at`."""
    design = intervals.clusters.design
    confidence = probability("level", confidence)
    family = choice("family", family, FAMILIES)
    values = arms_of(design, variable)
    grid = _grid(design, variable, by, at)
    cells = list(product(*grid.values()))
    pairs = list(combinations(range(len(values)), 2))
    check_pair_count(len(cells) * len(pairs))
    intervals.check_finite("adjusted comparisons")

    # For ratios each level's own average is wanted. For differences, that of each level against the first.
    is_ratio = compare == "ratio"
    effects = []
    doubts = tuple[str, ...]()
    for cell in cells:
        setting = dict(zip(grid, cell, strict=True))
        coded = [build_rows(design, design.frame.assign(**setting, **{variable: each})) for each in values]
        doubts = doubts or next((each.doubts for each in coded if each.doubts), ())
        if is_ratio:
            asked = [Averaged.of_rows(design, each, scale) for each in coded]
        else:
            asked = [Averaged.of_change(design, coded[0], each, 1.0, design.weights, scale) for each in coded[1:]]
        effects += [[list(average(way, each)) for way in intervals.ways] for each in asked]
    warn(*doubts)

    levels = np.eye(len(values)) if is_ratio else np.eye(len(values))[:, 1:]
    weights = np.kron(np.eye(len(cells)), [levels[second] - levels[first] for first, second in pairs])
    headings = [f"by_{name}" if name in RESULT_COLUMNS else name for name in grid]
    rows = [(*cell, pair_label(values[b], values[a], compare)) for cell in cells for a, b in pairs]
    families = np.arange(len(weights)).reshape(len(cells) if family == "cell" else 1, -1)
    tables = []
    all_degrees = []
    for position, quantile in enumerate(labels_on(design, intervals.quantiles, scale)):
        by_way = [[each[position] for each in of_way] for of_way in zip(*effects, strict=True)]
        averages = np.array([each.estimate for each in by_way[0]])
        if is_ratio:
            for at_level, value in enumerate(values):
                check_positive(averages[at_level :: len(values)], label(value))
        estimates = weights @ (np.log(averages) if is_ratio else averages)
        sources, degrees = _errors(intervals, position, weights / averages if is_ratio else weights, by_way)
        by_family = [at_once(estimates[each], sources[each], degrees[each], confidence) for each in families]
        found = pd.concat(
            [pd.DataFrame(as_ratios(each) if is_ratio else each) for each in by_family], ignore_index=True
        )
        labels = pd.DataFrame([(quantile, *each) for each in rows], columns=["quantile", *headings, "contrast"])
        tables.append(labels.join(found))
        all_degrees.append(degrees)
    table = pd.concat(tables).sort_values("quantile", kind="stable", ignore_index=True)
    table.attrs = {"interval": f"{intervals.description}, simultaneous within each {family}", "level": confidence}
    if families.shape[1] > 1:
        table.attrs |= {"simultaneous": True, "df": float(np.median(all_degrees))}
    return table


def _grid(
    design: Design, variable: str, by: str | Sequence[str] | None, at: Mapping[str, Any] | None
) -> dict[str, list[Any]]:
    """The values of each column in `by` and `at`."""
    names = [] if by is None else [by] if isinstance(by, str) or not np.iterable(by) else list(by)
    names = [choice("by", each, settable(design)) for each in names]
    fixed = settings_in(design, at)
    grid = {name: fixed.get(name) or levels_of(design, name) for name in names} | fixed
    if variable in grid:
        raise InputError(f"{variable!r} is what is compared, so it cannot be in by or at too.")
    return grid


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
