"""The subject-level sandwich V = C (G + P) C of the fixed effects. docs/method/intervals.md derives it."""

from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxqr.analysis.inference.clusters import Clusters, Wiggles, membership
from jaxqr.analysis.inference.columns import Matrix
from jaxqr.analysis.inference.leverage import Leverage
from jaxqr.analysis.inference.mixed import MixedEquations
from jaxqr.design import Units
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.bread import BreadNoise
from jaxqr.models.separate.smoothing import FixedJitter
from jaxqr.panel import lies_within

MOST_KEPT = 2**24
"""Values of the quantiles' `Errors`."""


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


class Errors(NamedTuple):
    """What the intervals need of one quantile."""

    sources: np.ndarray
    """Of error, the units' first. In the user's units."""
    stand_ins: np.ndarray
    """Those that the model stands in for."""
    leverage: Leverage
    noise: BreadNoise

    @property
    def size(self) -> int:
        """How many values its large arrays hold."""
        arrays = self.sources, self.stand_ins, self.leverage.directions, self.leverage.row_shares, self.noise.rows
        return sum(each.size for each in arrays)


def posterior_covariance(draws: np.ndarray, posterior: Posterior) -> np.ndarray:
    """Of (replicates, draws, terms). Differences between fixed jitters are no uncertainty about their average."""
    axes = 1 if isinstance(posterior.model.smoothing, FixedJitter) else (0, 1)
    centred = (draws - draws.mean(axis=axes, keepdims=True)).reshape(-1, draws.shape[-1])
    return centred.T @ centred / (len(centred) - 1)


def row_information(posterior: Posterior, position: int) -> np.ndarray:
    """Under the working likelihood."""
    quantile = posterior.quantiles[position]
    return posterior.design.weights * quantile * (1 - quantile) / posterior.scale[position].mean() ** 2


def working_model(posterior: Posterior, position: int) -> tuple[MixedEquations, np.ndarray]:
    """A quantile's mixed-model equations, and each row's information."""
    roots = [
        transform @ np.linalg.cholesky(np.mean(each[position] @ each[position].swapaxes(-1, -2), (0, 1)))
        for transform, each in zip(posterior.basis.random, posterior.roots, strict=True)
    ]
    return MixedEquations(posterior.design, roots), row_information(posterior, position)


class SeparateSandwich(Clusters):
    """The paper's model's."""

    def __init__(self, posterior: Posterior, units: Units) -> None:
        wiggliness = posterior.smooths.degrees(posterior.design).mean(axis=(0, 1, 2)) if posterior.smooths else ()
        super().__init__(posterior.design, posterior.basis.fixed, units, wiggliness)
        self.posterior = posterior
        self._errors: dict[int, Errors] = {}

    def pieces(self, position: int) -> Pieces:
        """The sandwich of the quantile at `position`."""
        posterior = self.posterior
        to_user = self.basis.T
        coefficients = posterior.coefficients[position] - posterior.design.origin
        unit = posterior.design.scaling.unit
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

    def errors(self, position: int) -> Errors:
        """Of the quantile at `position`. The latest are kept, and earlier ones while there is room."""
        kept = self._errors
        found = kept.get(position) or self._work_out(position)
        if position not in kept:
            room = MOST_KEPT // found.size
            self._errors = dict(islice(kept.items(), room)) | {position: found}
        return found

    def _work_out(self, position: int) -> Errors:
        pieces = self.pieces(position)
        rows, owners = self._marginal_rows(position)
        of_data, of_effects = np.split(rows, [len(self.design.y)])
        information = of_data.T @ of_data
        leverage = Leverage(self, rows, owners, information + of_effects.T @ of_effects + np.diag(pieces.prior))
        corrected = leverage.corrected(self.centred(pieces.pulls))
        # The posterior's own width is wrong for quantiles. With independent rows, the meat is the information.
        whitened = pieces.bread @ leverage.root
        stand_ins = leverage.stand_ins(whitened @ whitened.T)
        sources = np.vstack([corrected, pieces.others]) @ self.basis.T
        sources.flags.writeable = False
        noise = BreadNoise(self.posterior, position, of_data, information, leverage)
        return Errors(sources, stand_ins @ self.basis.T, leverage, noise)

    def _marginal_rows(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the working likelihood's information, with the random effects integrated out; and their owners."""
        columns = self.columns.values @ self.columns.transform
        if not self.design.groupings:
            return columns * np.sqrt(row_information(self.posterior, position))[:, None], self.units.codes
        equations, information = working_model(self.posterior, position)
        absorbed = equations.solve(information, equations.sides(information, columns))
        return equations.marginal_rows(information, columns, absorbed, self.units, np.ones(len(columns)))

    def wiggles(self, position: int, columns: np.ndarray) -> Wiggles:
        posterior = self.posterior
        design = self.design
        transform = self.columns.transform[:, columns]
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
        columns = self.columns.values
        summed = membership(self.units, self.posterior.scores[position])
        if all(lies_within(each.codes, self.units.codes) for each in self.design.groupings):
            return summed @ columns, np.empty((0, len(self.basis)))
        equations, information = working_model(self.posterior, position)
        outside = equations.outside(self.units)
        absorbed = equations.solve(information, equations.sides(information, columns))[outside]
        return summed @ columns - summed @ equations.effects[outside].T @ absorbed, absorbed
