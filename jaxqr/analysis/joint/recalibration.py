"""A monotone map of probabilities that makes the fitted distribution right between the grid's levels too.

The equations put the right share of rows under each level of the grid. Between those levels the distribution is
interpolated, which is crude where it has a gap, or a spike. So take each row's
P(Y < y) and P(Y <= y) at draws of its effects. Were the distribution right, a uniform draw between the two would be
uniform over all. The map is the distribution function that it has instead.

The chain gives all rows the same chance of an excess zero. For predictions it may depend on the covariates.
"""

import numpy as np
from scipy import special

BINS = 40
IDENTITY = np.linspace(0, 1, BINS + 1)
PRIOR_ROWS = 10
"""Imagined in each bin, to keep a small table's noise out of the map."""


def fit_map(lower: np.ndarray, upper: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Its values at `IDENTITY`: the histogram of values known only to lie between `lower` and `upper`, by EM."""
    upper = np.clip(upper, 1e-12, 1)
    lower = np.minimum(lower, upper - 1e-12)
    overlaps = np.diff(np.clip(IDENTITY[:, None], lower, upper), axis=0)
    density = np.ones(BINS)
    for _ in range(50):
        density = density * (overlaps @ (weights / (density @ overlaps))) + PRIOR_ROWS
    return np.append(0, density.cumsum() / density.sum())


def fit_excess(
    columns: np.ndarray, is_zero: np.ndarray, ordinary: np.ndarray, weights: np.ndarray, share: float
) -> np.ndarray:
    """The logistic regression of being an excess zero, by EM, given each row's chance of an `ordinary` zero.

    The columns are standardised, with the intercept first. The coefficients have standard normal priors about `share`.
    """
    centre = np.eye(columns.shape[1])[0] * special.logit(share)
    coefficients = centre.copy()
    # A logistic curvature is at most a quarter, so steps with this bound on it cannot overshoot.
    inverse = np.linalg.inv(columns.T * weights @ columns / 4 + np.eye(len(centre)))
    for _ in range(200):
        chance = special.expit(columns @ coefficients)
        is_excess = is_zero * chance / (chance + (1 - chance) * ordinary + 1e-300)
        coefficients += inverse @ (columns.T @ (weights * (is_excess - chance)) - (coefficients - centre))
    return coefficients
