"""The first stage's scores, and the *working model*: a linear mixed model that approximates the first stage.

Near the fit, a row's log-likelihood is taken to be quadratic in its location m = X gamma + Z u. Its slope there is the
row's *score*, and its curvature is the row's *information*, which fills the diagonal matrix W. The effects are
standardised, as u = L^-1 alpha, so their prior is standard normal. With P the prior's precision of gamma,

    K = (Z'WZ + I)^-1 Z'WX          if gamma moves, the effects move by -K times as much, and
    C = (X'WX - X'WZ K + P)^-1      is the posterior covariance of gamma.

So the working model says, without Monte Carlo error, how gamma and the effects move when the scores change.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.inference.columns import StandardColumns, dense, gram, scaled_rows
from jaxqr.analysis.inference.mixed import MixedEquations
from jaxqr.design import Units
from jaxqr.models.joint.curves import flatten_shapes
from jaxqr.models.joint.distribution import ZERO
from jaxqr.models.joint.fitting.preparation import is_weighted_afterwards, level_weights, sampled_units
from jaxqr.models.joint.inference.blocks import BLOCK, block_size, padded_blocks
from jaxqr.models.joint.inference.predictive import Effects, Predictive
from jaxqr.models.joint.mixture import RowScores, row_information, row_scores
from jaxqr.panel import is_nested_in
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads

FEW_DRAWS = 50
LONG_BLOCK = 816
"""The draws and the rows in a block where only the information is needed, since it varies little from draw to draw."""
DRAWS_AT_ONCE = 25
"""How many draws of the effects are standardised together. All would take several times a large fit's memory."""


class WorkingModel:
    """The working model of one first stage. X is standardised, and u is in the order of `MixedEquations`."""

    def __init__(self, predictive: Predictive) -> None:
        stage = predictive.stage
        design = stage.design
        self.predictive = predictive
        self.roots = [np.linalg.cholesky(np.mean(each @ each.mT, axis=(0, 1))) for each in stage.roots]
        """The root L of each factor's mean covariance, and last that of the spread effects."""
        self.user_roots = [basis @ root for basis, root in zip(stage.basis.random, self.roots[:-1], strict=True)]
        """Each factor's L, for its random columns as the user gave them."""
        self.equations = MixedEquations(design, self.user_roots)
        self.columns = StandardColumns(design.fixed, stage.basis.fixed)
        self.prior = stage.prior_precision
        """The diagonal of P."""

        self._row_scores, self.information = _scores_and_information(predictive)
        self._effect_draws = stage.pooled_effects if stage.node_scores else predictive.effects
        """The draws of the effects that go with those scores."""
        self.scores = self._without_noise(self._row_scores.location)
        """Each row's score in its location, with the effects integrated out."""

        sides = self.equations.sides(self.information, self.columns.values)
        self.absorbed = self.solve(sides) @ self.columns.transform
        """The matrix K, (effects, terms): how much of each fixed column the effects absorb."""
        self.covariance = np.linalg.inv(self._precision(self.information))
        """The matrix C."""

        self.survey = np.ones(len(design.y))
        """The sampling weight of each row's subject, which the first stage left out. It is one if there are none."""
        self.weighted_covariance = self.covariance
        """C with each row counted `survey` times."""
        if is_weighted_afterwards(design):
            sampled = sampled_units(design)
            self.survey = level_weights(design, sampled)[sampled.codes]
            self.weighted_covariance = np.linalg.inv(self._precision(self.survey * self.information))

    @property
    def effect_survey(self) -> np.ndarray:
        """Each effect's sampling weight, which is the mean of its rows'."""
        sizes = abs(self.equations.z_transposed)
        return sizes @ self.survey / np.maximum(sizes.sum(axis=1), 1e-300)

    @property
    def zero_scores(self) -> np.ndarray:
        """Each count's score in its log odds of an excess zero."""
        return np.asarray(self._row_scores.shape.linear[ZERO])

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """(Z'WZ + I)^-1 sides. That inverse is the effects' posterior covariance, given gamma."""
        return self.equations.solve(self.information, sides)

    def total_gradient(self, in_effects: np.ndarray, in_coefficients: np.ndarray | float) -> np.ndarray:
        """Some quantities' gradient in gamma if the effects follow it, from their partial gradients in u and gamma."""
        return in_coefficients - self.absorbed.T @ in_effects

    def moved_effects(self, change: np.ndarray) -> Effects:
        """How each factor's alpha moves, (..., effects, levels), if gamma moves by `change`, (..., terms)."""
        groupings = self.predictive.stage.design.groupings
        ends = np.cumsum([len(each.terms) * len(each.levels) for each in groupings])
        by_factor = np.split(-change @ self.absorbed.T, ends[:-1], axis=-1)
        leading = change.shape[:-1]
        return [root @ u.reshape(*leading, len(root), -1) for root, u in zip(self.roots, by_factor, strict=False)]

    def moved_locations(self, change: np.ndarray) -> np.ndarray:
        """How each row's location moves if gamma moves by `change`, and the effects follow: (X - ZK) change."""
        direct = self.columns.values @ (self.columns.transform @ change)
        return direct - (self.absorbed @ change) @ self.equations.z_transposed

    def survey_step(self) -> np.ndarray:
        """The Newton step from the sample's gamma to the population's, in which each subject counts by its weight.

        The unweighted step would be zero but for Monte Carlo error, which the two share. So it is taken off.
        """
        prior_pull = self.prior * self.predictive.draws.coefficients.mean(axis=0)

        def gradient(scores: np.ndarray) -> np.ndarray:
            return scores @ self.columns.values @ self.columns.transform - prior_pull

        weighted_step = self.weighted_covariance @ gradient(self.survey * self.scores)
        return weighted_step - self.covariance @ gradient(self.scores)

    def other_parameters(self, positions: np.ndarray) -> np.ndarray:
        """Some draws of the first stage's parameters other than gamma, (draws, parameters).

        The shape comes first. Each root L follows, as the lower triangle E of L = mean(L) exp(E), to first order.
        """
        stage = self.predictive.stage
        parts: list[Any] = [flatten_shapes(stage.at(stage.shape, positions))]
        for mean, drawn in zip(self.roots, stage.at(stage.roots, positions), strict=True):
            rows, columns = np.tril_indices(len(mean))
            entries = np.linalg.solve(mean, drawn)[:, rows, columns]
            is_diagonal = rows == columns
            entries[:, is_diagonal] = np.log(entries[:, is_diagonal])
            parts.append(entries)
        return np.hstack(parts)

    def other_scores(self, units: Units) -> np.ndarray:
        """Each unit's scores in the `other_parameters`, (units, parameters).

        By Fisher's identity, a score with the effects integrated out is the posterior mean of that given the effects.
        """
        return np.hstack([*self._shape_scores(units), *self._root_scores(units)])

    def _shape_scores(self, units: Units) -> list[np.ndarray]:
        design = self.predictive.stage.design
        by_row = self._row_scores.shape
        summing = membership(units, np.ones(len(design.y)))
        shaping = self.predictive.stage.shaping(design.fixed)
        of_log_scale, *of_other_predictors = (summing @ (each[:, None] * shaping) for each in by_row.linear)
        # The log scale's intercept is the typical row's scale too.
        of_log_scale[:, 0] += summing @ self._row_scores.typical
        of_sizes = summing @ by_row.by_size.reshape(-1, len(design.y)).T
        of_bends = summing @ by_row.bends.T
        return [of_log_scale, *of_other_predictors, of_sizes, of_bends]

    def _root_scores(self, units: Units) -> list[np.ndarray]:
        stage = self.predictive.stage
        groupings = stage.design.groupings
        if not groupings:
            return []
        owners = [*groupings, groupings[stage.subject_factor]]  # The spread effects are the subjects'.
        root_draws = stage.at(stage.roots, np.arange(stage.kept)) if stage.node_scores else self.predictive.draws.roots
        found = []
        for owner, roots, effects in zip(owners, root_draws, self._effect_draws, strict=True):
            by_level = _level_scores(roots, effects)
            # A level's rows share its score equally. A factor that spans several units belongs to none of them.
            shares = np.zeros(len(owner.codes))
            if is_nested_in(owner.codes, units.codes):
                shares = 1 / np.bincount(owner.codes)[owner.codes]
            found.append(membership(units, shares) @ by_level[owner.codes])
        return found

    def _without_noise(self, scores: np.ndarray) -> np.ndarray:
        """Over the posterior, Z' scores has the same mean as u. Take off the noise by which the draws miss that."""
        z_transposed = self.equations.z_transposed
        mean_u = [np.zeros(0)]
        for root, draws in zip(self.roots[:-1], self._effect_draws[:-1], strict=True):
            mean_u.append(np.linalg.solve(root, draws.mean(axis=0)).ravel())
        noise = z_transposed @ scores - np.concatenate(mean_u)
        newton_step = self.solve(noise[:, None])[:, 0]
        return scores - self.information * (newton_step @ z_transposed)

    def _precision(self, information: np.ndarray) -> np.ndarray:
        """X'WX - X'WZ K + P, with this `information` as W."""
        values = self.columns.values
        transform = self.columns.transform
        xwx = transform.T @ gram(values, information) @ transform
        zwx = dense(self.equations.z_transposed @ scaled_rows(values, information)) @ transform
        return xwx - zwx.T @ self.absorbed + np.diag(self.prior)


def _scores_and_information(predictive: Predictive) -> tuple[RowScores, np.ndarray]:
    """Each row's scores and information, as posterior means, and times the row's weight."""
    stage = predictive.stage
    if not stage.node_scores:
        return _for_all_rows(row_scores, predictive, BLOCK)
    few_draws = Predictive(stage, stage.spaced(FEW_DRAWS))
    return stage.node_scores, _for_all_rows(row_information, few_draws, LONG_BLOCK)


def _for_all_rows(program: Callable[..., Any], predictive: Predictive, smallest_block: int) -> Any:
    """Run a program on the fitted rows, block by block, and multiply its results by the rows' weights."""
    weights = predictive.stage.weights
    rows = np.arange(len(weights))
    blocks = padded_blocks(rows, block_size(len(rows), smallest_block))
    by_block = in_threads(lambda block: call_fused(program, *predictive.observed(block)), blocks)
    return jax.tree.map(lambda *parts: weights * np.concatenate(parts, axis=-1)[..., rows], *by_block)


def _level_scores(roots: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Each level's score in the E of its factor's root, (levels, entries): the mean of uu' - I over the draws."""
    rows, columns = np.tril_indices(roots.shape[-1])
    total = np.zeros((len(rows), effects.shape[-1]))
    for first in range(0, len(roots), DRAWS_AT_ONCE):
        some = slice(first, first + DRAWS_AT_ONCE)
        u = np.linalg.inv(roots[some]) @ effects[some]
        total += np.sum(u[:, rows] * u[:, columns], axis=0)
    identity = rows == columns
    return total.T / len(roots) - identity
