"""The covariance of a joint fit's curves. docs/method/intervals.md derives it.

    influence of a cluster = A^-1 g + Cov(curve, theta) h

g is the cluster's score at the quantile, and h its score in the first stage's parameters theta. A covariance is held
as a matrix F of *sources* of error, one a row, such that F'F is the covariance. All quantiles share the sources.
"""

from functools import cached_property

import jax
import numpy as np

from jaxqr.analysis.inference.clusters import Clusters, Wiggles, membership
from jaxqr.analysis.inference.columns import scaled_rows, sparse_columns
from jaxqr.design import Units
from jaxqr.models.joint.curves import LOADING_SD
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.working import WorkingModel
from jaxqr.models.joint.parameters import shape_scores

Errors = tuple[np.ndarray, np.ndarray]
"""What each unit adds, and the sources that belong to no unit. Both have a column for each quantity."""


class JointSandwich(Clusters):
    """The joint model's. Its curves are standardised, and end with the loading."""

    def __init__(self, posterior: JointPosterior, working: WorkingModel | None, units: Units) -> None:
        wiggliness = (
            posterior.smooths.degrees(posterior.design).mean(axis=(1, 2)).max(axis=0) if posterior.smooths else ()
        )
        super().__init__(posterior.design, posterior.basis.fixed, units, wiggliness)
        self.posterior = posterior
        self.working = working

    def errors(self, position: int) -> Errors:
        """Of one quantile's curve."""
        posterior = self.posterior
        columns = self.columns
        scores, with_shift = self.posterior.scores[position]
        inverse = posterior.solutions.inverse[position]
        priors = prior_sources(posterior, position)
        of_columns = columns.transform @ inverse[:-1]
        added = membership(self.units, scores) @ columns.values @ of_columns
        added += np.outer(np.bincount(self.units.codes, with_shift), inverse[-1])
        if self.working is None:
            return added, priors
        # Raising a row's effects lowers its score as raising its curve would, times the loading.
        plain, by_shift = posterior.solutions.densities[position]
        effects = self.working.equations.effects
        slopes = effects @ scaled_rows(columns.values, plain) @ of_columns + np.outer(effects @ by_shift, inverse[-1])
        gradient = -posterior.mean_curves[position, -1] * slopes
        direct = _leaning(posterior, position)
        steps = self._with_pooled_slopes(posterior.steps[position], direct - self.working.absorbed.T @ gradient)
        through, others = self.through_effects(gradient, steps, direct)
        return added + through, np.vstack([priors, others])

    def _with_pooled_slopes(self, steps: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """A curve's draws, with a steadier slope in the first stage's coefficients. `expected` is the working model's.

        The two slopes differ as the rows near the curve are denser than the model says. Direction by direction that is
        mostly chance, which the scores already show, and the sandwich would count it twice. So only the factor that
        all directions share is kept.
        """
        posterior = self.posterior
        plain = self._plain_columns
        # Imputed responses and a smooth's prior move with the coefficients too, and in some directions only.
        if self.design.is_censored or posterior.smooths:
            return steps
        coefficients, gradients = posterior.at((posterior.coefficients, self._gradients), np.arange(posterior.kept))
        coefficients = coefficients - coefficients.mean(axis=0)
        unexpected = steps - steps.mean(axis=0) - coefficients @ expected
        excess = -gradients[:, plain].T @ unexpected / len(steps)  # A mean slope, by Stein's identity.
        # Where no row lay near the curve, it would follow the coefficients wholly.
        widest = (np.eye(*expected.shape) - expected)[plain]
        factor = np.sum(excess[:, plain] * widest[:, plain].T) / np.sum(widest[:, plain] * widest[:, plain].T)
        return steps - coefficients[:, plain] @ (excess - factor * widest)

    def wiggles(self, position: int, columns: np.ndarray) -> Wiggles:
        posterior = self.posterior
        working = self.working
        scores = self.posterior.scores[position, 0]
        assert working is not None
        by_row = self.design.fixed @ self.basis[:, columns]
        absorbed = working.absorbed[:, columns]
        direct = working.information @ by_row**2
        effects = working.equations.effects
        marginal = direct - np.sum(effects @ (working.information[:, None] * by_row) * absorbed, axis=0)
        ratio = posterior.solutions.densities[position, 0] @ by_row**2 / direct
        outside = working.equations.outside(self.units)
        sums = membership(self.units, scores) @ (by_row - effects[outside].T @ absorbed[outside])
        means = posterior.mean_curves[position, columns] + self._shape_correction(
            position, columns, sums / (ratio * marginal)
        )
        return Wiggles(means, ratio * marginal, scores, sums, ratio * absorbed[outside])

    def _shape_correction(self, position: int, columns: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The drawn effects echo the fitted shape, so a smooth there moves the scores by less than it moves the curve.

        It moves them by their covariance with its own scores. `moves` are the units', over their slopes.
        """
        posterior = self.posterior
        found = np.zeros(len(columns))
        linear = posterior.shape.linear.mean(axis=(0, 1))
        shaping = np.array(posterior.model.shaping)
        for at, column in enumerate(columns):
            own = np.flatnonzero(np.tile(shaping == column, len(linear)))
            slopes = moves[:, at] @ self._other_scores[:, own] - posterior.solutions.response[position, own, column]
            found[at] = slopes @ linear.ravel()[own]
        return found

    def through_effects(
        self,
        gradient: np.ndarray,
        draws: np.ndarray | None = None,
        direct: np.ndarray | float = 0,
        positions: np.ndarray | None = None,
    ) -> Errors:
        """Of quantities that have this gradient in the effects, (effects, quantities), as the first stage moves those.

        The working model gives Cov(quantity, coefficients). Given the quantities' `draws`, the rest of the covariance
        is taken from them. By Stein's identity the gradients of the log-density carry just the working model's part, so
        little Monte Carlo error is left. `direct` is their gradient in the first stage's coefficients themselves.
        The draws are at `positions`, or by default at all that are kept.
        """
        working = self.working
        posterior = self.posterior
        assert working is not None
        by_coefficient = direct - working.absorbed.T @ gradient
        response = working.weighted_covariance.T @ by_coefficient
        added = working.sums(self.units, working.survey * working.scores, response)
        others = []
        if draws is not None:
            positions = np.arange(posterior.kept) if positions is None else positions
            rest = draws + posterior.at(self._gradients, positions) @ (working.covariance @ by_coefficient)
            rest = (rest - rest.mean(axis=0)) / len(rest)
            of_coefficients = self._on_plain_columns(posterior.at(posterior.coefficients, positions).T @ rest)
            of_others = working.other_parameters(positions).T @ rest
            added += working.sums(self.units, working.scores, of_coefficients) + self._other_scores @ of_others
            response = response + of_coefficients
            others.append(self._shape_pulls[:, None] * of_others[: len(self._shape_pulls)])
        # A factor that spans several units is like more coefficients, whose prior is the law of its levels.
        outside = working.equations.outside(self.units)
        spanning = gradient[:0]
        if len(outside):
            spanning = (working.solve(gradient) - working.effect_survey[:, None] * (working.absorbed @ response))[
                outside
            ]
            added += membership(self.units, working.scores) @ working.equations.effects[outside].T @ spanning
        return added, np.vstack([*others, np.sqrt(working.prior)[:, None] * response, spanning])

    def _on_plain_columns(self, covariances: np.ndarray) -> np.ndarray:
        """The draws are too few to show the dummies of a large category, so those follow the working model."""
        assert self.working is not None
        plain = self._plain_columns
        among = self.working.covariance[:, plain]
        return among @ np.linalg.solve(among[plain], covariances[plain])

    @cached_property
    def _plain_columns(self) -> np.ndarray:
        is_sparse = np.delete(sparse_columns(self.design.fixed), self.design.constant[0])
        return np.flatnonzero(~np.append(False, is_sparse))

    @cached_property
    def _gradients(self) -> np.ndarray:
        """A wiggly coefficient's is huge where its SD is small. Weighing by the SD keeps Stein's identity."""
        posterior = self.posterior
        gradients = self.posterior.gradients
        if not posterior.smooths:
            return gradients
        variances = posterior.smooths.variances(self.design, 0)
        plain = self.design.plain
        return np.dstack([gradients[..., :plain], gradients[..., plain:] * variances / variances.mean(axis=(0, 1))])

    @cached_property
    def _other_scores(self) -> np.ndarray:
        assert self.working is not None
        return self.working.other_scores(self.units)

    @cached_property
    def _shape_pulls(self) -> np.ndarray:
        """How hard the prior pulls on each shape parameter: its mean score; for a wiggly one, that score's SD."""
        posterior = self.posterior
        design = self.design
        shaping = np.array(self.posterior.model.shaping)
        pooled = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), posterior.shape)
        is_plain = shaping < design.plain
        scores = shape_scores(pooled._replace(linear=pooled.linear[..., is_plain]))
        linear, *others = (each.mean(axis=0) for each in scores)
        if posterior.smooths:
            own = [
                posterior.smooths.precision(design, 1 + at)[shaping[~is_plain] - design.plain]
                for at in range(len(linear))
            ]
            linear = np.hstack([linear, np.sqrt(own)])
        return np.concatenate([each.ravel() for each in (linear, *others)])


def prior_sources(posterior: JointPosterior, position: int) -> np.ndarray:
    """The second stage's prior pulls a curve by as much as it is uncertain, and no score shows that."""
    solutions = posterior.solutions
    precision = (
        np.append(posterior.prior_precision, LOADING_SD**-2)
        if solutions.precision is None
        else solutions.precision[position]
    )
    return (solutions.damping[position] * np.sqrt(precision))[:, None] * solutions.inverse[position]


def _leaning(posterior: JointPosterior, position: int) -> np.ndarray | float:
    """The curve's gradient in the first stage's coefficients, by way of the leaning columns' prior."""
    solutions = posterior.solutions
    terms = len(posterior.design.terms)
    if solutions.precision is None or solutions.leaning is None:
        return 0
    pulls = solutions.damping[position] * solutions.precision[position, :terms] * posterior.leaning.any(axis=0)
    return pulls[:, None] * solutions.inverse[position, :terms] + solutions.leaning[position, :terms]
