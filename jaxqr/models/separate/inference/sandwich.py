"""The subject-level sandwich V = C (G + P) C of the fixed effects. docs/method/intervals.md derives it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxqr.analysis.inference.clusters import Clusters, Wiggles, membership
from jaxqr.analysis.inference.columns import Matrix
from jaxqr.analysis.inference.leverage import Leverage
from jaxqr.analysis.inference.mixed import MixedEquations
from jaxqr.design import Units
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.smoothing import FixedJitter
from jaxqr.panel import lies_within


class Pieces(NamedTuple):
    """One quantile's sandwich, for the standardised coefficients."""

    pulls: np.ndarray
    """C times each unit's score, (units, terms)."""
    others: np.ndarray
    """The sources of error from the prior, and of the factors that span several units."""
    bread: np.ndarray
    """C."""
    prior: np.ndarray
    """The diagonal of P."""


def posterior_covariance(draws: np.ndarray, posterior: Posterior) -> np.ndarray:
    """Of (replicates, draws, terms). Differences between fixed jitters are no uncertainty about their average."""
    axes = 1 if isinstance(posterior.model.smoothing, FixedJitter) else (0, 1)
    centred = (draws - draws.mean(axis=axes, keepdims=True)).reshape(-1, draws.shape[-1])
    return centred.T @ centred / (len(centred) - 1)


def working_model(posterior: Posterior, position: int) -> tuple[MixedEquations, np.ndarray]:
    """A quantile's mixed-model equations, and each row's information under the working likelihood."""
    roots = [
        transform @ np.linalg.cholesky(np.mean(each[position] @ each[position].swapaxes(-1, -2), (0, 1)))
        for transform, each in zip(posterior.basis.random, posterior.roots, strict=True)
    ]
    design, quantile = posterior.design, posterior.quantiles[position]
    information = design.weights * quantile * (1 - quantile) / posterior.scale[position].mean() ** 2
    return MixedEquations(design, roots), information


class SeparateSandwich(Clusters):
    """The paper's model's."""

    def __init__(self, posterior: Posterior, units: Units) -> None:
        wiggliness = posterior.smooths.degrees(posterior.design).mean(axis=(0, 1, 2)) if posterior.smooths else ()
        super().__init__(posterior.design, posterior.basis.fixed, units, wiggliness)
        self.posterior = posterior
        self._leverages: dict[int, Leverage] = {}

    def pieces(self, position: int) -> Pieces:
        """The sandwich of the quantile at `position`."""
        posterior, to_user = self.posterior, self.basis.T
        coefficients, unit = posterior.coefficients[position] - posterior.design.origin, posterior.design.scaling.unit
        draws = (coefficients.reshape(-1, len(to_user)) @ self._from_user).reshape(coefficients.shape)
        covariance = posterior_covariance(draws, posterior)
        prior = posterior.model.prior.average_curvature(
            draws / unit, posterior.penalty[position], posterior.design.constant
        )
        if posterior.smooths:
            prior[posterior.design.plain :] = posterior.smooths.precision(posterior.design, position)
        prior = prior / unit**2
        bread = self.columns.transform @ covariance
        scores, other_sources = self._scores(position)
        others = np.vstack([np.sqrt(prior)[:, None] * covariance, other_sources @ bread])
        return Pieces(scores @ bread, others, covariance, prior)

    def sources(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """The sources of error, the units' first; and those that the model stands in for. In the user's units."""
        pieces = self.pieces(position)
        leverage = self.leverage(position, pieces)
        corrected = leverage.corrected(self.centred(pieces.pulls))
        # The posterior's own width is wrong for quantiles. With independent rows, the meat is the information.
        whitened = pieces.bread @ leverage.root
        stand_ins = leverage.stand_ins(whitened @ whitened.T)
        return np.vstack([corrected, pieces.others]) @ self.basis.T, stand_ins @ self.basis.T

    def leverage(self, position: int, pieces: Pieces | None = None) -> Leverage:
        """Under the working likelihood's information, with the random effects integrated out."""
        if position not in self._leverages:
            equations, information = working_model(self.posterior, position)
            columns = self.design.fixed @ self.basis
            absorbed = equations.solve(information, equations.sides(information, columns))
            rows, owners = equations.marginal_rows(information, columns, absorbed, self.units, np.ones(len(columns)))
            total = rows.T @ rows + np.diag((pieces or self.pieces(position)).prior)
            self._leverages[position] = Leverage(self, rows, owners, total)
        return self._leverages[position]

    def wiggles(self, position: int, columns: np.ndarray) -> Wiggles:
        posterior, design, transform = self.posterior, self.design, self.columns.transform[:, columns]
        assert posterior.smooths is not None
        means = (posterior.coefficients[position].mean(axis=(0, 1)) - design.origin) @ self._from_user
        slopes = posterior.smooths.information[position, columns] / design.scaling.unit**2
        sums, others = self._scores(position)
        return Wiggles(means[columns], slopes, posterior.scores[position], sums @ transform, others @ transform)

    @cached_property
    def _from_user(self) -> Matrix:
        """Standardising a dummy mixes it with the intercept alone, so with many this is nearly diagonal."""
        inverse = np.linalg.inv(self.basis).T
        return sparse.csc_array(inverse) if np.mean(inverse != 0) < 0.02 else inverse

    def _scores(self, position: int) -> tuple[Matrix, np.ndarray]:
        """The units' scores, less what the factors that span several units absorb; and those factors' own errors."""
        columns, summed = self.columns.values, membership(self.units, self.posterior.scores[position])
        if all(lies_within(each.codes, self.units.codes) for each in self.design.groupings):
            return summed @ columns, np.empty((0, len(self.basis)))
        equations, information = working_model(self.posterior, position)
        outside = equations.outside(self.units)
        absorbed = equations.solve(information, equations.sides(information, columns))[outside]
        return summed @ columns - summed @ equations.effects[outside].T @ absorbed, absorbed
