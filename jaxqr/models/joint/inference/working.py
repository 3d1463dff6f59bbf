"""The first stage's scores, and a Gaussian mixed model that says how its coefficients and effects answer to them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.inference.columns import StandardColumns, dense, gram, scaled_rows
from jaxqr.analysis.inference.mixed import MixedEquations
from jaxqr.design import Units
from jaxqr.models.joint.curves import flatten_shapes
from jaxqr.models.joint.fitting.preparation import is_weighted_afterwards, level_weights, sampled_units
from jaxqr.models.joint.inference.blocks import BLOCK, block_size, padded_blocks
from jaxqr.models.joint.inference.predictive import Effects, Predictive
from jaxqr.models.joint.mixture import RowScores, row_information, row_scores
from jaxqr.panel import is_nested_in
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads

FEW_DRAWS = 50
LONG_BLOCK = 816
"""For the information alone, which varies little from draw to draw."""
DRAWS_AT_ONCE = 25
"""All of a large table's, in double precision, would take several times the memory of the fit."""


class WorkingModel:
    """For a fit that `has_latents`. The effects are u = L^-1 alpha, in the order of `MixedEquations`."""

    def __init__(self, predictive: Predictive) -> None:
        self.predictive = predictive
        stage = predictive.stage
        design = predictive.stage.design
        self.roots = [np.linalg.cholesky(np.mean(each @ each.swapaxes(-1, -2), axis=(0, 1))) for each in stage.roots]
        self.equations = MixedEquations(design, list(map(np.matmul, stage.basis.random, self.roots)))
        self.columns, effects = StandardColumns(design.fixed, stage.basis.fixed), self.equations.effects
        self.prior = stage.prior_precision

        (scores, self.of_shape, self.of_typical), self.information = _scores_and_information(predictive)
        # Over the posterior, Z' scores has the mean u. What the draws miss that by is noise, and is taken off.
        self.effects = stage.pooled_effects if stage.node_scores else predictive.effects
        """The draws that go with the scores."""
        means = [np.linalg.solve(root, each.mean(axis=0)) for root, each in zip(self.roots, self.effects, strict=True)]
        noise = effects @ scores - np.concatenate([[], *(each.ravel() for each in means[:-1])])
        self.scores = scores - self.information * (self.solve(noise[:, None])[:, 0] @ effects)
        """Each row's gradient in its location, with the effects integrated out."""

        self.absorbed = self.solve(self.equations.sides(self.information, self.columns.values)) @ self.columns.transform
        """K: the effects move by -K times the coefficients' move."""
        self.covariance = self.weighted_covariance = np.linalg.inv(self._precision(self.information))
        self.survey = np.ones(len(scores))
        """Each row's subject's sampling weight."""
        if is_weighted_afterwards(design):
            self.survey = level_weights(design, units := sampled_units(design))[units.codes]
            self.weighted_covariance = np.linalg.inv(self._precision(self.survey * self.information))

    @property
    def effect_survey(self) -> np.ndarray:
        """Each effect's sampling weight: the mean of its rows'."""
        sizes = abs(self.equations.effects)
        return sizes @ self.survey / np.maximum(sizes.sum(axis=1), 1e-300)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        return self.equations.solve(self.information, sides)

    def sums(self, units: Units, by_row: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Each unit's sum of `by_row` times the standardised columns, times `response`."""
        return membership(units, by_row) @ self.columns.values @ (self.columns.transform @ response)

    def following(self, change: np.ndarray) -> Effects:
        """How each factor's effects move when the coefficients do: (..., effects, levels) from (..., terms)."""
        groupings = self.predictive.stage.design.groupings
        ends = np.cumsum([len(each.terms) * len(each.levels) for each in groupings])
        parts = np.split(-change @ self.absorbed.T, ends[:-1], axis=-1)
        return [root @ each.reshape(*change.shape[:-1], len(root), -1) for root, each in zip(self.roots, parts)]  # noqa: B905

    def moved_locations(self, change: np.ndarray) -> np.ndarray:
        """How each row's location moves when the coefficients do, with the effects following."""
        direct = self.columns.values @ (self.columns.transform @ change)
        return direct - (self.absorbed @ change) @ self.equations.effects

    def survey_step(self) -> np.ndarray:
        """The Newton step to the coefficients that the subjects' weights give, standing outside the integral."""
        pull = self.prior * self.predictive.draws.coefficients.mean(axis=0)
        weighted, plain = (
            each @ self.columns.values @ self.columns.transform - pull
            for each in (self.survey * self.scores, self.scores)
        )
        return self.weighted_covariance @ weighted - self.covariance @ plain

    def other_scores(self, units: Units) -> np.ndarray:
        """(units, parameters): the scores in `other_parameters`, by Fisher's identity."""
        stage = self.predictive.stage
        shape = self.of_shape
        design = stage.design
        summed = membership(units, np.ones(len(self.scores)))
        shaping = stage.shaping(design.fixed)
        parts = [summed @ (each[:, None] * shaping) for each in shape.linear]
        parts[0][:, 0] += summed @ self.of_typical
        parts += [summed @ each.reshape(-1, len(shaping)).T for each in shape[1:]]
        owners = [*design.groupings, design.groupings[stage.subject_factor]] if design.groupings else []
        drawn_roots = stage.at(stage.roots, np.arange(stage.kept)) if stage.node_scores else self.predictive.draws.roots
        for owner, roots, effects in zip(owners, drawn_roots, self.effects, strict=True):
            moments = _excess_moments(roots, effects)
            # A factor that spans several units belongs to none of them.
            share = is_nested_in(owner.codes, units.codes) / np.bincount(owner.codes)[owner.codes]
            parts.append(membership(units, share) @ moments[owner.codes])
        return np.hstack(parts)

    def other_parameters(self, positions: np.ndarray) -> np.ndarray:
        """(draws, parameters): the shape; then for each root L, the E of L = mean(L) exp(E), to first order."""
        stage = self.predictive.stage
        shape, roots = stage.at((stage.shape, stage.roots), positions)
        parts: list[Any] = [flatten_shapes(shape)]
        for mean, each in zip(self.roots, roots, strict=True):
            rows, columns = np.tril_indices(len(mean))
            parts.append(np.linalg.solve(mean, each)[:, rows, columns])
            parts[-1][:, rows == columns] = np.log(parts[-1][:, rows == columns])
        return np.hstack(parts)

    def _precision(self, information: np.ndarray) -> np.ndarray:
        """X'V^-1 X and the prior's, with the rows weighted as in `information`."""
        values = self.columns.values
        transform = self.columns.transform
        sides = dense(self.equations.effects @ scaled_rows(values, information)) @ transform
        return transform.T @ gram(values, information) @ transform - sides.T @ self.absorbed + np.diag(self.prior)


def _scores_and_information(predictive: Predictive) -> tuple[RowScores, np.ndarray]:
    """Each row's, weighted."""
    stage = predictive.stage
    rows = np.arange(len(stage.design.y))

    def of_all(program: Callable[..., Any], predictive: Predictive, smallest: int) -> Any:
        blocks = padded_blocks(rows, block_size(len(rows), smallest))
        found = in_threads(lambda block: call_fused(program, *predictive.observed(block)), blocks)
        return jax.tree.map(lambda *parts: stage.weights * np.concatenate(parts, axis=-1)[..., rows], *found)

    if not stage.node_scores:
        return of_all(row_scores, predictive, BLOCK)
    return stage.node_scores, of_all(row_information, Predictive(stage, stage.spaced(FEW_DRAWS)), LONG_BLOCK)


def _excess_moments(roots: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """(levels, entries): the mean over the draws of the lower triangle of uu' - I, where u = L^-1 alpha."""
    rows, columns = np.tril_indices(roots.shape[-1])
    total = np.zeros((len(rows), effects.shape[-1]))
    for first in range(0, len(roots), DRAWS_AT_ONCE):
        some = slice(first, first + DRAWS_AT_ONCE)
        standardised = np.linalg.inv(roots[some]) @ effects[some]
        total += np.sum(standardised[:, rows] * standardised[:, columns], axis=0)
    return total.T / len(roots) - (rows == columns)
