"""The joint model's estimating equations, differentiated: from any rows' scores to the move of the estimate.

The *core* parameters are the grid's curves, flattened, and then the free entries of each root L. A level off the grid
depends on them and feeds nothing back. Whenever the mean of the grid's coefficients moves by d, the effects are taken
to move by -Kd (see `jaxqr.joint.absorption`). That changes no derivative, but spares J a difference of large numbers.
"""

from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

from jaxqr.analysis.inference.clusters import FEWEST_CLUSTERS, membership
from jaxqr.design import Grouping, Units
from jaxqr.joint.grid import MIDDLE, SHARES, SIZE, TOTAL_VARIANCE
from jaxqr.joint.moments import Draw, Estimate, Moments, moments
from jaxqr.joint.steps.curves import GAIN
from jaxqr.panel import Factor, Panel, lies_within
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.preparation.panel import prepare_joint
from jaxqr.runner.program import jitted
from jaxqr.sampler.steps.phi2_covariance import free_entries

LARGEST_INFLATION = 2.5
LEAST_OBSERVED = 0.15
"""A covariance of which the counts show less than this share of what its effects would is *near zero*. Its row of J
would be lost in Monte Carlo error, so its draws stand in for it."""


class Sums(NamedTuple):
    """The equations' terms, summed over each of some sets of rows, or differentiated in each of some parameters."""

    grid: np.ndarray
    """(sets, grid, terms + 1): the levels' check-loss scores, over the spread."""
    location: np.ndarray
    spreads: np.ndarray
    """(sets,): of b."""
    variances: np.ndarray


class JointEquations:
    """Works in the standardised basis, on the design's rows."""

    def __init__(self, posterior: JointPosterior, most_draws: int | None = None) -> None:
        self.posterior, design = posterior, posterior.design
        self.owners = [*design.groupings, *(design.groupings[posterior.subject_factor] for _ in design.groupings[:1])]
        self.entries = [free_entries(each.blocks) for each in design.groupings] + [free_entries((1,))] * bool(
            self.owners
        )
        self.near_zero = np.array([self._is_near_zero(position) for position in range(len(self.owners))], bool)
        self.fixed, self.width = design.fixed @ posterior.basis.fixed, len(design.terms) + 1

        panel = prepare_joint(design, basis=posterior.basis).panel
        # Many rows average out the Monte Carlo error as well as many draws do.
        self.draws = Draw(*posterior.kept(most_draws or int(np.clip(4e6 / len(design.counts), 100, 500))))
        partitions, signs = _partitions(panel, design.groupings)
        self.moments = _run_moments(posterior, panel, self.near_zero, self.draws, partitions)
        self.absorbed = self.moments.equations.absorption.absorbed
        self.scores, slopes, leverage = (
            _untiled(each, panel, len(design.counts))
            for each in (self.moments.rows.scores, self.moments.rows.slopes, self.moments.inputs.leverage)
        )
        self.net = self.fixed - sum(self.absorbed_by(design.groupings, slice(None)), np.zeros_like(self.fixed))
        self._differentiate(slopes, leverage, sum(s * c for s, c in zip(signs, self.moments.covariances, strict=True)))
        # A fitted quantile passes through about one row for each parameter, and those rows' scores show no error.
        beyond = design.weights.sum() * np.minimum(posterior.levels, 1 - posterior.levels)
        self.scores *= np.minimum(1 + self.width / beyond, LARGEST_INFLATION)[:, None]

    def absorbed_by(self, groupings: tuple[Grouping, ...], block: np.ndarray | slice) -> list[np.ndarray]:
        """SK for a block of rows, by factor. A level that the fit never saw absorbs nothing."""
        parts = []
        for grouping, transform, absorbed in zip(groupings, self.posterior.basis.random, self.absorbed, strict=True):
            codes = grouping.codes[block]
            columns = grouping.columns[block] @ transform * (codes >= 0)[:, None]
            parts.append(np.einsum("ne,ken->nk", columns, absorbed[..., codes]))
        return parts

    def root_draws(self, position: int) -> np.ndarray:
        """(draws, free entries)."""
        return self.posterior.roots[position][(..., *self.entries[position])].reshape(
            -1, len(self.entries[position][0])
        )

    def level_sums(self, units: Units, place: int) -> np.ndarray:
        """(units, terms + 1): each unit's score at one level."""
        by_loading = np.bincount(units.codes, self.scores[1, place], len(units.levels))
        return (
            np.column_stack([membership(units, self.scores[0, place]) @ self.fixed, by_loading]) / self.posterior.spread
        )

    def sums(self, units: Units) -> Sums:
        """Each unit's terms. A factor whose levels span several units adds none to the location's."""
        posterior, count = self.posterior, len(units.levels)

        def by_unit(position: int, by_level: np.ndarray) -> np.ndarray:
            """A level's rows share its terms, by weight."""
            codes, weights = self.owners[position].codes, posterior.design.weights
            return (
                membership(units, weights / np.maximum(np.bincount(codes, weights), 1e-300)[codes]) @ by_level.T[codes]
            )

        composite = self.scores[0, :SIZE].sum(axis=0) / (3 * TOTAL_VARIANCE * posterior.spread)
        location = membership(units, composite) @ self.net
        for position, regressors in enumerate(self.moments.equations.regressors):
            if lies_within(self.owners[position].codes, units.codes):
                location += by_unit(position, np.sum(regressors * posterior.effect_means[position], axis=1))
        variances = [by_unit(position, each) for position, each in enumerate(self.moments.rows.variance_scores)]
        return Sums(
            np.stack([self.level_sums(units, place) for place in range(SIZE)], axis=1),
            location,
            by_unit(-1, posterior.effect_means[-1])[:, 0] if self.owners else np.zeros(count),
            np.hstack([np.empty((count, 0)), *variances]),
        )

    def core_equations(self, sums: Sums, mean_loading: np.ndarray | float = 0.0) -> np.ndarray:
        """(sets, core). The shape's equations sum to zero over the grid, so the location's can ride on that sum."""
        shape = np.stack([self.shape_equations(sums, sums.grid[:, place], place) for place in range(SIZE)], axis=1)
        common = np.column_stack([sums.location, mean_loading + np.zeros(len(sums.location))])
        return np.hstack([(shape + SHARES[:, None] * common[:, None]).reshape(len(common), -1), sums.variances])

    def shape_equations(self, sums: Sums, own: np.ndarray, place: int) -> np.ndarray:
        """(sets, terms + 1), given the level's `own` scores."""
        level = self.posterior.levels[place]
        share = level * (1 - level) / TOTAL_VARIANCE
        return own - share * sums.grid.sum(axis=1) + np.outer(sums.spreads, self._widening[place])

    def solve_level(self, equations: np.ndarray, core: np.ndarray, place: int) -> np.ndarray:
        """The move of one level's curve, given its shape equations and the move of the core."""
        if place < SIZE:
            return core[:, place * self.width : (place + 1) * self.width]
        through_core = self.shape_equations(self._slopes, self._level_slopes[:, place], place)
        return np.linalg.solve(self.curvature[place], (equations + core @ through_core).T).T

    def _is_near_zero(self, position: int) -> bool:
        levels, root = len(self.owners[position].levels), self.posterior.mean_roots[position]
        complete = -_score_slope(root, root @ root.T, self.entries[position]) * levels
        spread = np.atleast_2d(np.cov(self.root_draws(position), rowvar=False))
        return levels < FEWEST_CLUSTERS or np.linalg.eigvals(complete @ spread).real.max() > 1 / LEAST_OBSERVED

    def _differentiate(self, slopes: np.ndarray, leverage: np.ndarray, covariance: Any) -> None:
        """Set `jacobian`, the core's J, and `curvature`, minus each level's slope in its own curve."""
        posterior, equations, width = self.posterior, self.moments.equations, self.width
        curves, terms, count = posterior.mean_curves, width - 1, len(posterior.levels)
        core = SIZE * width + sum(len(rows) for rows, _ in self.entries)
        # How each core parameter moves each curve of the grid, the mean curve, and so the effects.
        own = np.eye(core, SIZE * width).reshape(core, SIZE, width)
        mean = np.einsum("clj,l->cj", own, SHARES)
        flow, held = mean[:, :-1], self.fixed - self.net

        by_level, location = np.zeros((core, count, width)), np.zeros((core, terms))
        self.curvature = np.empty((count, width, width))
        for place in range(count):
            # The rows of each are the scores on x, a and the net columns; the columns are moves along x, a and SK.
            gram, via_median = (_gram(each[:, place], self.fixed, self.net, held) for each in slopes)
            moves = [(via_median, own[:, MIDDLE], MIDDLE), (gram, own[:, place] if place < SIZE else 0 * mean, place)]
            slope = -sum(np.hstack([move, -curves[at, -1] * flow]) @ each.T for each, move, at in moves)
            slope[:, terms] -= flow @ (self.scores[0, place] @ held)
            by_level[:, place] = slope[:, :width] / posterior.spread - equations.shape_prior[place] * (
                moves[1][1] - mean
            )
            location += slope[:, width:] / (3 * TOTAL_VARIANCE * posterior.spread) * (place < SIZE)
            self.curvature[place] = gram[:width, :width] / posterior.spread + np.diag(
                equations.shape_prior[place] + 1e-9
            )
        regression = sum(
            np.tensordot(k, r, ((1, 2), (1, 2))) for k, r in zip(self.absorbed, equations.regressors, strict=True)
        )
        location -= flow @ (regression + np.diag(equations.location_prior))
        spreads, variances = np.zeros(core), np.zeros((core, core - SIZE * width))

        if self.owners:
            variances[SIZE * width :] = block_diag(*map(self._variance_slope, range(len(self.owners)))).T
            smoothed = np.hstack([self.moments.smoothing, np.zeros((len(self.moments.smoothing), variances.shape[1]))])
            through_effects = (covariance @ np.vstack([smoothed, flow.T, np.eye(core)[SIZE * width :]])).T
            parts = np.split(through_effects, np.cumsum([count * width, terms, 1]), axis=1)
            by_level += parts[0].reshape(by_level.shape) / posterior.spread
            location, spreads, variances = location + parts[1], parts[2][:, 0], variances + parts[3]

        self._widening = self._widening_terms(leverage)
        self._level_slopes, self._slopes = by_level, Sums(by_level[:, :SIZE], location, spreads, variances)
        self.jacobian = self.core_equations(self._slopes, -mean[:, -1] * self.curvature[MIDDLE, 0, 0]).T

    def _variance_slope(self, position: int) -> np.ndarray:
        """The direct slope of a factor's scores in L."""
        effects = self.draws.effects[position].astype(float)
        if position < len(self.absorbed):
            shift = np.einsum("dlk,l->dk", (self.draws.curves - self.posterior.mean_curves)[:, :SIZE, :-1], SHARES)
            effects = effects + np.tensordot(shift, self.absorbed[position], 1)
        scatter = np.einsum("dan,dbn->ab", effects, effects) / (len(effects) * effects.shape[-1])
        return effects.shape[-1] * _score_slope(self.posterior.mean_roots[position], scatter, self.entries[position])

    def _widening_terms(self, leverage: np.ndarray) -> np.ndarray:
        """What each unit of b adds to each level's equation: the chain's step of mean(b), turned back into a score."""
        fan = self.posterior.mean_curves - SHARES @ self.posterior.mean_curves[:SIZE]
        if not self.owners:
            return 0 * fan
        tuned = self.curvature + block_diag(self.fixed.T * leverage @ self.fixed, 0) / self.posterior.spread**2
        common = np.linalg.solve(tuned[:SIZE].sum(axis=0), np.einsum("lij,lj->i", tuned[:SIZE], fan[:SIZE]))
        return np.einsum("lij,lj->li", tuned, fan - common) / (GAIN * len(self.owners[-1].levels))


def _gram(slopes: np.ndarray, fixed: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """sum E[slope (x, a, left) (x, a, right)'], from the means of the slope times 1, a and a^2."""
    rows, columns, at = np.hstack([fixed, left]), np.hstack([fixed, right]), fixed.shape[1]
    gram = np.insert(rows.T * slopes[0] @ columns, at, slopes[1] @ columns, axis=0)
    return np.insert(gram, at, np.insert(slopes[1] @ rows, at, slopes[2].sum()), axis=1)


def _score_slope(root: np.ndarray, scatter: np.ndarray, entries: tuple[np.ndarray, ...]) -> np.ndarray:
    """The derivative in L of one level's score L^-T (L^-1 S L^-T - I), with S its mean alpha alpha'."""
    inverse, size = np.linalg.inv(root), len(root)
    whitened, columns = inverse @ scatter @ inverse.T, []
    for row, column in zip(*entries, strict=True):
        change = np.outer(inverse[:, row], np.eye(size)[column])
        moved = change.T @ (whitened - np.eye(size)) + change @ whitened + whitened @ change.T
        columns.append(-(inverse.T @ moved)[entries])
    return np.column_stack(columns)


def _partitions(panel: Panel, groupings: tuple[Grouping, ...]) -> tuple[tuple[Factor, ...], list[int]]:
    """Clusters within which the effects' draws depend on each other, and the sign with which each partition counts.

    Each hierarchy gives its widest factor that has enough levels. Rows that share clusters of two crossed factors are
    then counted twice, and are taken off again. A factor of few levels is so well known that it adds next to nothing.
    """
    chosen = []
    for number, hierarchy in enumerate(panel.nests):
        enough = [each for each in hierarchy if panel.factors[each].levels >= FEWEST_CLUSTERS]
        chosen += enough[-1:] or list(hierarchy[: number == 0])
    partitions = [replace(panel.factors[each], parents=()) for each in chosen]
    for pair in combinations(chosen, 2):
        cells, codes = np.unique([groupings[each].codes for each in pair], axis=1, return_inverse=True)
        row_codes: Any = codes.astype(np.int32)[panel.rows]
        partitions.append(replace(partitions[0], tile_codes=None, row_codes=row_codes, levels=cells.shape[1]))
    return tuple(partitions), [1] * len(chosen) + [-1] * (len(partitions) - len(chosen))


def _run_moments(
    posterior: JointPosterior, panel: Panel, near_zero: Any, draws: Draw, partitions: tuple[Factor, ...]
) -> Moments:
    at: Any = posterior.mean_curves, posterior.mean_roots, posterior.spread, near_zero
    compiled = jitted(moments, jax.default_backend(), tiny=panel.counts.size < 100, wide=True)
    with jax.enable_x64(True):
        return jax.device_get(compiled(posterior.model, panel, Estimate(*at), draws, partitions))


def _untiled(values: Any, panel: Panel, rows: int) -> np.ndarray:
    """(..., depth, tiles) as (..., rows)."""
    flat, filled = np.reshape(values, (*values.shape[:-2], -1)), np.ravel(panel.weights) > 0
    result = np.zeros((*flat.shape[:-1], rows))
    result[..., np.ravel(panel.rows)[filled]] = flat[..., filled]
    return result
