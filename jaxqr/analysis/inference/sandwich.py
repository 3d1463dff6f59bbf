"""The subject-level sandwich V = C (G + P) C of the fixed effects. docs/intervals.md derives it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from jaxqr.analysis.inference.clusters import Clusters, membership
from jaxqr.design import Units
from jaxqr.panel import lies_within
from jaxqr.posterior.record import Posterior
from jaxqr.posterior.states import standardised_coefficients
from jaxqr.sampler.smoothing import FixedJitter


class Pieces(NamedTuple):
    """One level's sandwich, in the user's units."""

    influence: np.ndarray
    """C times each unit's score, (units, terms)."""
    error_factors: np.ndarray
    """F, with a row for each independent source of error. F'F between two levels is their covariance."""
    unseen: np.ndarray
    """The variance that the scores cannot show, taken from the posterior."""


def posterior_covariance(draws: np.ndarray, posterior: Posterior) -> np.ndarray:
    """Of (replicates, draws, terms). Differences between fixed jitters are no uncertainty about their average."""
    axes = 1 if isinstance(posterior.model.smoothing, FixedJitter) else (0, 1)
    centred = (draws - draws.mean(axis=axes, keepdims=True)).reshape(-1, draws.shape[-1])
    return centred.T @ centred / (len(centred) - 1)


class Sandwich(Clusters):
    """The paper's model's."""

    def __init__(self, posterior: Posterior, units: Units) -> None:
        super().__init__(posterior.design, posterior.basis.fixed, units)
        self.posterior = posterior

    def pieces(self, position: int) -> Pieces:
        """The sandwich of the level at `position`."""
        posterior, to_user = self.posterior, self.posterior.basis.fixed.T
        draws = standardised_coefficients(posterior, position)
        covariance = posterior_covariance(draws, posterior)
        columns, other_factors = self._net_of_other_factors(position)
        scores = membership(self.units, posterior.scores[position]) @ columns
        prior = posterior.model.prior.average_curvature(draws, posterior.penalty[position], posterior.design.constant)
        sources = np.vstack([self.scatter(scores), np.diag(np.sqrt(prior)), other_factors])
        unseen = to_user.T @ self.unseen(covariance) @ to_user
        return Pieces(scores @ covariance @ to_user, sources @ covariance @ to_user, unseen)

    def _net_of_other_factors(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """For factors that span several units: the columns less what those absorb, and their own error factors.

        The absorbed part B solves the mixed-model equations for X, with the working likelihood's curvature.
        """
        posterior, design = self.posterior, self.posterior.design
        outside = [not lies_within(each.codes, self.units.codes) for each in design.groupings]
        if not any(outside):
            return self.columns, np.empty((0, len(design.terms)))
        parts, is_outside = [], []
        for factor, grouping in enumerate(design.groupings):
            roots = posterior.roots[factor][position]
            root = posterior.basis.random[factor] @ np.linalg.cholesky(np.mean(roots @ roots.swapaxes(-1, -2), (0, 1)))
            parts += [membership(grouping, column) for column in (grouping.columns @ root).T]
            is_outside += [outside[factor]] * (len(grouping.levels) * len(root))
        effects, chosen = sparse.vstack(parts, format="csr"), np.flatnonzero(is_outside)
        level = posterior.quantiles[position]
        weighted = effects * (design.weights * level * (1 - level) / posterior.scale[position].mean() ** 2)
        system = weighted @ effects.T + sparse.eye_array(effects.shape[0])
        jacobi = sparse.diags_array(1 / system.diagonal())
        solved = [cg(system, side, rtol=1e-10, M=jacobi)[0][chosen] for side in (weighted @ self.columns).T]
        absorbed = np.column_stack(solved)
        return self.columns - effects[chosen].T @ absorbed, absorbed
