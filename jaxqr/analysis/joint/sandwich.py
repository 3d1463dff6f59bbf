"""The joint estimate's covariance: each cluster moves it by -J^-1 psi, and the sandwich sums their outer products."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from jaxqr.analysis.inference.clusters import Clusters, enough, robust_units
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.joint.equations import JointEquations, Sums
from jaxqr.design import Units
from jaxqr.joint.grid import SHARES, SIZE
from jaxqr.joint.steps.curves import TEMPERATURE
from jaxqr.panel import lies_within
from jaxqr.posterior.joint_record import JointPosterior


class Influence:
    """To first order, what each unit adds to the estimate."""

    def __init__(self, equations: JointEquations, units: Units) -> None:
        self.equations, self.units, self.sums = equations, units, equations.sums(units)
        # The units' scores do not show how these covariances vary. Their own draws must.
        self.unshown = [
            near_zero or not lies_within(owner.codes, units.codes)
            for near_zero, owner in zip(equations.near_zero, equations.owners, strict=True)
        ]
        sizes = [len(rows) for rows, _ in equations.entries]
        self.held = SIZE * equations.width + np.flatnonzero(np.repeat(self.unshown, sizes).astype(bool))
        self.core = self.solve(self.sums)

    def solve(self, sums: Sums, moves: np.ndarray | float = 0.0) -> np.ndarray:
        """The move of the core for each set of terms, while the unshown covariances make the given `moves`."""
        jacobian, sides = self.equations.jacobian.copy(), -self.equations.core_equations(sums)
        jacobian[self.held], sides[:, self.held] = np.eye(len(jacobian))[self.held], moves
        return np.linalg.solve(jacobian, sides.T).T

    def curve(self, place: int) -> np.ndarray:
        """(units, terms + 1)."""
        own = self.equations.shape_equations(self.sums, self.equations.level_sums(self.units, place), place)
        return self.equations.solve_level(own, self.core, place)


class JointIntervals(Intervals):
    """With too few clusters for a sandwich, the chain's own spread stands in."""

    def __init__(self, posterior: JointPosterior) -> None:
        design = posterior.design
        clusters = Clusters(design, posterior.basis.fixed, robust_units(design))
        super().__init__(posterior.quantiles, clusters, robust=enough(clusters.count, len(design.terms)))
        self.posterior, self.estimates = (
            posterior,
            posterior.mean_curves[posterior.places, :-1] @ posterior.basis.fixed.T,
        )
        self.description = clusters.description if self.robust else "the chain's spread"

    @cached_property
    def equations(self) -> JointEquations:
        return JointEquations(self.posterior)

    @cached_property
    def influence(self) -> Influence:
        return Influence(self.equations, self.clusters.units)

    @cached_property
    def core(self) -> np.ndarray:
        """(sources, core): F of the core parameters, as in `split`."""
        if self.robust:
            return np.vstack([self.clusters.scatter(self.influence.core), self._other_sources])
        roots = [self.equations.root_draws(at) for at in range(len(self.posterior.roots))]
        scaled = [(each - each.mean(axis=0)) / np.sqrt(len(each)) for each in roots]
        return np.hstack([*map(self._by_chain, range(SIZE)), *scaled])

    def curve_errors(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """`split` for one curve, in the standardised basis and with its loading."""
        equations, by_chain = self.equations, self._by_chain(place)
        if not self.robust:
            return by_chain, np.zeros((equations.width,) * 2)
        others = equations.solve_level(np.zeros((1, equations.width)), self._other_sources, place)
        inverse = np.linalg.inv(equations.curvature[place])
        own = inverse * equations.moments.equations.shape_prior[place] @ inverse
        own[:-1, :-1] += self.clusters.unseen(by_chain[:, :-1].T @ by_chain[:, :-1])
        return np.vstack([self.clusters.scatter(self.influence.curve(place)), others]), own

    def split(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        (shared, own), to_user = self.curve_errors(self.posterior.places[position]), self.posterior.basis.fixed
        return shared[:, :-1] @ to_user.T, to_user @ own[:-1, :-1] @ to_user.T

    @cached_property
    def _other_sources(self) -> np.ndarray:
        """The prior, the factors that span several clusters, and the covariances that the clusters do not show."""
        equations, influence, units = self.equations, self.influence, self.clusters.units
        terms = equations.moments.equations
        covariance = np.diag(terms.location_prior)
        for owner, regressors, root in zip(equations.owners, terms.regressors, self.posterior.mean_roots, strict=False):
            if not lies_within(owner.codes, units.codes):
                covariance += np.einsum("kan,ab,jbn->kj", regressors, root @ root.T, regressors, optimize=True)
        draws = [equations.root_draws(at) for at in np.flatnonzero(influence.unshown)]
        roots = block_diag(_square_root(covariance), *(_square_root(np.atleast_2d(np.cov(each.T))) for each in draws))
        blank = Sums(*(np.zeros((len(roots), *each.shape[1:])) for each in influence.sums))
        return influence.solve(blank._replace(location=roots[:, : len(covariance)]), roots[:, len(covariance) :])

    def _by_chain(self, place: int) -> np.ndarray:
        """F from the draws. The shape's noise is cooler than its sampling error, and is warmed up again."""
        curves = self.posterior.curves.reshape(-1, *self.posterior.curves.shape[2:])
        location = SHARES @ (curves[:, :SIZE] - self.posterior.mean_curves[:SIZE])
        shape = curves[:, place] - self.posterior.mean_curves[place] - location
        return (location + shape / TEMPERATURE**0.5) / np.sqrt(len(curves))


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """F with F'F = covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))).T
