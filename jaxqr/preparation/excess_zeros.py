"""The share of zeros that stand apart from the other counts, which the joint model treats as a part of its own."""

import numpy as np

from jaxqr.design import Design

LEAST_SHARE = 0.05
LEAST_TYPICAL_COUNT = 4


def excess_zeros(design: Design) -> float:
    """A cautious estimate, and zero unless the evidence is clear.

    It looks at the third of the rows whose covariates and subjects promise the highest counts. There a zero should be
    no commoner than a one or a two.
    """
    counts, weights = design.counts, design.weights
    if np.average(counts == 0, weights=weights) < LEAST_SHARE:
        return 0.0
    response, root = np.log1p(counts) - design.offset, np.sqrt(weights)
    columns = design.fixed / np.abs(design.fixed).max(axis=0)
    fitted = columns @ np.linalg.lstsq(columns * root[:, None], response * root)[0]
    promise, residual = fitted + design.offset, weights * (response - fitted)
    if design.groupings:  # Each subject's other rows, so that a row's own count does not choose it.
        codes = max(design.groupings, key=lambda each: len(each.levels)).codes
        promise += (np.bincount(codes, residual)[codes] - residual) / (np.bincount(codes, weights)[codes] - weights + 1)
    # Rounding lets rows that tie do so in any order of the table.
    promise = promise.round(8)
    high = weights * (promise >= np.quantile(promise, 2 / 3, weights=weights, method="inverted_cdf"))
    zeros, small = high @ (counts == 0), high @ np.isin(counts, (1, 2))
    are_large = high @ (counts >= LEAST_TYPICAL_COUNT) >= high @ (counts > 0) / 2 > 0
    is_clear = zeros - small > max(3 * np.sqrt(zeros + small), LEAST_SHARE * high.sum())
    return round((zeros - small) / high.sum(), 4) if are_large and is_clear else 0.0
