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
"""Of the rows that are not at the median. More are a group of their own, as a design's highest dose is."""


def stray_covariate_notes(design: Design) -> Iterator[str]:
    """One note, which shows the first such covariate's farthest value and names any others."""
    found = [(name, values) for name, values in dict(covariates_of(design)).items() if len(stray_rows(values))]
    if not found:
        return
    name, values = found[0]
    strays = stray_rows(values)
    rest = np.delete(values, strays)
    # A date is shown as the table has it, and not in days.
    shown = next((design.frame[each].to_numpy(object) for each in design.covariates if quoted(each) == name), values)
    low, high = (_spelled(each) for each in np.delete(shown, strays)[[rest.argmin(), rest.argmax()]])
    more = f", and {len(strays) - 1:,} more" if len(strays) > 1 else ""
    others = f" The same goes for {listed([each for each, _ in found[1:]])}." if found[1:] else ""
    yield (
        f"{name} has a stray value: {_spelled(shown[strays[-1]])} in {row_name(design.index, int(strays[-1]))}{more}, "
        f"while the rest lie between {low} and {high}. So far a value can decide a slope alone, and slow the sampler. "
        f"If it marks a missing value, empty those cells; if {name} is that skewed, use its logarithm.{others}"
    )


def stray_rows(values: np.ndarray) -> np.ndarray:
    """The positions of the stray values, the farthest last."""
    distances = np.abs(values - np.median(values))
    # Rows at the median, such as a rare dummy's zeros, say nothing of how far a value may lie.
    order = np.argsort(distances, kind="stable")[np.sum(distances == 0) :]
    outer = order[-max(int(MOST_STRAYS * len(order)), 1) - 1 :]
    leaps = np.flatnonzero(distances[outer[1:]] > LEAP * distances[outer[:-1]])
    return outer[leaps[0] + 1 :] if len(leaps) else outer[:0]


def _spelled(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
