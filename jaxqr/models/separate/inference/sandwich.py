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
from jaxqr.panel import is_nested_in

MOST_KEPT = 2**24
"""The most values that the kept `Errors` of earlier quantiles may hold."""


class Pieces(NamedTuple):
    """One quantile's sandwich, for the standardised coefficients."""

    pulls: np.ndarray
    """C times each cluster's score, (clusters, terms)."""
    others: np.ndarray
    """The sources of error from the prior, and of the factors that span several clusters."""
    bread: np.ndarray
    """C, the posterior covariance."""
    prior: np.ndarray
    """The diagonal of P, the prior's precision."""


class Errors(NamedTuple):
    """What the intervals need of one quantile."""

    sources: np.ndarray
    """The sources of error, on the user's scale. The clusters' come first."""
    stand_ins: np.ndarray
    """The sources of error where the model's variance stands in for a cluster's."""
    leverage: Leverage
    noise: BreadNoise

    @property
    def size(self) -> int:
        """How many values its large arrays hold."""
        arrays = self.sources, self.stand_ins, self.leverage.directions, self.leverage.row_shares, self.noise.rows
        return sum(each.size for each in arrays)


def posterior_covariance(draws: np.ndarray, posterior: Posterior) -> np.ndarray:
    """The covariance of draws that are (replicates, draws, terms)."""
    # Differences between fixed jitters are no uncertainty about their average, so each has its own centre.
    axes = 1 if isinstance(posterior.model.smoothing, FixedJitter) else (0, 1)
    centred = (draws - draws.mean(axis=axes, keepdims=True)).reshape(-1, draws.shape[-1])
    return centred.T @ centred / (len(centred) - 1)


def row_information(posterior: Posterior, p_index: int) -> np.ndarray:
    """Each row's information about its eta, under the working likelihood."""
    quantile = posterior.quantiles[p_index]
    return posterior.design.weights * quantile * (1 - quantile) / posterior.scale[p_index].mean() ** 2


def working_model(posterior: Posterior, p_index: int) -> tuple[MixedEquations, np.ndarray]:
    """A quantile's mixed-model equations, and each row's information."""
    roots = []
    for transform, root_draws in zip(posterior.basis.random, posterior.roots, strict=True):
        drawn = root_draws[p_index]
        mean_covariance = np.mean(drawn @ drawn.swapaxes(-1, -2), axis=(0, 1))
        roots.append(transform @ np.linalg.cholesky(mean_covariance))
    return MixedEquations(posterior.design, roots), row_information(posterior, p_index)


class SeparateSandwich(Clusters):
    """The sandwich of the paper's model, by one kind of cluster."""

    def __init__(self, posterior: Posterior, units: Units) -> None:
        wiggliness = posterior.smooths.degrees(posterior.design).mean(axis=(0, 1, 2)) if posterior.smooths else ()
        super().__init__(posterior.design, posterior.basis.fixed, units, wiggliness)
        self.posterior = posterior
        self._errors: dict[int, Errors] = {}

    def pieces(self, p_index: int) -> Pieces:
        """The sandwich of the quantile at `p_index`."""
        posterior = self.posterior
        design = posterior.design
        unit = design.scaling.unit
        coefficients = posterior.coefficients[p_index] - design.origin
        draws = (coefficients.reshape(-1, coefficients.shape[-1]) @ self._from_user).reshape(coefficients.shape)
        covariance = posterior_covariance(draws, posterior)
        # The prior acts on the coefficients of a standardised response.
        prior = posterior.model.prior.average_curvature(draws / unit, posterior.penalty[p_index], design.constant)
        if posterior.smooths:
            prior[design.plain :] = posterior.smooths.precision(design, p_index)
        prior = prior / unit**2
        score_to_pull = self.columns.transform @ covariance
        scores, other_sources = self._scores(p_index)
        prior_sources = np.sqrt(prior)[:, None] * covariance
        others = np.vstack([prior_sources, other_sources @ score_to_pull])
        return Pieces(pulls=scores @ score_to_pull, others=others, bread=covariance, prior=prior)

    def errors(self, p_index: int) -> Errors:
        """The errors of the quantile at `p_index`. The latest are kept, and earlier ones while there is room."""
        kept = self._errors
        if p_index in kept:
            return kept[p_index]
        found = self._work_out(p_index)
        room = MOST_KEPT // found.size
        self._errors = dict(islice(kept.items(), room)) | {p_index: found}
        return found

    def _work_out(self, p_index: int) -> Errors:
        pieces = self.pieces(p_index)
        rows, owners = self._marginal_rows(p_index)
        of_data, of_effects = np.split(rows, [len(self.design.y)])
        information = of_data.T @ of_data
        whole_information = information + of_effects.T @ of_effects + np.diag(pieces.prior)
        leverage = Leverage(self, rows, owners, whole_information)
        corrected = leverage.corrected(self.centred(pieces.pulls))
        # The posterior's own width is wrong for quantiles. With independent rows, the meat is the information.
        whitened = pieces.bread @ leverage.root
        stand_ins = leverage.stand_ins(whitened @ whitened.T)
        sources = np.vstack([corrected, pieces.others]) @ self.basis.T
        sources.flags.writeable = False
        noise = BreadNoise(self.posterior, p_index, of_data, information, leverage)
        return Errors(sources, stand_ins @ self.basis.T, leverage, noise)

    def _marginal_rows(self, p_index: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows whose sum of squares is the information with the effects integrated out, and each row's cluster."""
        columns = self.columns.values @ self.columns.transform
        if not self.design.groupings:
            return columns * np.sqrt(row_information(self.posterior, p_index))[:, None], self.units.codes
        equations, information = working_model(self.posterior, p_index)
        absorbed = equations.solve(information, equations.sides(information, columns))
        return equations.marginal_rows(information, columns, absorbed, self.units, np.ones(len(columns)))

    def wiggles(self, p_index: int, columns: np.ndarray) -> Wiggles:
        posterior = self.posterior
        design = self.design
        transform = self.columns.transform[:, columns]
        assert posterior.smooths is not None
        means = (posterior.coefficients[p_index].mean(axis=(0, 1)) - design.origin) @ self._from_user
        slopes = posterior.smooths.information[p_index, columns] / design.scaling.unit**2
        sums, others = self._scores(p_index)
        return Wiggles(means[columns], slopes, posterior.scores[p_index], sums @ transform, others @ transform)

    @cached_property
    def _from_user(self) -> Matrix:
        """The matrix that standardises the user's coefficients.

        Standardising a dummy mixes it with the intercept alone, so with many dummies this is nearly diagonal.
        """
        inverse = np.linalg.inv(self.basis).T
        return sparse.csc_array(inverse) if np.mean(inverse != 0) < 0.02 else inverse

    def _scores(self, p_index: int) -> tuple[Matrix, np.ndarray]:
        """The clusters' scores, less what the factors that span several absorb; and those factors' own errors."""
        columns = self.columns.values
        summed = membership(self.units, self.posterior.scores[p_index])
        if all(is_nested_in(each.codes, self.units.codes) for each in self.design.groupings):
            return summed @ columns, np.empty((0, len(self.basis)))
        equations, information = working_model(self.posterior, p_index)
        outside = equations.outside(self.units)
        absorbed = equations.solve(information, equations.sides(information, columns))[outside]
        return summed @ columns - summed @ equations.z_transposed[outside].T @ absorbed, absorbed
