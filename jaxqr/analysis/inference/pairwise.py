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
from jaxqr.analysis.prediction.averaged_rows import heading_for, settings_in
from jaxqr.analysis.prediction.covariates import settable
from jaxqr.analysis.prediction.marginal import Average, Averaged, Effect, covariance_of
from jaxqr.analysis.prediction.scales import labels_on
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.columns import label
from jaxqr.errors import InputError, warn
from jaxqr.support.checks import choice, probability

FAMILIES = ("quantile", "cell")
RESULT_COLUMNS = ("quantile", "contrast", "estimate", "se", "lower", "upper", "p_value")

_ByQuantile = list[Effect]
"""One average's value and error at each quantile."""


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
    """Compare every pair of a variable's levels in each *cell*, which is a combination of the values of `by` and `at`.

    The intervals and p-values hold at once for a family: all the pairs at one quantile, or those in one cell.
    """
    design = intervals.clusters.design
    confidence = probability("level", confidence)
    family = choice("family", family, FAMILIES)
    levels = arms_of(design, variable)
    grid = _grid(design, variable, by, at)
    cells = list(product(*grid.values()))
    pairs = list(combinations(range(len(levels)), 2))
    check_pair_count(len(cells) * len(pairs))
    intervals.check_finite("adjusted comparisons")
    is_ratio = compare == "ratio"

    effects_by_way: list[list[_ByQuantile]] = [[] for _ in intervals.ways]
    doubts: tuple[str, ...] = ()
    for cell in cells:
        setting = dict(zip(grid, cell, strict=True))
        by_level = [build_rows(design, design.frame.assign(**setting, **{variable: each})) for each in levels]
        for rows in by_level:
            doubts = doubts or rows.doubts
        for averaged in _averages(design, by_level, scale, is_ratio=is_ratio):
            for way, effects in zip(intervals.ways, effects_by_way, strict=True):
                effects.append(list(average(way, averaged)))
    warn(*doubts)

    # The weights take the averages to the pairs. Among differences, the first level's own is zero, and is left out.
    of_level = np.eye(len(levels)) if is_ratio else np.eye(len(levels))[:, 1:]
    within_cell = [of_level[second] - of_level[first] for first, second in pairs]
    weights = np.kron(np.eye(len(cells)), within_cell)
    family_count = len(cells) if family == "cell" else 1
    families = np.arange(len(weights)).reshape(family_count, -1)

    headings = ["quantile", *(heading_for(name, "by", RESULT_COLUMNS) for name in grid), "contrast"]
    pair_labels = [pair_label(levels[second], levels[first], compare) for first, second in pairs]
    tables = []
    all_degrees = []
    for p_index, quantile in enumerate(labels_on(design, intervals.quantiles, scale)):
        by_way = [_at_quantile(effects, p_index) for effects in effects_by_way]
        averages = np.array([each.estimate for each in by_way[0]])
        if is_ratio:
            for place, level in enumerate(levels):
                check_positive(averages[place :: len(levels)], label(level))
            estimates = weights @ np.log(averages)
            slopes = weights / averages
        else:
            estimates = weights @ averages
            slopes = weights
        sources, degrees = _errors(intervals, p_index, slopes, by_way)
        by_family = []
        for members in families:
            columns = at_once(estimates[members], sources[members], degrees[members], confidence)
            by_family.append(pd.DataFrame(as_ratios(columns) if is_ratio else columns))
        labels = [(quantile, *cell, pair) for cell, pair in product(cells, pair_labels)]
        tables.append(pd.DataFrame(labels, columns=headings).join(pd.concat(by_family, ignore_index=True)))
        all_degrees.append(degrees)
    table = pd.concat(tables).sort_values("quantile", kind="stable", ignore_index=True)
    table.attrs = {"interval": f"{intervals.description}, simultaneous within each {family}", "level": confidence}
    if families.shape[1] > 1:
        table.attrs |= {"simultaneous": True, "df": float(np.median(all_degrees))}
    return table


def _averages(design: Design, by_level: list[Rows], scale: str, *, is_ratio: bool) -> list[Averaged]:
    """What a cell's pairs are made of: for ratios each level's average, and else each one's less the first's."""
    if is_ratio:
        return [Averaged.of_rows(design, rows, scale) for rows in by_level]
    first, *others = by_level
    return [Averaged.of_change(design, first, rows, 1.0, design.weights, scale) for rows in others]


def _at_quantile(effects: list[_ByQuantile], p_index: int) -> list[Effect]:
    return [by_quantile[p_index] for by_quantile in effects]


def _grid(
    design: Design, variable: str, by: str | Sequence[str] | None, at: Mapping[str, Any] | None
) -> dict[str, list[Any]]:
    """The values of each column in `by` and `at`."""
    if by is None:
        by = []
    elif isinstance(by, str) or not np.iterable(by):
        by = [by]
    names = [choice("by", each, settable(design)) for each in by]
    fixed = settings_in(design, at)
    grid = {name: fixed.get(name) or levels_of(design, name) for name in names} | fixed
    if variable in grid:
        raise InputError(f"{variable!r} is what is compared, so it cannot be in by or at too.")
    return grid


def _errors(
    intervals: Intervals, p_index: int, slopes: np.ndarray, by_way: list[list[Effect]]
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs' sources of error and degrees of freedom at one quantile, given their `slopes` in the effects."""
    gradients = slopes @ [each.gradient for each in by_way[0]]
    sources_by_way = []
    errors = []
    for effects in by_way:
        sources = slopes @ square_root(covariance_of(effects))
        sources_by_way.append(sources)
        errors.append(Error(np.sum(sources**2, axis=1), effects[0].degrees_of(gradients)))
    meat_degrees = combined(intervals, errors).degrees
    degrees = with_bread(meat_degrees, intervals.bread_noise(p_index, gradients))
    return combined_sources(sources_by_way), degrees
