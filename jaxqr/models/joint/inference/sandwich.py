"""Each cluster's pull on a joint fit's curves. See "The joint model" in docs/method/intervals.md.

A quantile's *curve* psi is its standardised coefficients and then its loading. A cluster's data move that by

    pull = A^-1 g + Cov(psi, theta) h.

The first term is the usual one of a quantile regression on the columns (x, a), where a is a row's random part. g is the
cluster's score in that second stage. A is the curvature of its expected loss, and A^-1 is the *bread*. The second term
is there because a and the location are not data, but come from the first stage. theta is that stage's parameters, and h
is the cluster's score in them. `propagation` works that term out.

The code calls a cluster a *unit*. Its A includes the curvature of the prior, so the bread is `Solution.inverse`.

The covariance is the sum of the pulls' outer products, plus what the priors and any crossed factor add. It is held as
a matrix F of *sources* of error, one a row, such that F'F is the covariance. All quantiles share the sources, which
gives the covariance between them. `intervals` corrects the pulls for leverage, and puts F together.
"""

import numpy as np

from jaxqr.analysis.inference.clusters import Clusters, Wiggles, membership
from jaxqr.analysis.inference.columns import scaled_rows
from jaxqr.design import Units
from jaxqr.models.joint.curves import LOADING_SD
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.propagation import ErrorParts, Propagation
from jaxqr.models.joint.inference.working import WorkingModel


class JointSandwich(Clusters):
    """The pulls of these `units`. A `p_index` is that of a quantile level among the fit's."""

    def __init__(self, posterior: JointPosterior, working: WorkingModel | None, units: Units) -> None:
        """There is a `working` model only if the second stage depends on the first: see `FirstStage.has_latents`."""
        super().__init__(posterior.design, posterior.basis.fixed, units, _wiggliness(posterior))
        self.posterior = posterior
        self.working = working
        self.propagation = None if working is None else Propagation(working, units)

    def errors(self, p_index: int) -> ErrorParts:
        """The pulls on one quantile's curve, and its other sources of error."""
        direct_pulls = self._direct_pulls(p_index)
        priors = prior_sources(self.posterior, p_index)
        if self.propagation is None:
            return ErrorParts(direct_pulls, priors)
        in_effects = self._gradient_in_effects(p_index)
        in_coefficients = _gradient_in_coefficients(self.posterior, p_index)
        expected_slopes = self.propagation.working.total_gradient(in_effects, in_coefficients)
        draws = self._with_pooled_slopes(self.posterior.newton_curves[p_index], expected_slopes)
        indirect = self.propagation.errors(in_effects, in_coefficients, draws)
        return ErrorParts(direct_pulls + indirect.pulls, np.vstack([priors, indirect.unowned]))

    def _direct_pulls(self, p_index: int) -> np.ndarray:
        """A^-1 g for each unit, where g sums its rows' scores times their (x, a)."""
        scores, scores_times_a = self.posterior.scores[p_index]
        bread = self.posterior.solutions.inverse[p_index]
        bread_for_x = self.columns.transform @ bread[:-1]
        pulls = membership(self.units, scores) @ self.columns.values @ bread_for_x
        pulls += np.outer(np.bincount(self.units.codes, scores_times_a), bread[-1])
        return pulls

    def _gradient_in_effects(self, p_index: int) -> np.ndarray:
        """The curve's gradient in the standardised effects u, (effects, terms + 1).

        The rows' random parts are a = Z u. So at a typical spread, raising u raises their quantiles by the loading
        times Z. Each row's score falls by its density f times that rise, and a Newton step follows. The gradient is
        therefore -loading Z' diag(f) (x, a) A^-1.
        """
        assert self.working is not None
        z_transposed = self.working.equations.z_transposed
        densities, densities_times_a = self.posterior.solutions.densities[p_index]
        bread = self.posterior.solutions.inverse[p_index]
        bread_for_x = self.columns.transform @ bread[:-1]
        through_x = z_transposed @ scaled_rows(self.columns.values, densities) @ bread_for_x
        through_a = np.outer(z_transposed @ densities_times_a, bread[-1])
        loading = self.posterior.loadings[p_index]
        return -loading * (through_x + through_a)

    def _with_pooled_slopes(self, draws: np.ndarray, expected_slopes: np.ndarray) -> np.ndarray:
        """A curve's draws, with steadier slopes in the first stage's coefficients gamma.

        The draws' slopes exceed the working model's `expected_slopes` if fewer rows lie near the curve than the model
        says. In any one direction of gamma that excess is mostly chance, which g shows already, and the sandwich would
        count it twice. So the excess is replaced by one multiple of the greatest that there can be.
        """
        posterior = self.posterior
        assert self.propagation is not None
        # Imputed responses and a smooth's prior move with gamma too, and in some directions only.
        if self.design.is_censored or posterior.smooths:
            return draws
        dense = self.propagation.dense_columns
        kept = np.arange(posterior.kept)
        gamma = posterior.at(posterior.coefficients, kept)
        gamma = gamma - gamma.mean(axis=0)
        density_gradients = posterior.at(self.propagation.density_gradients, kept)
        unexpected = draws - draws.mean(axis=0) - gamma @ expected_slopes
        excess = -density_gradients[:, dense].T @ unexpected / len(draws)  # The mean slopes, by Stein's identity.

        # If no row lay near the curve, it would follow gamma one for one. That is the greatest excess there can be.
        greatest = (np.eye(*expected_slopes.shape) - expected_slopes)[dense]
        # The multiple is tr(excess greatest) / tr(greatest^2), a regression that is the same in any basis of gamma.
        # A trace needs a square matrix, so only the curve's dense coefficients take part.
        square = greatest[:, dense]
        multiple = np.sum(excess[:, dense] * square.T) / np.sum(square * square.T)
        by_chance = excess - multiple * greatest
        return draws - gamma[:, dense] @ by_chance

    def wiggles(self, p_index: int, columns: np.ndarray) -> Wiggles:
        """What the tests of a smooth need of these wiggly columns. The intervals do not use it."""
        posterior = self.posterior
        working = self.working
        assert working is not None
        z_transposed = working.equations.z_transposed
        scores, _ = posterior.scores[p_index]
        densities, _ = posterior.solutions.densities[p_index]
        x = self.design.fixed @ self.basis[:, columns]
        absorbed = working.absorbed[:, columns]

        # The effects are taken to absorb the same share of a column's curvature in both stages.
        information = working.information @ x**2
        net_information = information - np.sum(z_transposed @ (working.information[:, None] * x) * absorbed, axis=0)
        second_over_first = densities @ x**2 / information
        slopes = second_over_first * net_information

        crossed = working.equations.outside(self.units)
        sums = membership(self.units, scores) @ (x - z_transposed[crossed].T @ absorbed[crossed])
        means = posterior.mean_curves[p_index, columns] + self._shape_correction(p_index, columns, sums / slopes)
        return Wiggles(means, slopes, scores, sums, others=second_over_first * absorbed[crossed])

    def _shape_correction(self, p_index: int, columns: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """What to add to some wiggly coefficients, for the same columns' part in the shape.

        The drawn effects echo the fitted shape, so a smooth in the shape moves the second stage's scores by less than
        it moves the curve. It moves them by their covariance with its own scores. `pulls` are the units' pulls on
        these coefficients, (units, columns).
        """
        posterior = self.posterior
        assert self.propagation is not None
        linear = posterior.shape.linear.mean(axis=(0, 1))
        shaping = np.array(posterior.model.shaping)
        shape_slopes = posterior.solutions.shape_slopes[p_index]
        corrections = np.zeros(len(columns))
        for at, column in enumerate(columns):
            in_shape = np.flatnonzero(np.tile(shaping == column, len(linear)))
            slopes_of_scores = pulls[:, at] @ self.propagation.other_scores[:, in_shape]
            corrections[at] = (slopes_of_scores - shape_slopes[in_shape, column]) @ linear.ravel()[in_shape]
        return corrections


def prior_sources(posterior: JointPosterior, p_index: int) -> np.ndarray:
    """The sources of error due to the second stage's prior, which pulls a curve by as much as it is uncertain.

    No row's score shows that. Beside the loss, the prior's score has the SD damping times the root of its precision.
    """
    solutions = posterior.solutions
    if solutions.precision is None:
        precision = np.append(posterior.prior_precision, LOADING_SD**-2)
    else:
        precision = solutions.precision[p_index]
    score_sds = solutions.damping[p_index] * np.sqrt(precision)
    return score_sds[:, None] * solutions.inverse[p_index]


def _gradient_in_coefficients(posterior: JointPosterior, p_index: int) -> np.ndarray | float:
    """The curve's gradient in gamma, with the effects held still.

    What gamma adds to a free coefficient, its departure takes off again. So only the prior of the leaning columns
    passes a change on: its centre moves with gamma itself, and with the departure that the first stage implies.
    """
    solutions = posterior.solutions
    if solutions.precision is None or solutions.centre_slopes is None:
        return 0
    terms = len(posterior.design.terms)
    is_leaning = posterior.leaning_sets.any(axis=0)
    prior_curvature = solutions.damping[p_index] * solutions.precision[p_index, :terms] * is_leaning
    return prior_curvature[:, None] * solutions.inverse[p_index, :terms] + solutions.centre_slopes[p_index, :terms]


def _wiggliness(posterior: JointPosterior) -> np.ndarray:
    """Each smooth's effective number of wiggly columns, in the location or the part of the shape where it has most."""
    if not posterior.smooths:
        return np.zeros(0)
    return posterior.smooths.degrees(posterior.design).mean(axis=(1, 2)).max(axis=0)
