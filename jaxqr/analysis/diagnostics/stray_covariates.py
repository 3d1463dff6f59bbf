"""A note on a covariate with a few values far from all its others, as a code for a missing value is."""

from collections.abc import Iterator

import numpy as np

from jaxqr.analysis.diagnostics.subject_means import covariates_of
from jaxqr.analysis.diagnostics.wording import listed
from jaxqr.design import Design
from jaxqr.design.columns import row_name
from jaxqr.formula.names import quoted

LEAP = 15
"""A stray value lies so many times as far from the median as the farthest of the rest."""
MOST_STRAYS = 0.1
"""The largest share of strays among the rows off the median. More are a group, as a design's highest dose is."""


def stray_covariate_notes(design: Design) -> Iterator[str]:
    """Yield one note, which shows the farthest value of the first covariate that has strays, and names any others."""
    covariates = dict(covariates_of(design))
    with_strays = [name for name, values in covariates.items() if len(stray_rows(values))]
    if not with_strays:
        return
    name, *other_names = with_strays
    values = covariates[name]
    strays = stray_rows(values)
    farthest = int(strays[-1])
    rest = np.delete(np.arange(len(values)), strays)

    # A date is shown as the table has it, and not in days.
    column = next((each for each in design.covariates if quoted(each) == name), None)
    shown = values if column is None else design.frame[column].to_numpy(object)
    low = _spelled(shown[rest[values[rest].argmin()]])
    high = _spelled(shown[rest[values[rest].argmax()]])
    more = f", and {len(strays) - 1:,} more" if len(strays) > 1 else ""
    others = f" The same goes for {listed(other_names)}." if other_names else ""
    yield (
        f"{name} has a stray value: {_spelled(shown[farthest])} in {row_name(design.index, farthest)}{more}, "
        f"while the rest lie between {low} and {high}. So far a value can decide a slope alone, and slow the sampler. "
        f"If it marks a missing value, empty those cells; if {name} is that skewed, use its logarithm.{others}"
    )


def stray_rows(values: np.ndarray) -> np.ndarray:
    """The positions of the stray values, the farthest last."""
    distances = np.abs(values - np.median(values))
    # Rows at the median, such as a rare dummy's zeros, say nothing of how far a value may lie.
    at_median = np.sum(distances == 0)
    order = np.argsort(distances, kind="stable")[at_median:]
    most_strays = max(int(MOST_STRAYS * len(order)), 1)
    outer = order[-(most_strays + 1) :]
    leaps = np.flatnonzero(distances[outer[1:]] > LEAP * distances[outer[:-1]])
    return outer[leaps[0] + 1 :] if len(leaps) else outer[:0]


def _spelled(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
