"""From the optimiser's parameters to SDs and correlations in the user's units, by the delta method."""

from itertools import combinations

import numpy as np

from jaxqr.classical.result import Estimate
from jaxqr.design import Grouping

_NEGLIGIBLE = 1e-5
"""A random effect that moves the log mean by less than this is zero."""


def random_estimates(
    grouping: Grouping,
    whitener: np.ndarray,
    entries: tuple[np.ndarray, ...],
    values: np.ndarray,
    covariance: np.ndarray,
) -> list[Estimate]:
    """The SDs and correlations of a factor's effects, with their standard errors.

    The effects have the covariance RR', where R is `whitener` times the triangle with `values` at its `entries`.
    `covariance` is that of the `values`.
    """
    terms = grouping.terms
    # A first axis of slopes runs over the values that they are derivatives in.
    triangle_slopes = np.zeros((len(values), len(terms), len(terms)))
    triangle_slopes[np.arange(len(values)), *entries] = 1
    root_slopes = whitener @ triangle_slopes
    root = np.tensordot(values, root_slopes, axes=1)
    variances = root @ root.T
    slopes = root_slopes @ root.T + root @ root_slopes.transpose(0, 2, 1)
    sds = np.sqrt(variances.diagonal())
    vanished = sds < _NEGLIGIBLE * np.linalg.norm(whitener, axis=1)

    def standard_error(gradient: np.ndarray) -> float:
        return float(np.sqrt(gradient @ covariance @ gradient))

    def log_sd_gradient(effect: int) -> np.ndarray:
        return slopes[:, effect, effect] / (2 * variances[effect, effect])

    def sd(effect: int) -> tuple[float, float]:
        if vanished[effect]:
            return 0.0, np.nan
        return float(sds[effect]), standard_error(sds[effect] * log_sd_gradient(effect))

    def correlation(first: int, second: int) -> tuple[float, float]:
        if vanished[first] or vanished[second]:
            return np.nan, np.nan
        scale = sds[first] * sds[second]
        value = float(variances[first, second] / scale)
        if 1 - abs(value) < _NEGLIGIBLE**2:
            return float(np.sign(value)), np.nan
        gradient = slopes[:, first, second] / scale - value * (log_sd_gradient(first) + log_sd_gradient(second))
        return value, standard_error(gradient)

    free = set(zip(*entries, strict=True))
    estimates = [Estimate(f"sd({term} | {grouping.name})", "sd", *sd(effect)) for effect, term in enumerate(terms)]
    for first, second in combinations(range(len(terms)), 2):
        if (second, first) in free:
            name = f"cor({terms[first]}, {terms[second]} | {grouping.name})"
            estimates.append(Estimate(name, "correlation", *correlation(first, second)))
    return estimates
