"""The covariance of a joint fit's curves, robust or the model's. See "The joint model" in docs/method/intervals.md.

*Robust* intervals take the clusters' pulls from `sandwich`, and correct them for leverage. A curve is the first stage's
location gamma plus the second stage's departure from it, and a cluster's leverage on the two can be far apart. Under a
random intercept, a long subject counts little more than a short one in the first stage, and by its rows in the second.
So each pull is split in two, and each part is corrected under its own stage's information.

*Posterior* intervals take the rows to be independent given their effects, and follow Rubin's rules. The variance
between the draws of the effects is added to the variance within one.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxqr.analysis.inference.clusters import robust_units
from jaxqr.analysis.inference.columns import gram
from jaxqr.analysis.inference.degrees import Degrees
from jaxqr.analysis.inference.intervals import UNLIMITED, Intervals
from jaxqr.analysis.inference.leverage import Leverage
from jaxqr.analysis.inference.two_way import TwoWay
from jaxqr.design import Units
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.predictive import Predictive
from jaxqr.models.joint.inference.sandwich import JointSandwich, prior_sources
from jaxqr.models.joint.inference.working import WorkingModel

MOST_KEPT = 2**22
"""The curves' sources of error are kept if all quantiles' have at most so many values. Otherwise they are redone."""
PRODUCT_DRAWS = 20
"""So many draws of the effects serve for the sums of squares and products of the rows' random parts."""


class CurveErrors(NamedTuple):
    """The covariance F'F + own of one standardised curve."""

    shared: np.ndarray
    """F, whose rows are the sources that all quantiles share. Under robust intervals, the units' pulls come first."""
    own: np.ndarray
    """The covariance that this quantile shares with no other."""

    @property
    def covariance(self) -> np.ndarray:
        return self.shared.T @ self.shared + self.own


class _LocationErrors(NamedTuple):
    """The errors of gamma. Each array has a curve's columns, of which the loading's is zero."""

    pulls: np.ndarray
    """Each unit's pull, centred."""
    corrected: np.ndarray
    """Those pulls, corrected for leverage."""
    stand_ins: np.ndarray
    """The sources that the model supplies, where a unit's leverage is too high to correct for."""


class JointIntervals(Intervals):
    """One kind of `interval` about the coefficients' `estimates`, which are in the user's units."""

    def __init__(
        self,
        posterior: JointPosterior,
        working: WorkingModel | None,
        estimates: np.ndarray,
        interval: str,
        units: Units | None = None,
    ) -> None:
        self.posterior = posterior
        self.working = working
        self.sandwich = JointSandwich(posterior, working, units or robust_units(posterior.design))
        super().__init__(posterior.quantiles, self.sandwich, robust=interval == "robust")
        self.estimates = estimates
        self.description = self.sandwich.description if self.robust else "posterior"
        self._kept_errors: dict[int, CurveErrors] = {}
        self._departure_leverages: dict[int, Leverage] = {}

    def curve_errors(self, p_index: int) -> CurveErrors:
        if p_index in self._kept_errors:
            return self._kept_errors[p_index]
        errors = self._robust_errors(p_index) if self.robust else self._posterior_errors(p_index)
        if len(self.quantiles) * (errors.shared.size + errors.own.size) <= MOST_KEPT:
            self._kept_errors[p_index] = errors
        return errors

    def curve_degrees(self, p_index: int, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of contrasts of a standardised curve."""
        if not self.robust:
            return np.full(len(contrasts), UNLIMITED)
        return self.degrees_at(p_index).of_contrasts(contrasts)

    def split(self, p_index: int) -> tuple[np.ndarray, np.ndarray]:
        """The `curve_errors` without the loading, and in the user's units."""
        shared, own = self.curve_errors(p_index)
        to_user = self.posterior.to_user
        return shared[:, :-1] @ to_user.T, to_user @ own[:-1, :-1] @ to_user.T

    def stood_in(self, p_index: int) -> np.ndarray:
        sources = np.vstack([self._location_errors.stand_ins, self._departure_stand_ins(p_index)])
        return np.sum((sources[:, :-1] @ self.posterior.to_user.T) ** 2, axis=0)

    def degrees_at(self, p_index: int, *, across: bool = False) -> Degrees:
        """The location is the same at all quantiles, so it has no part in a difference `across` them."""
        if across or self._location_leverage is None:
            return Degrees([self._departure_leverage(p_index)])
        return Degrees([self._location_leverage, self._departure_leverage(p_index)])

    def standardised(self, contrasts: np.ndarray) -> np.ndarray:
        return _with_loading(super().standardised(contrasts))

    def _robust_errors(self, p_index: int) -> CurveErrors:
        pulls, unowned = self.sandwich.errors(p_index)
        location = self._location_errors
        on_departure = self.sandwich.centred(pulls) - location.pulls
        corrected = location.corrected + self._departure_leverage(p_index).corrected(on_departure)
        # All quantiles have the same location, so its stand-ins are shared. Each has a departure of its own.
        stand_ins = self._departure_stand_ins(p_index)
        return CurveErrors(shared=np.vstack([corrected, location.stand_ins, unowned]), own=stand_ins.T @ stand_ins)

    def _posterior_errors(self, p_index: int) -> CurveErrors:
        draws = self.posterior.newton_curves[p_index]
        between = (draws - draws.mean(axis=0)) / np.sqrt(len(draws))
        return CurveErrors(shared=between, own=self._covariance_given_effects(p_index))

    @cached_property
    def _location_leverage(self) -> Leverage | None:
        """The units' leverage on gamma, in the working model. Without one, the second stage alone decides the curve."""
        working = self.working
        if working is None:
            return None
        sandwich = self.sandwich
        x = sandwich.design.fixed @ sandwich.basis
        rows, owners = working.equations.marginal_rows(
            working.information, x, working.absorbed, sandwich.units, working.survey
        )
        return Leverage(sandwich, rows, owners, information=rows.T @ rows + np.diag(working.prior))

    @cached_property
    def _location_errors(self) -> _LocationErrors:
        propagation = self.sandwich.propagation
        leverage = self._location_leverage
        terms = len(self.terms)
        if propagation is None or leverage is None:
            no_pulls = np.zeros((1, terms + 1))
            return _LocationErrors(pulls=no_pulls, corrected=no_pulls, stand_ins=no_pulls[:0])
        # These are the pulls on gamma itself, whose gradient is zero in the effects and the identity in gamma.
        in_effects = np.zeros((len(propagation.working.absorbed), terms))
        pulls = self.sandwich.centred(propagation.errors(in_effects, in_coefficients=np.eye(terms)).pulls)
        draws = self.posterior.pooled(self.posterior.coefficients)
        posterior_covariance = np.atleast_2d(np.cov(draws, rowvar=False))
        return _LocationErrors(
            pulls=_with_loading(pulls),
            corrected=_with_loading(leverage.corrected(pulls)),
            stand_ins=_with_loading(leverage.stand_ins(posterior_covariance)),
        )

    def _departure_leverage(self, p_index: int) -> Leverage:
        """The units' leverage on the departure, under the loss's curvature A, in which a row counts by its density."""
        if p_index in self._departure_leverages:
            return self._departure_leverages[p_index]
        solutions = self.posterior.solutions
        sandwich = self.sandwich
        densities, densities_times_a = solutions.densities[p_index].astype(float)
        x = sandwich.design.fixed @ sandwich.basis
        mean_a = densities_times_a / np.maximum(densities, 1e-300)  # Each draw's a counts by its density.
        rows = np.column_stack([x, mean_a]) * np.sqrt(densities)[:, None]
        curvature = np.linalg.inv(solutions.inverse[p_index].astype(float))
        dispersion = solutions.damping[p_index] * self._departure_share(p_index)
        self._departure_leverages[p_index] = Leverage(sandwich, rows, sandwich.units.codes, curvature, dispersion)
        return self._departure_leverages[p_index]

    def _departure_share(self, p_index: int) -> float:
        """The departure's share in the variance of a quantile regression given the effects. The location has the rest.

        The location is the efficient estimate, so the departure's variance is the difference (Hausman 1978). Both
        variances are taken for an intercept alone.
        """
        working = self.working
        if working is None:
            return 1.0
        solutions = self.posterior.solutions
        densities, _ = solutions.densities[p_index]
        location_variance = 1 / np.sum(working.survey * working.information)
        quantile_variance = solutions.damping[p_index] / densities.sum()
        return max(1 - location_variance / quantile_variance, 1e-6)

    def _departure_stand_ins(self, p_index: int) -> np.ndarray:
        """The sources that the model supplies, where a unit's leverage on the departure is too high to correct for."""
        leverage = self._departure_leverage(p_index)
        if not leverage.is_stood_in_for.any():
            return np.zeros((0, len(self.terms) + 1))
        return leverage.stand_ins(self._departure_share(p_index) * self._covariance_given_effects(p_index))

    def _covariance_given_effects(self, p_index: int) -> np.ndarray:
        """A curve's covariance for known effects and independent rows: A^-1 Var(g) A^-1, plus the prior's part."""
        solutions = self.posterior.solutions
        bread = solutions.inverse[p_index]
        priors = prior_sources(self.posterior, p_index)
        return solutions.scatter[p_index] * bread @ self._products @ bread + priors.T @ priors

    @cached_property
    def _products(self) -> np.ndarray:
        """The weighted sums of squares and products of the rows' (x, a). Times a score's variance, they are Var(g)."""
        posterior = self.posterior
        design = posterior.design
        columns = self.sandwich.columns
        weights = design.weights
        if design.options.weight_type == "sampling":
            weights = weights**2  # A frequency stands for so many independent scores, but this multiplies one.
        predictive = Predictive(posterior, posterior.spaced(PRODUCT_DRAWS))
        a = predictive.by_row(design, np.arange(len(weights))).shifts
        xx = columns.transform.T @ gram(columns.values, weights) @ columns.transform
        xa = weights * a.mean(axis=0) @ columns.values @ columns.transform
        aa = weights @ np.mean(a**2, axis=0)
        return np.block([[xx, xa[:, None]], [xa, aa]])


class TwoWayJointIntervals(TwoWay, JointIntervals):
    """Robust intervals under two named clusters."""

    def one_way(self, units: Units) -> JointIntervals:
        return JointIntervals(self.posterior, self.working, self.estimates, "robust", units)


def _with_loading(values: np.ndarray) -> np.ndarray:
    """Append a column of zeros for the loading, so that rows over the coefficients become rows over a curve."""
    return np.pad(values, ((0, 0), (0, 1)))
