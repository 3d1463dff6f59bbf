"""Notes that follow from the formula and the table, whatever model is fitted to them."""

from collections.abc import Iterator

import numpy as np

from jaxqr.design import Design, Units
from jaxqr.design.weights import are_frequencies

MOSTLY_ALONE = 0.75
"""The share of rows, each alone in its level, past which a factor is one of rows and not of subjects."""


def rows_by_level(design: Design, units: Units) -> np.ndarray:
    """How many rows each level has. A frequency counts as that many."""
    repeated = are_frequencies(design.weights, design.recipe["weight_type"])
    return np.bincount(units.codes, design.weights if repeated else design.weights > 0)


def is_of_single_rows(design: Design, units: Units) -> bool:
    """Whether the factor is like lme4's observation-level random effect."""
    rows = rows_by_level(design, units)
    return bool(np.sum(rows == 1) > MOSTLY_ALONE * rows.sum())


def single_row_notes(design: Design) -> Iterator[str]:
    """On grouping factors that have a level for each row."""
    for grouping in design.groupings:
        if is_of_single_rows(design, grouping):
            which = "Every level" if rows_by_level(design, grouping).max() == 1 else "Nearly every level"
            yield (
                f"{which} of {grouping.name} has one row. A level with one row absorbs the spread that the quantiles "
                "should describe, so they are all pulled toward the median. Remove that random effect: quantile "
                "regression needs none for overdispersion."
            )


def table_notes(design: Design) -> Iterator[str]:
    """On what the weights can and cannot do, and on dropped rows."""
    weight_type = design.recipe["weight_type"]
    if design.groupings and not are_frequencies(design.weights, weight_type) and np.ptp(design.weights):
        yield (
            "Sampling weights act on rows, given their subjects' effects, so they do not correct for which subjects "
            "were sampled. For the population's quantiles, remove the random effects and name the subjects as cluster."
        )
    if design.dropped:
        yield f"{design.dropped:,} of the table's rows had missing values and were dropped."
