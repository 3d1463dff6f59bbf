"""Notes that follow from the formula and the table, whatever model is fitted to them."""

import ast
from collections.abc import Iterator

import numpy as np

from jaxqr.design import Design, Units
from jaxqr.design.coding.aliasing import describe_aliased
from jaxqr.design.columns.units import subject_codes
from jaxqr.design.missing import describe_without_past
from jaxqr.design.weights import are_frequencies
from jaxqr.formula.names import quoted
from jaxqr.panel import is_nested_in

MOSTLY_ALONE = 0.75
"""The share of rows, each alone in its level, past which a factor is one of rows and not of subjects."""


def rows_by_level(design: Design, units: Units) -> np.ndarray:
    """How many rows each level has. A frequency counts as that many."""
    repeated = are_frequencies(design.weights, design.options.weight_type)
    return np.bincount(units.codes, design.weights if repeated else design.weights > 0)


def is_of_single_rows(design: Design, units: Units) -> bool:
    """Whether the factor is like lme4's observation-level random effect."""
    rows = rows_by_level(design, units)
    return bool(np.sum(rows == 1) > MOSTLY_ALONE * rows.sum())


def single_row_notes(design: Design) -> Iterator[str]:
    """Name the grouping factors that have a level for each row."""
    for grouping in design.groupings:
        if is_of_single_rows(design, grouping):
            which = "Every level" if rows_by_level(design, grouping).max() == 1 else "Nearly every level"
            yield (
                f"{which} of {grouping.name} has one row. A level with one row absorbs the spread that the quantiles "
                "should describe, so they are all pulled toward the median. Remove that random effect: quantile "
                "regression needs none for overdispersion."
            )


def lagged_response_notes(design: Design) -> Iterator[str]:
    """Warn of the bias in a lagged response's slope, beside effects of the same subjects."""
    parsed = design.parsed
    for lag in parsed.past_responses:
        if lag.steps is None or lag.time is None:
            continue
        _, codes = np.unique(subject_codes(design.frame, lag.identifiers), return_inverse=True)
        subject = ":".join(map(quoted, lag.identifiers))
        averaged = [each.name for each in parsed.means if parsed.reads_response(each.sources)]
        if averaged or has_dummies(design, codes):
            cause = averaged[0] if averaged else f"a fixed effect for each {subject}"
            yield (
                f"Beside {cause}, the slope of {lag.name} is biased downward unless the subjects have many rows. Use "
                f"a random intercept and the first {design.noun}."
            )
            return
        has_first = any(each.steps is None for each in parsed.past_responses)
        if not has_first and any(is_nested_in(each.codes, codes) for each in design.groupings):
            first = f"first({ast.unparse(lag.value)}, {subject}, {ast.unparse(lag.time)})"
            # The first response is to be transformed as the lag is, as in log1p(first(...)).
            main_effects = [each for each in design.term_of if each.count(lag.name) == 1 and ":" not in each]
            term = main_effects[0] if main_effects else lag.name
            yield (
                f"The effects of {subject} also shaped the first {design.noun}, which the model leaves out, so the "
                f"slope of {lag.name} is biased upward in a short panel. Add {term.replace(lag.name, first)} to the "
                "formula."
            )
            return


def has_effects(design: Design, units: Units) -> bool:
    """Whether the formula gives each of the units an effect, random or fixed."""
    for factor in design.groupings:
        if is_nested_in(factor.codes, units.codes) and is_nested_in(units.codes, factor.codes):
            return True
    return has_dummies(design, units.codes)


def has_dummies(design: Design, codes: np.ndarray) -> bool:
    """Whether the fixed columns give each of the levels in `codes` an effect of its own."""
    levels, first_rows = np.unique(codes, return_index=True)
    if len(levels) > design.plain:
        return False
    plain_columns = design.fixed.T[: design.plain]
    constant_within_levels = sum(np.array_equal(column, column[first_rows][codes]) for column in plain_columns)
    return constant_within_levels == len(levels)


def table_notes(design: Design, *, weighs_subjects: bool = False) -> Iterator[str]:
    """Say what the weights can and cannot do, and which columns and rows were dropped."""
    weight_type = design.options.weight_type
    if weighs_subjects and np.ptp(design.weights):
        yield "The sampling weights carry the coefficients to the population. The SDs are those of the sample."
    elif design.groupings and not are_frequencies(design.weights, weight_type) and np.ptp(design.weights):
        yield (
            "Sampling weights act on rows, given their subjects' effects, so they do not correct for which subjects "
            "were sampled. For the population's quantiles, remove the random effects and name the subjects as cluster."
        )
    if design.aliased_terms:
        yield describe_aliased(design.aliased_terms)
    if design.dropped:
        yield f"{design.dropped:,} of the table's rows {_why_dropped(design)}."


def _why_dropped(design: Design) -> str:
    if design.without_past is None:
        return "had no earlier period to look back to, or had missing values, and were dropped"
    if not any(design.without_past):
        return "had missing values and were dropped"
    missing = design.dropped - sum(design.without_past)
    rest = f"; and {missing:,} with missing values" if missing else ""
    return f"were dropped: {describe_without_past(*design.without_past)}, with no earlier period to look back to{rest}"
