"""Notes on either model's estimates and intervals."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from jaxqr.analysis.diagnostics.design_notes import has_effects
from jaxqr.analysis.diagnostics.wording import listed, marked_quantiles
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.design import Design

FEWEST_CLUSTERS_BEYOND = 0.4
"""How many of the clusters that bear on a coefficient must be expected beyond a quantile.

The coefficient's degrees of freedom count the clusters that bear on it."""


def lost_error_notes(intervals: Intervals) -> Iterator[str]:
    """Name the quantile levels at which some standard error is not finite."""
    if where := marked_quantiles(intervals.quantiles, intervals.lost):
        yield (
            f"At {where} the standard errors overflowed or are undefined, so intervals and tests are missing. Doubt "
            "the estimates too, and look for a covariate or a response that lies far beyond the others."
        )


def unused_cluster_notes(intervals: Intervals) -> Iterator[str]:
    """Say so if the named clusters are too few, and a grouping factor stands in for them."""
    design = intervals.clusters.design
    used = intervals.clusters.units
    named = design.cluster
    is_used = used.name in [each.name for each in design.clusters]
    if named and intervals.robust and not is_used and not has_effects(design, named):
        yield (
            f"There are too few clusters ({len(named.levels)} of {named.name}), so the intervals are clustered on "
            f"{used.name}, and may be too narrow. Give {named.name} an effect in the formula, random or fixed."
        )


def stand_in_notes(intervals: Intervals) -> Iterator[str]:
    """Name the terms much of whose variance the model supplies, since one or two clusters hold their information."""
    if not intervals.robust:
        return
    design = intervals.clusters.design
    marked = intervals.stood_in(0) > np.diag(intervals.covariance(0)) / 4
    if (marked & design.is_folded).any():
        marked[list(design.constant)] = False  # The intercept is then the effect of the reference level.
    marked &= ~design.is_folded
    names = np.where(design.is_shown, design.terms, design.term_of).tolist()
    distinct_names = dict.fromkeys(compress(names, marked))
    if terms := listed(list(distinct_names)):
        yield (
            f"Very few clusters bear on {terms}, so the model's own variance stands in for theirs. It takes the rows "
            "of those clusters as independent, given any random effects. If they are not, the intervals are too narrow."
        )


def thin_tail_notes(intervals: Intervals) -> Iterator[str]:
    """Name the terms whose few clusters have likely left a quantile beyond them all, where no sandwich can see.

    Under random effects a quantile is taken within the subjects, so their number does not limit it.
    """
    design = intervals.clusters.design
    if not intervals.robust or design.groupings or design.cluster is None:
        return
    quantiles = np.array(intervals.quantiles)
    beyond = intervals.by_term.meat_degrees * np.minimum(quantiles, 1 - quantiles)[:, None]
    is_thin = (beyond < FEWEST_CLUSTERS_BEYOND) & design.is_shown & ~design.is_folded
    if is_thin.any():
        terms = listed(list(compress(design.terms, is_thin.any(axis=0))))
        yield (
            f"So few levels of {design.cluster.name} bear on {terms} that none may lie beyond "
            f"{marked_quantiles(intervals.quantiles, is_thin.any(axis=1))}. The intervals there may be too narrow. "
            "Rely on quantiles nearer the median."
        )


def zero_notes(design: Design, quantiles: tuple[float, ...], linear: np.ndarray) -> Iterator[str]:
    """Name the quantile levels at which most rows' quantile is zero. `linear` is eta, (quantiles, rows)."""
    if design.is_measured:
        return
    is_mostly_zero = share_at_most(0, design, quantiles, linear) > 0.5
    if where := marked_quantiles(quantiles, is_mostly_zero):
        yield (
            f"At {where} the count is zero for most rows, so the coefficients there describe the chance of a zero "
            "and not the size of a count. For that, ask a higher quantile."
        )


def share_at_most(count: int, design: Design, quantiles: tuple[float, ...], linear: np.ndarray) -> np.ndarray:
    """The share of the rows whose predicted quantile is at most this count, at each level p."""
    p = np.array(quantiles)[:, None]
    return np.average(linear <= np.log(count + 1 - p), axis=1, weights=design.weights)
