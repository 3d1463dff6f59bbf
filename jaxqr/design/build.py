"""A formula and a table to a design, and new rows to the same columns."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Design, Recipe, Rows, Units, censoring_of
from jaxqr.design.checks import unlike_r
from jaxqr.design.checks.rounding import check_rounding
from jaxqr.design.coding.aliasing import drop_aliased, keep_fitted
from jaxqr.design.coding.logicals import build_matrices
from jaxqr.design.coding.matrix import Matrix
from jaxqr.design.coding.random_effects import build_groupings
from jaxqr.design.coding.smooths import beyond_the_data, check_smooths, with_smooths, with_wiggly_columns
from jaxqr.design.coding.structure import constant_columns, large_category_columns, margins
from jaxqr.design.columns import as_numbers, refuse
from jaxqr.design.columns.clusters import Cluster, cluster_columns, fitted_clusters
from jaxqr.design.columns.units import fitted_units, matched_units
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.missing import complete_rows, describe_dropped, optional_columns
from jaxqr.design.new_rows import complete_new, read_new, select
from jaxqr.design.panel_terms.gaps import FIRST, GAP, causes_of_loss
from jaxqr.design.panel_terms.means import add_means
from jaxqr.design.panel_terms.past import Past
from jaxqr.design.rank import check_rank
from jaxqr.design.response.bounds import bound_columns, check_bounds
from jaxqr.design.response.reading import RESPONSES, is_measured, read_response, refuse_marked_limits, row_bounds
from jaxqr.design.response.step import find_grid
from jaxqr.design.scaling import FARTHEST, Scaling, measured_scaling
from jaxqr.design.weights import WEIGHT_TYPES, are_frequencies, read_weights, weighted_rows
from jaxqr.errors import InputError, warn
from jaxqr.formula import Formula, parse_formula
from jaxqr.formula.names import require_column
from jaxqr.formula.versions import CURRENT, LANGUAGES
from jaxqr.support.checks import choice


def build_design(
    formula: str,
    frame: pd.DataFrame,
    *,
    weights: str | None = None,
    exposure: str | None = None,
    cluster: Cluster = None,
    weight_type: str | None = None,
    response: str = "count",
    bounds: Any = None,
) -> Design:
    """Check and code the rows that a model is fitted to. `weights`, `exposure` and `cluster` name columns."""
    options: Recipe = {"weights": weights, "weight_type": weight_type, "exposure": exposure, "cluster": cluster}
    options |= {"response": response, "bounds": bounds}
    headers = list(map(str, frame.columns))
    return follow_recipe(formula, frame, {**options, "language": CURRENT.version, "headers": headers}, warn)


def follow_recipe(
    formula: str,
    table: pd.DataFrame,
    recipe: Recipe,
    warn: Callable[[str], None] | None,
    history: pd.DataFrame | None = None,
) -> Design:
    """`build_design`, from a recipe that holds only the options, the language and the headers. It gains the rest.

    A saved `table` has its lags already, and comes with the `history` that they were taken from. It has no
    `warn`, and is spared the check of rounding, which it may be older than.
    """
    headers = list(map(str, table.columns))
    recipe |= {option: _option(option, recipe[option], headers) for option in ("weights", "exposure")}
    recipe["cluster"] = _cluster_option(recipe["cluster"], headers)
    recipe["bounds"] = check_bounds(recipe["bounds"], headers)
    choice("response", recipe["response"], RESPONSES)
    limits = bound_columns(recipe["bounds"])
    weights, exposure, *cluster = reserved = _named_by_options(recipe)
    parsed = _parse(formula, recipe)
    weight_type = recipe["weight_type"]
    recipe["headers"] = list(parsed.headers)
    if weight_type is not None and choice("weight_type", weight_type, WEIGHT_TYPES) and weights is None:
        raise InputError("weight_type is for a model with weights. Name their column too, or leave it out.")
    if is_measured(recipe) and exposure is not None:
        raise InputError("exposure belongs to counts. For a measurement, write an offset() in the response's units.")
    if warn:
        for doubt in parsed.doubts:  # Now, since they may explain an error to come.
            warn(doubt)

    read = {*parsed.columns, *reserved, *limits}
    optional = optional_columns(parsed, reserved)
    offered = select(table, {header: header for header in headers if header in read})
    refuse_marked_limits(offered, parsed.response)
    if recipe["bounds"] and parsed.past_responses:  # A row that is dropped may still be the next one's lag.
        read_response(parsed.response, Evaluator(offered.dropna(subset=parsed.response.columns), copy.deepcopy(recipe)))
    history, past = _add_past(offered, table, parsed, recipe, history) if parsed.past else (history, None)
    positions = np.arange(len(table)) if weights is None else np.flatnonzero(weighted_rows(offered, weights))
    offered = offered if len(positions) == len(table) else offered.iloc[positions]
    needed = offered[[name for name in offered if name in {*parsed.needed, *reserved}]]
    kept = complete_rows(needed, parsed, optional, recipe)
    frame = offered if kept.all() else offered[kept]
    causes = np.zeros(0, int)
    if warn and not kept.all():
        causes = causes_of_loss(needed[~kept], positions[~kept], past, optional)
        warn(describe_dropped(needed[~kept], len(needed), causes, positions[~kept], past, parsed))
    row_weights = np.ones(len(frame)) if weights is None else read_weights(frame[weights], weight_type)

    def find_units(identifiers: tuple[str, ...]) -> Units:
        return fitted_units(frame, identifiers)

    frame = frame.copy() if parsed.means else frame
    evaluator = Evaluator(frame, recipe, None if weights is None or weight_type == "sampling" else row_weights)
    add_means(evaluator, parsed.means, row_weights)
    y, bounds = read_response(parsed.response, evaluator)
    rows, (fixed, *random) = _code(parsed, evaluator, find_units)

    check_smooths(parsed, evaluator, fixed)
    name, uses = Counter(fixed.names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"Two fixed effects would both be named {name!r}. Rename the column.")
    if warn:
        check_rounding(parsed, evaluator, [fixed, *random], past, positions[kept])
    fixed = drop_aliased(fixed, evaluator)
    rows = replace(rows, fixed=fixed.values)
    for grouping in rows.groupings:
        check_rank(grouping.columns, grouping.terms, f"random effects of {grouping.name!r}")
    clusters = fitted_clusters(frame, cluster, rows.groupings)
    if warn:
        removed = select(table, {header: header for header in parsed.headers if header not in read})
        found = [
            *evaluator.doubts,
            *unlike_r.on_text(parsed, evaluator),
            *unlike_r.on_removed(removed.iloc[positions[kept]]),
            *unlike_r.on_origin(rows, evaluator, lambda other: _code(parsed, other, find_units)[0]),
        ]
        for doubt in dict.fromkeys(found):
            warn(doubt)

    behind = parsed.underlying(each.name for each in parsed.derived)
    design = Design(
        index=frame.index,
        fixed=fixed.values,
        offset=rows.offset,
        groupings=rows.groupings,
        formula=formula,
        response=parsed.response.name,
        y=y,
        bounds=bounds,
        scaling=Scaling(),
        weights=row_weights,
        terms=fixed.names,
        term_of=tuple(":".join(variable.name for variable in term) or "Intercept" for term in fixed.terms),
        constant=constant_columns(fixed),
        margins=margins(fixed),
        of_large_categories=large_category_columns(fixed),
        covariates=parsed.covariates,
        predictors=tuple(name for name in dict.fromkeys([*parsed.predictors, exposure, *limits]) if name is not None),
        identifiers=tuple(dict.fromkeys([*parsed.identifiers, *behind])),
        offsets=tuple(variable.name for variable in parsed.offsets),
        optional=frozenset(optional | {*limits} - {*parsed.needed, *reserved}),
        clusters=clusters,
        frame=frame,
        history=history,
        dropped=len(offered) - len(frame),
        without_past=(int(np.sum(causes == FIRST)), int(np.sum(causes == GAP))),
        recipe=recipe,
        parsed=parsed,
    )
    design = with_smooths(design, fixed, evaluator)
    return _measured(design) if is_measured(recipe) else design


def build_rows(design: Design, new_frame: pd.DataFrame) -> Rows:
    """Code new rows as the fitted rows were coded. No row is dropped; a subject that the fit never saw gets code -1."""
    evaluator = Evaluator(read_new(design, new_frame), copy.deepcopy(design.recipe), fitting=False)
    complete_new(design, evaluator)
    known = {grouping.name: grouping for grouping in design.groupings}

    def find_units(identifiers: tuple[str, ...]) -> Units:
        return matched_units(new_frame, design.frame, known[":".join(identifiers)], identifiers)

    rows = _code(design.parsed, evaluator, find_units)[0]
    return replace(
        rows,
        fixed=with_wiggly_columns(rows.fixed, design.parsed, evaluator),
        bounds=row_bounds(design.parsed.response, evaluator.frame, design.frame, design.recipe),
        doubts=tuple(beyond_the_data(design.parsed, evaluator)),
    )


def _add_past(
    offered: pd.DataFrame, table: pd.DataFrame, parsed: Formula, recipe: Recipe, saved: pd.DataFrame | None
) -> tuple[pd.DataFrame, Past]:
    """Give `offered` the columns of `lag` and `first`, and return the history with what was made of it."""
    history = offered[list(parsed.underlying(each.name for each in parsed.past))] if saved is None else saved
    past = Past(history, parsed, recipe)
    if "origin" in past.recipe:
        recipe["origin"] = past.recipe["origin"]
    for each in parsed.past:
        offered[each.name] = (past.frame if saved is None else table)[each.name].array
    return history, past


def _parse(formula: str, recipe: Recipe) -> Formula:
    reserved = [*_named_by_options(recipe), *bound_columns(recipe["bounds"])]
    return parse_formula(formula, recipe["headers"], reserved, LANGUAGES[recipe["language"]])


def _code(
    parsed: Formula, evaluator: Evaluator, find_units: Callable[[tuple[str, ...]], Units]
) -> tuple[Rows, list[Matrix]]:
    """The rows, and the matrices that they hold: the fixed effects', and then each bar's."""
    groupings = build_groupings(parsed.bars, evaluator, find_units)
    (fixed,) = build_matrices([parsed.fixed], evaluator, "fixed effects")
    fixed = keep_fitted(fixed, evaluator)
    rows = Rows(evaluator.frame.index, fixed.values, _offset(parsed, evaluator), tuple(groupings))
    return rows, [fixed, *(matrix for matrices in groupings.values() for matrix in matrices)]


def _option(option: str, name: str | None, headers: list[str]) -> str | None:
    if name is None:
        return None
    if not isinstance(name, str):
        raise InputError(f"{option} must be the name of a column, not {type(name).__name__}. Add it to the table.")
    return require_column(name, headers, f"For {option}: the table")


def _cluster_option(cluster: Cluster, headers: list[str]) -> Any:
    """None, one header, or a list of two."""
    names = cluster_columns(cluster)
    if len(names) > 2:
        raise InputError(f"cluster must name one column or two, such as the firm and the year, not {len(names):,}.")
    found = [_option("cluster", name, headers) for name in names]
    if len(found) < 2:
        return next(iter(found), None)
    if None in found or found[0] == found[1]:
        raise InputError(f"cluster must name two different columns, or just one, not {names[0]!r} and {names[1]!r}.")
    return found


def _named_by_options(recipe: Recipe) -> list[Any]:
    """The columns of the weights and of the exposure, or None for either, and then the clusters'."""
    return [recipe["weights"], recipe["exposure"], *cluster_columns(recipe["cluster"])]


def _measured(design: Design) -> Design:
    """With a measurement's units and rounding."""
    weights = design.weights
    copies = weights if are_frequencies(weights, design.recipe["weight_type"]) else np.ones(len(weights))
    design = replace(design, scaling=_scaling(design, copies))
    return replace(design, grid=find_grid(design, copies))


def _scaling(design: Design, copies: np.ndarray) -> Scaling:
    weights = design.weights
    bounds = design.bounds
    copies = copies if bounds is None else copies * (censoring_of(design.y, bounds, of_counts=False) == 0)
    scaling = measured_scaling(
        design.response, design.y, design.offset, weights, copies, has_intercept=bool(design.constant)
    )
    is_far = np.abs(scaling.standardise(design.y, design.offset)) > FARTHEST
    complaint = "lies too far from the other values. If it marks a missing one, empty the cell."
    refuse(pd.Series(design.y, design.index, name=design.response), is_far, complaint)
    return scaling


def _offset(parsed: Formula, evaluator: Evaluator) -> np.ndarray:
    offset = sum((evaluator.vector(variable) for variable in parsed.offsets), np.zeros(len(evaluator.frame)))
    if (name := evaluator.recipe["exposure"]) is not None:
        exposure = as_numbers(evaluator.frame[name])
        refuse(evaluator.frame[name], exposure <= 0, "is not a positive exposure. Correct it, or leave the row out.")
        offset += np.log(exposure)
    return offset
