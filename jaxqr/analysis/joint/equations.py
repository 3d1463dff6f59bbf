"""The joint model's estimating equations at a fit: each unit's part psi of them, and their derivative J.

They are those of `jaxqr.joint.equations` with the effects integrated out, and each covariance's score equation.
`jaxqr.analysis.joint.jacobian` names the *core* parameters.
"""

import numpy as np
import scipy
from jaxtyping import Float
from scipy import sparse

from jaxqr.analysis.diagnostics.mundlak import Scores
from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.inference.columns import Columns, Matrix
from jaxqr.analysis.inference.mixed import MixedEquations
from jaxqr.analysis.joint.covariances import covariances_of
from jaxqr.analysis.joint.jacobian import Moves, Sums, differentiate
from jaxqr.analysis.joint.moments import FittedMoments
from jaxqr.design import Grouping, Units
from jaxqr.joint.grid import MIDDLE, SHARES, SIZE, TOTAL_VARIANCE
from jaxqr.joint.steps.curves import GAIN
from jaxqr.panel import lies_within
from jaxqr.posterior.joint_record import JointPosterior

LARGEST_INFLATION = 2.5

ByCore = Float[np.ndarray, "sets core"]
ByCurve = Float[np.ndarray, "sets terms+1"]


class JointEquations:
    """Works in the standardised basis. A `place` is a level's position among the fit's curves."""

    def __init__(self, posterior: JointPosterior, most_draws: int | None = None) -> None:
        self.posterior, self.width = posterior, len(posterior.design.terms) + 1
        self.covariances = covariances_of(posterior)
        self.entries = [each.entries for each in self.covariances]
        self.moments = FittedMoments(posterior, [each.near_zero for each in self.covariances], most_draws)
        self.absorbed_by = self.moments.absorbed_by
        self.scores = self.moments.scores * inflation(posterior)[:, None]

        moves = Moves.of(len(posterior.levels), self.width, sum(each.size for each in self.covariances))
        self.slopes, direct, self.curvature = differentiate(self.moments, self.covariances, moves)
        self.widening = self._widening()
        # The equation "mean loading = 1" may have any scale. This one keeps J well conditioned.
        mean_loading = -moves.mean_curve[:, -1] * self.curvature[MIDDLE, 0, 0]
        self.jacobian: Float[np.ndarray, "core core"] = self.core_equations(self.slopes, mean_loading).T
        self.direct: Float[np.ndarray, "core core"] = self.core_equations(direct, mean_loading).T

    def level_sums(self, units: Units, place: int) -> ByCurve:
        """Each unit's part of one level's g(p)."""
        on_fixed = membership(units, self.scores[0, place]) @ self.moments.fixed
        on_shift = np.bincount(units.codes, self.scores[1, place], len(units.levels))
        return np.column_stack([on_fixed, on_shift]) / self.posterior.spread

    def sums(self, units: Units) -> Sums:
        """Each unit's part of every sum. A factor whose levels span several units adds none to the location's."""
        posterior, moments, count = self.posterior, self.moments, len(units.levels)
        owners = [each.owner for each in self.covariances]

        def by_unit(owner: Grouping, by_level: Float[np.ndarray, "quantities levels"]) -> np.ndarray:
            """A level's rows share its terms, by weight."""
            codes, weights = owner.codes, posterior.design.weights
            shares = weights / np.maximum(np.bincount(codes, weights), 1e-300)[codes]
            return membership(units, shares) @ by_level.T[codes]

        location = membership(units, self._composite) @ moments.net
        for owner, regressors, effects in zip(owners, moments.regressors, posterior.effect_means, strict=False):
            if lies_within(owner.codes, units.codes):
                location += by_unit(owner, np.sum(regressors * effects, axis=1))
        return Sums(
            levels=np.stack([self.level_sums(units, place) for place in range(SIZE)], axis=1),
            location=location,
            spreads=by_unit(owners[-1], posterior.effect_means[-1])[:, 0] if owners else np.zeros(count),
            roots=np.hstack([np.empty((count, 0)), *map(by_unit, owners, moments.root_scores)]),
        )

    def factored_sums(self, units: Units) -> tuple[Matrix, Sums]:
        """Without random effects, `sums` as a product: the units' scores by level and column, and what each adds."""
        posterior, terms = self.posterior, self.width - 1
        columns = Columns(posterior.design.fixed, posterior.basis.fixed)
        by_level = [membership(units, each) @ columns.values for each in self.scores[0, :SIZE]]
        scores = sparse.hstack(by_level, format="csr") if sparse.issparse(columns.values) else np.hstack(by_level)
        curve = np.column_stack([columns.transform, np.zeros(terms)]) / posterior.spread
        levels = np.kron(np.eye(SIZE), curve).reshape(SIZE * terms, SIZE, self.width)
        location = levels.sum(axis=1)[:, :-1] / (3 * TOTAL_VARIANCE)
        return scores, Sums(levels, location, np.zeros(len(levels)), np.empty((len(levels), 0)))

    def location_scores(self) -> Scores:
        """The location's equation as the sum of x times a score for each row, so that any column can stand for x."""
        posterior = self.posterior
        roots = posterior.mean_roots[:-1]
        in_user_units = [transform @ root for transform, root in zip(posterior.basis.random, roots, strict=True)]
        mixed = MixedEquations(posterior.design.groupings, in_user_units)
        effects = [np.linalg.solve(*pair).ravel() for pair in zip(roots, posterior.effect_means, strict=False)]
        information = posterior.design.weights / (3 * posterior.spread**2)
        excess = mixed.solve(information, (mixed.effects @ self._composite - np.concatenate(effects))[:, None])
        return Scores(mixed, information, self._composite - information * (excess[:, 0] @ mixed.effects))

    @property
    def _composite(self) -> Float[np.ndarray, " rows"]:
        return self.scores[0, :SIZE].sum(axis=0) / (3 * TOTAL_VARIANCE * self.posterior.spread)

    def shape_equations(self, sums: Sums, own: ByCurve, place: int) -> ByCurve:
        """g(p) - share(p) sum_grid g + widening(p) sum(b), given the level's `own` g(p)."""
        level = self.posterior.levels[place]
        share = level * (1 - level) / TOTAL_VARIANCE
        return own - share * sums.levels[:, :SIZE].sum(axis=1) + np.outer(sums.spreads, self.widening[place])

    def core_equations(self, sums: Sums, mean_loading: np.ndarray | float = 0.0) -> ByCore:
        """One for each core parameter.

        The shape's equations sum to zero over the grid, so they are one curve's worth short. Those of the location and
        the mean loading fill the gap: each level gets its share of them.
        """
        sets = len(sums.location)
        shape = np.stack([self.shape_equations(sums, sums.levels[:, place], place) for place in range(SIZE)], axis=1)
        common = np.column_stack([sums.location, mean_loading + np.zeros(sets)])
        return np.hstack([(shape + SHARES[:, None] * common[:, None]).reshape(sets, -1), sums.roots])

    def solve_level(self, equations: ByCurve, core: ByCore, place: int) -> ByCurve:
        """The move of one level's curve, given its shape equations and the move of the core. Off the grid, it is

        curvature^-1 (equations + their slope in the core times its move).
        """
        if place < SIZE:
            return core[:, place * self.width : (place + 1) * self.width]
        through_core = self.shape_equations(self.slopes, self.slopes.levels[:, place], place)
        return np.linalg.solve(self.curvature[place], (equations + core @ through_core).T).T

    def _widening(self) -> Float[np.ndarray, "quantiles terms+1"]:
        """What each unit of b adds to each level's equation.

        With e(p) a shape equation and H(p) the curvature of its Newton step, the chain comes to rest where
        GAIN H(p)^-1 e(p) + mean(b) fan(p) is the same at every level. As the e(p) sum to zero over the grid,

            e(p) + mean(b) H(p) (fan(p) - common) / GAIN = 0,        common = (sum_grid H)^-1 sum_grid H fan.
        """
        curves, fixed = self.posterior.mean_curves, self.moments.fixed
        fan = curves - SHARES @ curves[:SIZE]
        if not self.covariances:
            return 0 * fan
        # The chain adds imagined rows to its curvature; see `jaxqr.joint.steps.tuning`.
        tuned = (
            self.curvature
            + scipy.linalg.block_diag(fixed.T * self.moments.leverage @ fixed, 0) / self.posterior.spread**2
        )
        common = np.linalg.solve(tuned[:SIZE].sum(axis=0), np.einsum("lij,lj->i", tuned[:SIZE], fan[:SIZE]))
        subjects = len(self.covariances[-1].owner.levels)
        return np.einsum("lij,lj->li", tuned, fan - common) / (GAIN * subjects)


def inflation(posterior: JointPosterior) -> Float[np.ndarray, " quantiles"]:
    """A small-sample factor on each level's scores.

    A fitted quantile passes through about one row for each parameter, and those rows' scores show no error. That
    matters as their share of the rows beyond the level. At the median, the sandwich's N / (N - k) allows for it.
    """
    used = posterior.mean_curves.shape[1] / posterior.design.weights.sum()
    return np.minimum(1 + used * (1 / np.minimum(posterior.levels, 1 - posterior.levels) - 2), LARGEST_INFLATION)
