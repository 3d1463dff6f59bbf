"""The joint estimate's covariance: each cluster moves it by -J^-1 psi, and the sandwich sums their outer products.

A covariance is held as a matrix F of *sources* of error, one a row, such that F'F is the covariance. All levels share
the sources, so contrasts between levels need nothing more.
"""

from copy import copy
from functools import cached_property
from itertools import compress

import numpy as np
import scipy
from jaxtyping import Float

from jaxqr.analysis.inference.clusters import Clusters, robust_units
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.joint.equations import ByCore, ByCurve, JointEquations, inflation
from jaxqr.analysis.joint.jacobian import Sums
from jaxqr.design import Units
from jaxqr.joint.grid import SHARES, SIZE
from jaxqr.joint.steps.curves import TEMPERATURE
from jaxqr.panel import lies_within
from jaxqr.posterior.joint_record import JointPosterior

SHARE_ERROR = 2.0
"""Roughly the largest error of a share of information in `Influence.jacobian`, times the root of the subjects."""


class Influence:
    """To first order, what each unit adds to the estimate."""

    def __init__(self, equations: JointEquations, units: Units) -> None:
        self.equations, self.units = equations, units
        # The units' scores do not show how these covariances vary. Their own draws must.
        covariances = equations.covariances
        self.unshown = [each.near_zero or not lies_within(each.owner.codes, units.codes) for each in covariances]
        by_entry = np.repeat(np.array(self.unshown, bool), [each.size for each in covariances])
        self.held = SIZE * equations.width + np.flatnonzero(by_entry)
        if covariances or len(units.levels) < len(equations.jacobian):
            self.core = self.solve(self.sums)
        else:  # Solve for each column of each level, and not for each unit. The units' scores may be sparse.
            scores, by_column = equations.factored_sums(units)
            self.core = scores @ np.ascontiguousarray(self.solve(by_column))

    @cached_property
    def sums(self) -> Sums:
        return self.equations.sums(self.units)

    def solve(self, sums: Sums, moves: np.ndarray | float = 0.0) -> ByCore:
        """The move of the core for each set of terms, while the unshown covariances make the given `moves`."""
        sides = -self.equations.core_equations(sums)
        sides[:, self.held] = moves
        return np.linalg.solve(self.jacobian, sides.T).T

    @property
    def least_share(self) -> float:
        """See `jacobian`."""
        return min(SHARE_ERROR / np.sqrt(len(self.equations.covariances[-1].owner.levels)), 0.4)

    @cached_property
    def jacobian(self) -> Float[np.ndarray, "core core"]:
        """J, kept away from singular.

        The eigenvalues of direct^-1 J are the shares of the information that survive not knowing the effects. They are
        estimated with an error that falls with the root of the subjects, and one that strays to zero would blow up
        every interval. So none may be smaller than that error.
        """
        equations, identity = self.equations, np.eye(len(self.equations.jacobian))
        jacobian, direct = equations.jacobian.copy(), equations.direct.copy()
        jacobian[self.held] = direct[self.held] = identity[self.held]
        if not equations.covariances:
            return jacobian
        least = self.least_share
        shares, directions = np.linalg.eig(np.linalg.solve(direct, jacobian))
        if not (low := shares.real < least).any():
            return jacobian
        raised = directions[:, low] * (least - shares.real[low]) @ np.linalg.pinv(directions)[low]
        return jacobian + direct @ raised.real

    def curve(self, place: int) -> ByCurve:
        """What each unit adds to one level's curve."""
        if place < SIZE:
            return self.equations.solve_level(np.empty(0), self.core, place)
        own = self.equations.shape_equations(self.sums, self.equations.level_sums(self.units, place), place)
        return self.equations.solve_level(own, self.core, place)


class JointIntervals(Intervals):
    """With too few clusters for a sandwich, or no derivative to make one of, the chain's own spread stands in."""

    def __init__(self, posterior: JointPosterior, equations: JointEquations | None = None) -> None:
        design = posterior.design
        if equations:
            self.equations = equations
        clusters = Clusters(design, posterior.basis.fixed, robust_units(design))
        self.posterior, self.enough = posterior, clusters.enough
        super().__init__(posterior.quantiles, clusters, robust=self.enough and self.differentiable)
        self.estimates = posterior.mean_curves[posterior.places, :-1] @ posterior.basis.fixed.T
        self.description = clusters.description if self.robust else "the chain's spread"

    def for_tests(self) -> "JointIntervals":
        """With the root of the tails' small-sample factor.

        The whole factor also makes up for the noise in one level's standard error, and a test over several levels
        allows for that itself.
        """
        if not self.robust:
            return self
        equations = copy(self.equations)
        equations.scores = equations.moments.scores * np.sqrt(inflation(self.posterior))[:, None]
        return JointIntervals(self.posterior, equations)

    @cached_property
    def equations(self) -> JointEquations:
        with np.errstate(over="ignore", invalid="ignore"):  # `differentiable` tells.
            return JointEquations(self.posterior)

    @property
    def differentiable(self) -> bool:
        """J overflows where the spread effects have run away, as they can with one row to a subject."""
        return bool(np.isfinite(self.equations.jacobian).all())

    @cached_property
    def influence(self) -> Influence:
        return Influence(self.equations, self.clusters.units)

    @cached_property
    def core(self) -> ByCore:
        """F of the core parameters."""
        if self.robust:
            return np.vstack([self.clusters.scatter(self.influence.core), self._other_sources])
        roots = [each.draws for each in self.equations.covariances]
        scaled = [(each - each.mean(axis=0)) / np.sqrt(len(each)) for each in roots]
        return np.hstack([*map(self._by_chain, range(SIZE)), *scaled])

    def curve_errors(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """One curve's F, and the covariance that it shares with no other level. Standardised, and with the loading."""
        equations, by_chain = self.equations, self._by_chain(place)
        if not self.robust:
            return by_chain, np.zeros((equations.width,) * 2)
        others = equations.solve_level(np.zeros((1, equations.width)), self._other_sources, place)
        inverse = np.linalg.inv(equations.curvature[place])
        # The shape's prior pulls the curve by as much as it is uncertain, and the scores do not show that.
        own = inverse * equations.moments.shape_prior[place] @ inverse
        own[:-1, :-1] += self.clusters.unseen(by_chain[:, :-1].T @ by_chain[:, :-1])
        return np.vstack([self.clusters.scatter(self.influence.curve(place)), others]), own

    def split(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        (shared, own), to_user = self.curve_errors(self.posterior.places[position]), self.posterior.basis.fixed
        return shared[:, :-1] @ to_user.T, to_user @ own[:-1, :-1] @ to_user.T

    @cached_property
    def _other_sources(self) -> ByCore:
        """The prior, the factors that span several clusters, and the covariances that the clusters do not show."""
        equations, influence, units = self.equations, self.influence, self.clusters.units
        location = np.diag(equations.moments.location_prior)
        for factor, regressors in zip(equations.covariances, equations.moments.regressors, strict=False):
            if not lies_within(factor.owner.codes, units.codes):  # The variance of sum K' Sigma^-1 alpha.
                sigma = factor.root @ factor.root.T
                location += np.einsum("kan,ab,jbn->kj", regressors, sigma, regressors, optimize=True)
        unshown = [each.variance for each in compress(equations.covariances, influence.unshown)]
        sources = scipy.linalg.block_diag(*map(_square_root, [location, *unshown]))
        of_location, of_roots = np.split(sources, [len(location)], axis=1)
        blank = Sums(*(np.zeros((len(sources), *each.shape[1:])) for each in equations.slopes))
        return influence.solve(blank._replace(location=of_location), of_roots)

    def _by_chain(self, place: int) -> ByCurve:
        """F from the draws. The shape's noise is cooler than its sampling error, and is warmed up again."""
        curves = self.posterior.curves.reshape(-1, *self.posterior.curves.shape[2:])
        location = SHARES @ (curves[:, :SIZE] - self.posterior.mean_curves[:SIZE])
        shape = curves[:, place] - self.posterior.mean_curves[place] - location
        return (location + shape / TEMPERATURE**0.5) / np.sqrt(len(curves))


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """F with F'F = covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))).T
