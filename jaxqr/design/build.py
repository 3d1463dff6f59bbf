"""A formula and a table to a design, and new rows to the same columns."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Design, Rows, Units, WithoutPast, censoring_of
from jaxqr.design.checks import unlike_r
from jaxqr.design.checks.rounding import check_rounding
from jaxqr.design.coding.aliasing import drop_aliased, keep_fitted
from jaxqr.design.coding.logicals import build_matrices
from jaxqr.design.coding.matrix import Matrix
from jaxqr.design.coding.random_effects import FindUnits, build_groupings
from jaxqr.design.coding.smooths import beyond_the_data, check_smooths, with_smooths, with_wiggly_columns
from jaxqr.design.coding.structure import constant_columns, large_category_columns, margins
from jaxqr.design.columns import as_numbers, refuse
from jaxqr.design.columns.clusters import fitted_clusters
from jaxqr.design.columns.units import fitted_units, matched_units
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.fitted_rows import FittedRows, choose_rows, columns_read
from jaxqr.design.missing import describe_dropped, optional_columns
from jaxqr.design.new_rows import complete_new, read_new, select
from jaxqr.design.options import check_together, match_to_table
from jaxqr.design.panel_terms.gaps import FIRST, GAP, causes_of_loss
from jaxqr.design.panel_terms.means import add_means
from jaxqr.design.rank import check_rank
from jaxqr.design.recipe import Cluster, DesignOptions, Recipe
from jaxqr.design.response.bounds import bound_columns
from jaxqr.design.response.reading import read_response, row_bounds
from jaxqr.design.response.step import find_grid
from jaxqr.design.scaling import FARTHEST, Scaling, measured_scaling
from jaxqr.design.weights import are_frequencies, read_weights
from jaxqr.errors import InputError, warn
from jaxqr.formula import Formula, parse_formula
from jaxqr.formula.versions import CURRENT, Language


class SavedFit(NamedTuple):
    """What a saved fit says of the table that it was fitted to, besides the rows that it kept."""

    language: Language
    """The version of the language that its formula was written in."""
    headers: list[str]
    """The columns that its formula named, some perhaps only to remove them."""
    history: pd.DataFrame | None
    """The rows that its lags were taken from."""


class _Coded(NamedTuple):
    """Some coded rows, and the matrices that they hold."""

    rows: Rows
    fixed: Matrix
    random: list[Matrix]
    """The matrix of each bar."""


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
    options = DesignOptions(
        weights=weights, weight_type=weight_type, exposure=exposure, cluster=cluster, response=response, bounds=bounds
    )
    return _build(formula, frame, options, saved=None)


def rebuild_design(formula: str, frame: pd.DataFrame, options: DesignOptions, saved: SavedFit) -> Design:
    """The design of a saved fit, from the rows that it kept.

    It gives no warnings, and is spared the check of rounding, which the fit may be older than.
    """
    return _build(formula, frame, options, saved)


def build_rows(design: Design, new_frame: pd.DataFrame) -> Rows:
    """Code new rows as the fitted rows were coded. No row is dropped; a subject that the fit never saw gets code -1."""
    evaluator = Evaluator.as_fitted(read_new(design, new_frame), design.recipe)
    complete_new(design, evaluator)
    known = {grouping.name: grouping for grouping in design.groupings}

    def find_units(identifiers: tuple[str, ...]) -> Units:
        return matched_units(new_frame, design.frame, known[":".join(identifiers)], identifiers)

    rows = _code(design.parsed, evaluator, find_units).rows
    return replace(
        rows,
        fixed=with_wiggly_columns(rows.fixed, design.parsed, evaluator),
        bounds=row_bounds(design.parsed.response, evaluator.frame, design.frame, design.recipe),
        doubts=tuple(beyond_the_data(design.parsed, evaluator)),
    )


def _build(formula: str, table: pd.DataFrame, options: DesignOptions, saved: SavedFit | None) -> Design:
    is_new_fit = saved is None
    options = match_to_table(options, list(map(str, table.columns)))
    language = CURRENT if saved is None else saved.language
    headers = table.columns if saved is None else saved.headers
    limits = bound_columns(options.bounds)
    parsed = parse_formula(formula, headers, [*options.required_columns, *limits], language)
    check_together(options)
    if is_new_fit:
        for doubt in parsed.doubts:  # These come first, since they may explain an error that follows.
            warn(doubt)

    recipe = Recipe(options, language)
    fitted = choose_rows(table, parsed, recipe, None if saved is None else saved.history)
    optional = optional_columns(parsed, options.required_columns)
    without_past = _report_dropped(fitted, parsed, optional) if is_new_fit else WithoutPast(0, 0)

    frame = fitted.frame.copy() if parsed.means else fitted.frame  # The means are added in place.
    weights = np.ones(len(frame))
    repeats = None
    if options.weights is not None:
        weights = read_weights(frame[options.weights], options.weight_type)
        repeats = None if options.weight_type == "sampling" else weights
    evaluator = Evaluator(frame, recipe, repeats)
    add_means(evaluator, parsed.means, weights)
    y, bounds = read_response(parsed.response, evaluator)
    coded = _code(parsed, evaluator, partial(fitted_units, frame))

    check_smooths(parsed, evaluator, coded.fixed)
    _refuse_shared_name(coded.fixed)
    if is_new_fit:
        check_rounding(parsed, evaluator, [coded.fixed, *coded.random], fitted.past, fitted.positions)
    fixed = drop_aliased(coded.fixed, evaluator)
    rows = replace(coded.rows, fixed=fixed.values)
    for grouping in rows.groupings:
        check_rank(grouping.columns, grouping.terms, f"random effects of {grouping.name!r}")
    clusters = fitted_clusters(frame, options.cluster_columns, rows.groupings)
    if is_new_fit:
        _warn_of_doubts(table, fitted.positions, parsed, evaluator, rows)

    exposure = [] if options.exposure is None else [options.exposure]
    behind_derived = parsed.underlying(each.name for each in parsed.derived)
    only_limits = {*limits} - {*parsed.needed, *options.required_columns}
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
        weights=weights,
        terms=fixed.names,
        term_of=tuple(":".join(variable.name for variable in term) or "Intercept" for term in fixed.terms),
        constant=constant_columns(fixed),
        margins=margins(fixed),
        of_large_categories=large_category_columns(fixed),
        covariates=parsed.covariates,
        predictors=tuple(dict.fromkeys([*parsed.predictors, *exposure, *limits])),
        identifiers=tuple(dict.fromkeys([*parsed.identifiers, *behind_derived])),
        offsets=tuple(variable.name for variable in parsed.offsets),
        optional=frozenset(optional | only_limits),
        clusters=clusters,
        frame=frame,
        history=fitted.history,
        dropped=len(fitted.dropped.positions),
        without_past=without_past,
        recipe=recipe,
        parsed=parsed,
    )
    design = with_smooths(design, fixed, evaluator)
    return _measured(design) if options.is_measured else design


def _report_dropped(fitted: FittedRows, parsed: Formula, optional: set[str]) -> WithoutPast:
    """Warn of the rows that were dropped, if any were, and count those among them that lack only a past."""
    dropped = fitted.dropped
    if not len(dropped.positions):
        return WithoutPast(0, 0)
    causes = causes_of_loss(dropped.frame, dropped.positions, fitted.past, optional)
    warn(describe_dropped(dropped, causes, fitted.past, parsed))
    return WithoutPast(first=int(np.sum(causes == FIRST)), gaps=int(np.sum(causes == GAP)))


def _warn_of_doubts(
    table: pd.DataFrame, positions: np.ndarray, parsed: Formula, evaluator: Evaluator, rows: Rows
) -> None:
    """Give each warning once on what R would read otherwise. `positions` are those of the `rows` in the table."""

    def code_afresh(other: Evaluator) -> Rows:
        return _code(parsed, other, partial(fitted_units, evaluator.frame)).rows

    read = columns_read(parsed, evaluator.recipe)
    removed = select(table, {header: header for header in parsed.headers if header not in read})
    doubts = [
        *evaluator.doubts,
        *unlike_r.on_text(parsed, evaluator),
        *unlike_r.on_removed(removed.iloc[positions]),
        *unlike_r.on_origin(rows, evaluator, code_afresh),
    ]
    for doubt in dict.fromkeys(doubts):
        warn(doubt)


def _code(parsed: Formula, evaluator: Evaluator, find_units: FindUnits) -> _Coded:
    """Code the right side of the formula in the evaluator's rows."""
    groupings = build_groupings(parsed.bars, evaluator, find_units)
    (fixed,) = build_matrices([parsed.fixed], evaluator, "fixed effects")
    fixed = keep_fitted(fixed, evaluator)
    rows = Rows(evaluator.frame.index, fixed.values, _offset(parsed, evaluator), tuple(groupings))
    random = [matrix for matrices in groupings.values() for matrix in matrices]
    return _Coded(rows, fixed, random)


def _refuse_shared_name(fixed: Matrix) -> None:
    name, uses = Counter(fixed.names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"Two fixed effects would both be named {name!r}. Rename the column.")


def _measured(design: Design) -> Design:
    """The design with its measurement's units and rounding."""
    are_repeats = are_frequencies(design.weights, design.options.weight_type)
    copies = design.weights if are_repeats else np.ones(len(design.weights))
    design = replace(design, scaling=_scaling(design, copies))
    return replace(design, grid=find_grid(design, copies))


def _scaling(design: Design, copies: np.ndarray) -> Scaling:
    """A measurement's units. `copies` says how many observations a row stands for."""
    if design.bounds is not None:
        is_exact = censoring_of(design.y, design.bounds, of_counts=False) == 0
        copies = copies * is_exact
    scaling = measured_scaling(
        design.response, design.y, design.offset, design.weights, copies, has_intercept=bool(design.constant)
    )
    is_far = np.abs(scaling.standardise(design.y, design.offset)) > FARTHEST
    complaint = "lies too far from the other values. If it marks a missing one, empty the cell."
    refuse(pd.Series(design.y, design.index, name=design.response), is_far, complaint)
    return scaling


def _offset(parsed: Formula, evaluator: Evaluator) -> np.ndarray:
    """The sum of the formula's offsets and the logarithm of the exposure."""
    offset = np.zeros(len(evaluator.frame))
    for variable in parsed.offsets:
        offset += evaluator.vector(variable)
    if evaluator.options.exposure is not None:
        column = evaluator.frame[evaluator.options.exposure]
        exposure = as_numbers(column)
        refuse(column, exposure <= 0, "is not a positive exposure. Correct it, or leave the row out.")
        offset += np.log(exposure)
    return offset
