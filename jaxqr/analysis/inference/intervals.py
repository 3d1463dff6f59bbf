"""Intervals and tests for what is linear in the fixed effects, whichever model gave their covariance."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from jaxqr.analysis.inference.clusters import Clusters
from jaxqr.analysis.inference.degrees import Degrees, with_bread
from jaxqr.errors import InputError
from jaxqr.support.checks import probability

INTERVALS = ("robust", "posterior")
UNLIMITED = 1e9
"""The degrees of freedom of a posterior interval."""


class TermErrors(NamedTuple):
    """What each coefficient's interval is made of. Each field is (quantiles, terms)."""

    variances: np.ndarray
    meat_degrees: np.ndarray
    bread_noise: np.ndarray


class Intervals:
    """The errors of a fit's coefficients, under one kind of interval.

    A model supplies `estimates`, `description`, `split`, `stood_in` and `degrees_at`. If its bread is noisy, it
    supplies `bread_noise` and `test_noise` too. A `p_index` is that of a quantile level among `quantiles`.
    """

    description: str
    """Which interval this is, in words."""
    estimates: np.ndarray
    """The coefficients, (quantiles, terms)."""

    def __init__(self, quantiles: tuple[float, ...], clusters: Clusters, *, robust: bool) -> None:
        self.quantiles = quantiles
        self.terms = clusters.design.terms
        self.clusters = clusters
        self.robust = robust
        self._covariances: dict[int, np.ndarray] = {}

    def split(self, p_index: int) -> tuple[np.ndarray, np.ndarray]:
        """Split a quantile's covariance as F'F + own. F has a row for each source of error that all quantiles share.

        The covariance between two quantiles is F_1'F_2. Under robust intervals, F's first rows are the clusters' pulls.
        """
        raise NotImplementedError

    def stood_in(self, p_index: int) -> np.ndarray:
        """The part of each coefficient's robust variance that the model supplies, since the clusters cannot."""
        raise NotImplementedError

    def covariance(self, p_index: int) -> np.ndarray:
        """The covariance V of one quantile's fixed effects."""
        if p_index not in self._covariances:
            self._covariances[p_index] = self._covariance(p_index)
        return self._covariances[p_index]

    def variances(self, p_index: int, contrasts: np.ndarray) -> np.ndarray:
        """The variance of each row of `contrasts` at one quantile."""
        return np.sum(contrasts @ self.covariance(p_index) * contrasts, axis=1)

    @property
    def ways(self) -> Sequence[Self]:
        """The one-way intervals that these are made of: themselves, or the three of `two_way`."""
        return [self]

    @property
    def lost(self) -> np.ndarray:
        """Whether each quantile's covariance holds NaN or infinity."""
        return np.array([not np.isfinite(self.covariance(at)).all() for at in range(len(self.quantiles))])

    def check_finite(self, wanted: str) -> None:
        """Refuse what is `wanted`, which cannot be worked out around a missing standard error."""
        if self.lost.any():
            raise InputError(f"There are no {wanted}, since the fit's standard errors overflowed or are undefined.")

    def _covariance(self, p_index: int) -> np.ndarray:
        shared, own = self.split(p_index)
        return shared.T @ shared + own

    def degrees(self, p_index: int, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom nu of each row of `contrasts` at one quantile."""
        return with_bread(self.meat_degrees(p_index, contrasts), self.bread_noise(p_index, contrasts))

    def meat_degrees(self, p_index: int, contrasts: np.ndarray, *, across: bool = False) -> np.ndarray:
        """The degrees of freedom nu_0 that the clusters leave each contrast, or its difference `across` quantiles."""
        if not self.robust:
            return np.full(len(contrasts), UNLIMITED)
        return self.degrees_at(p_index, across=across).of_contrasts(self.standardised(contrasts))

    def test_degrees(self, p_index: int, contrasts: np.ndarray, repeats: int, *, across: bool = False) -> float:
        """The degrees of freedom that the clusters leave one test of all the `contrasts`. See `Degrees.of_test`."""
        if not self.robust:
            return UNLIMITED
        return self.degrees_at(p_index, across=across).of_test(self.standardised(contrasts), repeats)

    def bread_noise(self, p_index: int, contrasts: np.ndarray) -> np.ndarray:
        """How much the bread adds to the variance of each contrast's log variance. All the `ways` share it."""
        return np.zeros(len(contrasts))

    def test_noise(self, p_index: int, contrasts: np.ndarray) -> float:
        """How much the bread adds to the variance of the log variance, in one test of all the `contrasts`."""
        return 0.0

    @cached_property
    def by_term(self) -> TermErrors:
        """Each coefficient's variance, with the degrees of freedom of its meat and the noise of its bread."""
        identity = np.eye(len(self.terms))
        variances = []
        meat_degrees = []
        bread_noise = []
        # All is asked of one quantile before the next, so that a large sandwich is worked out once and not kept.
        for p_index in range(len(self.quantiles)):
            variances.append(np.diag(self.covariance(p_index)))
            meat_degrees.append(self.meat_degrees(p_index, identity))
            bread_noise.append(self.bread_noise(p_index, identity))
        return TermErrors(np.array(variances), np.array(meat_degrees, float), np.array(bread_noise))

    @cached_property
    def term_degrees(self) -> np.ndarray:
        """Each coefficient's degrees of freedom, (quantiles, terms)."""
        return with_bread(self.by_term.meat_degrees, self.by_term.bread_noise)

    def degrees_at(self, p_index: int, *, across: bool = False) -> Degrees:
        """What gives the degrees of freedom of `standardised` contrasts."""
        raise NotImplementedError

    def standardised(self, contrasts: np.ndarray) -> np.ndarray:
        """Contrasts of the user's coefficients, as contrasts of those that the sandwich is worked out for."""
        return contrasts @ self.clusters.basis


def t_bounds(estimate: Any, variance: Any, degrees: Any, confidence: float) -> tuple[Any, Any]:
    """The ends of the t interval."""
    confidence = probability("level", confidence)
    reach = special.stdtrit(degrees, (1 + confidence) / 2) * np.sqrt(variance)
    return estimate - reach, estimate + reach


def t_inference(estimate: Any, variance: Any, degrees: Any, confidence: float) -> dict[str, Any]:
    """The columns `estimate, se, lower, upper, p_value`, for the test that the quantity is zero."""
    error = np.sqrt(variance)
    lower, upper = t_bounds(estimate, variance, degrees, confidence)
    t = np.abs(estimate) / np.maximum(error, 1e-300)
    p_value = 2 * special.stdtr(degrees, -t)
    return {"estimate": estimate, "se": error, "lower": lower, "upper": upper, "p_value": p_value}
