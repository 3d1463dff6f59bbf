"""A joint fit's estimates and their covariance, robust or the model's.

A curve is the first stage's location plus the second stage's departure from it. A cluster's leverage on the two can be
far apart: under a random intercept, a long subject counts little more than a short one in the first stage, and by its
rows in the second. So each part of its pull is corrected under its own stage's information.
"""

from functools import cached_property

import numpy as np

from jaxqr.analysis.inference.clusters import robust_units
from jaxqr.analysis.inference.columns import gram
from jaxqr.analysis.inference.degrees import Degrees
from jaxqr.analysis.inference.intervals import UNLIMITED, Intervals
from jaxqr.analysis.inference.leverage import Leverage
from jaxqr.analysis.inference.two_way import TwoWay
from jaxqr.design import Units
from jaxqr.models.joint.fitting.parameters import in_user_units
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.predictive import Predictive
from jaxqr.models.joint.inference.sandwich import JointSandwich, prior_sources
from jaxqr.models.joint.inference.working import WorkingModel


class JointIntervals(Intervals):
    """Robust ones, or else those of the model."""

    def __init__(
        self, posterior: JointPosterior, working: WorkingModel | None, interval: str, units: Units | None = None
    ) -> None:
        self.posterior = posterior
        self.sandwich = JointSandwich(posterior, working, units or robust_units(posterior.design))
        super().__init__(posterior.quantiles, self.sandwich, robust=interval == "robust")
        run = posterior.reported
        self.estimates = in_user_units(posterior.design, run.basis, run.mean_curves[:, :-1])
        self.description = self.sandwich.description if self.robust else "posterior"
        self._of_departures: dict[int, Leverage] = {}

    def curve_errors(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """One curve's F, and the covariance that it shares with no other quantile."""
        if not self.robust:
            steps = self.posterior.steps[position]
            return (steps - steps.mean(axis=0)) / np.sqrt(len(steps)), self._within(position)
        pulls, others = self.sandwich.errors(position)
        on_location, corrected_on_location, stand_ins = self._location
        on_departure = self.sandwich.centred(pulls) - on_location
        corrected = corrected_on_location + self._of_departure(position).corrected(on_departure)
        own = self._departure_stand_ins(position)
        return np.vstack([corrected, stand_ins, others]), own.T @ own

    def curve_degrees(self, position: int, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of contrasts of a standardised curve."""
        if not self.robust:
            return np.full(len(contrasts), UNLIMITED)
        return self.degrees_at(position).of_contrasts(contrasts)

    def split(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        shared, own = self.curve_errors(position)
        to_user = self.posterior.to_user
        return shared[:, :-1] @ to_user.T, to_user @ own[:-1, :-1] @ to_user.T

    def stood_in(self, position: int) -> np.ndarray:
        sources = np.vstack([self._location[2], self._departure_stand_ins(position)])
        return np.sum((sources[:, :-1] @ self.posterior.to_user.T) ** 2, axis=0)

    def degrees_at(self, position: int, *, across: bool = False) -> Degrees:
        """The location is the same at all quantiles, so it has no part in a difference across them."""
        if across or self._of_location is None:
            return Degrees([self._of_departure(position)])
        return Degrees([self._of_location, self._of_departure(position)])

    def standardised(self, contrasts: np.ndarray) -> np.ndarray:
        return _with_loading(super().standardised(contrasts))

    @cached_property
    def _of_location(self) -> Leverage | None:
        """Without latents, the second stage alone decides the curve."""
        working = self.sandwich.working
        sandwich = self.sandwich
        if working is None:
            return None
        columns = sandwich.design.fixed @ sandwich.basis
        rows, owners = working.equations.marginal_rows(
            working.information, columns, working.absorbed, sandwich.units, working.survey
        )
        return Leverage(sandwich, rows, owners, rows.T @ rows + np.diag(working.prior))

    @cached_property
    def _location(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The clusters' pulls on the location, the same corrected, and the sources that stand in for some."""
        working = self.sandwich.working
        leverage = self._of_location
        terms = len(self.terms)
        if working is None or leverage is None:
            return np.zeros((1, terms + 1)), np.zeros((1, terms + 1)), np.zeros((0, terms + 1))
        no_effects = np.zeros((len(working.absorbed), terms))
        pulls = self.sandwich.centred(self.sandwich.through_effects(no_effects, direct=np.eye(terms))[0])
        draws = self.posterior.coefficients.reshape(-1, terms)
        stand_ins = leverage.stand_ins(np.atleast_2d(np.cov(draws, rowvar=False)))
        return _with_loading(pulls), _with_loading(leverage.corrected(pulls)), _with_loading(stand_ins)

    def _of_departure(self, position: int) -> Leverage:
        """Under the curvature of the quantile's loss, in which a row counts by its density."""
        if position not in self._of_departures:
            solutions = self.posterior.solutions
            sandwich = self.sandwich
            densities, by_shift = solutions.densities[position].astype(float)
            shifts = by_shift / np.maximum(densities, 1e-300)
            rows = np.column_stack([sandwich.design.fixed @ sandwich.basis, shifts]) * np.sqrt(densities)[:, None]
            curvature = np.linalg.inv(solutions.inverse[position].astype(float))
            dispersion = solutions.damping[position] * self._departure_share(position)
            self._of_departures[position] = Leverage(sandwich, rows, sandwich.units.codes, curvature, dispersion)
        return self._of_departures[position]

    def _departure_share(self, position: int) -> float:
        """How much of the variance of a quantile regression, given the effects, the location does not have too.

        The location is the efficient estimate, so the departure's variance is the difference (Hausman 1978).
        """
        working = self.sandwich.working
        solutions = self.posterior.solutions
        if working is None:
            return 1.0
        of_location = 1 / np.sum(working.survey * working.information)
        of_quantile = solutions.damping[position] / solutions.densities[position, 0].sum()
        return max(1 - of_location / of_quantile, 1e-6)

    def _departure_stand_ins(self, position: int) -> np.ndarray:
        leverage = self._of_departure(position)
        if not leverage.is_stood_in_for.any():
            return leverage.directions[:0]
        return leverage.stand_ins(self._departure_share(position) * self._within(position))

    def _within(self, position: int) -> np.ndarray:
        """A curve's covariance were the effects known. With that between their draws, it makes Rubin's total."""
        posterior = self.posterior
        columns = self.sandwich.columns
        design = self.posterior.design
        weights = design.weights ** (2 if design.options.weight_type == "sampling" else 1)
        products = np.zeros((len(design.terms) + 1,) * 2)
        products[:-1, :-1] = columns.transform.T @ gram(columns.values, weights) @ columns.transform
        shifts = Predictive(posterior, posterior.spaced(20)).by_row(design, np.arange(len(weights)))[0]
        products[-1, :-1] = products[:-1, -1] = weights * shifts.mean(axis=0) @ columns.values @ columns.transform
        products[-1, -1] = weights @ np.mean(shifts**2, axis=0)
        inverse = posterior.solutions.inverse[position]
        priors = prior_sources(posterior, position)
        return posterior.solutions.scatter[position] * inverse @ products @ inverse + priors.T @ priors


class TwoWayJointIntervals(TwoWay, JointIntervals):
    """Robust ones, for two named clusters."""

    def one_way(self, units: Units) -> JointIntervals:
        return JointIntervals(self.posterior, self.sandwich.working, "robust", units)


def _with_loading(values: np.ndarray) -> np.ndarray:
    """Rows over the coefficients, as rows over a curve."""
    return np.pad(values, ((0, 0), (0, 1)))
