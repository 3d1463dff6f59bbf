"""How the first stage's error reaches a quantity that depends on it, such as a quantile's curve.

Were a cluster to count a little more, a quantity's posterior mean would move by

    Cov(quantity, theta) h,

as in the infinitesimal jackknife. h is the cluster's score in the first stage's parameters theta, with its effects
integrated out. theta holds the location's coefficients gamma and the *other* parameters: the shape, and the roots of
the effects' covariances. That takes the cluster's log-likelihood to be linear in theta. `excess_zeros` adds what this
misses where it fails most.

The draws alone would give a noisy covariance. So the working model gives that of the quantity's linear part, exactly,
and the draws give only that of the *rest*. If D is the quantity's gradient in gamma, with the effects following, then

    Cov(gamma, quantity) = C D + Cov(gamma, rest),

where C is gamma's posterior covariance. `working` defines C, and the matrix K by which the effects follow gamma.
"""

from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxqr.analysis.inference.clusters import membership
from jaxqr.analysis.inference.columns import sparse_columns
from jaxqr.design import Units
from jaxqr.models.joint.inference.excess_zeros import ExcessZeros
from jaxqr.models.joint.inference.working import WorkingModel
from jaxqr.models.joint.parameters import shape_scores


class ErrorParts(NamedTuple):
    """What the errors of some quantities are made of."""

    pulls: np.ndarray
    """How far each unit's data move the quantities, (units, quantities)."""
    unowned: np.ndarray
    """The sources of error that belong to no unit, (sources, quantities): the priors, and any crossed factor."""


class Propagation:
    """The errors that come through the first stage, if these `units` are the independent clusters."""

    def __init__(self, working: WorkingModel, units: Units) -> None:
        self.working = working
        self.stage = working.predictive.stage
        self.units = units

    def errors(
        self,
        in_effects: np.ndarray,
        in_coefficients: np.ndarray | float = 0,
        draws: np.ndarray | None = None,
        positions: np.ndarray | None = None,
    ) -> ErrorParts:
        """The errors of some quantities. Their last `unowned` are those of gamma's prior and of the crossed factors.

        Args:
            in_effects: The quantities' gradient in the standardised effects u, (effects, quantities).
            in_coefficients: Their gradient in gamma, with the effects held still, (terms, quantities).
            draws: Their values in some draws, (draws, quantities). Without those, only their linear part counts.
            positions: Which draws those are. By default, all that have their effects.
        """
        working = self.working
        gradient = working.total_gradient(in_effects, in_coefficients)
        # Each `with_...` is the quantities' posterior covariance with some of theta.
        with_gamma = working.weighted_covariance.T @ gradient
        pulls = self._through_gamma(working.survey * working.scores, with_gamma)
        sources = []

        if draws is not None:
            if positions is None:
                positions = np.arange(self.stage.kept)
            rest = self._rest(draws, positions, gradient)
            rest_with_gamma = self._covariance_with_gamma(rest, positions)
            rest_with_others = working.other_parameters(positions).T @ rest
            # The draws scatter as the unweighted posterior does, so the rest takes the scores without `survey`.
            pulls += self._through_gamma(working.scores, rest_with_gamma) + self.other_scores @ rest_with_others
            if self._excess_zeros:
                pulls += self._excess_zeros.products(positions, rest)
            with_gamma = with_gamma + rest_with_gamma
            with_shape = rest_with_others[: len(self._shape_prior_scores)]
            sources.append(self._shape_prior_scores[:, None] * with_shape)

        # A prior counts as further data. A normal one's score has its precision as its variance.
        sources.append(np.sqrt(working.prior)[:, None] * with_gamma)

        # A factor that spans several units is like further coefficients, whose prior is the law of its levels.
        crossed = working.equations.outside(self.units)
        if len(crossed):
            # Cov(u, quantities) is their covariance given gamma, less K Cov(gamma, quantities).
            by_following_gamma = working.effect_survey[:, None] * (working.absorbed @ with_gamma)
            with_crossed = (working.solve(in_effects) - by_following_gamma)[crossed]
            crossed_scores = membership(self.units, working.scores) @ working.equations.z_transposed[crossed].T
            pulls += crossed_scores @ with_crossed
            sources.append(with_crossed)
        return ErrorParts(pulls, np.vstack(sources))

    @cached_property
    def other_scores(self) -> np.ndarray:
        """Each unit's h in the parameters other than gamma, (units, parameters)."""
        return self.working.other_scores(self.units)

    @cached_property
    def density_gradients(self) -> np.ndarray:
        """The log posterior's gradient in gamma at each draw, (replicates, draws, terms).

        By Stein's identity, the covariance of any function with this gradient is minus the function's mean slope in
        gamma. A wiggly coefficient's gradient is huge where its smooth's SD is small. So it is weighted by the
        coefficient's variance given that SD, which keeps the identity.
        """
        stage = self.stage
        if not stage.smooths:
            return stage.gradients
        variances = stage.smooths.variances(stage.design, 0)
        of_plain, of_wiggly = np.split(stage.gradients, [stage.design.plain], axis=-1)
        return np.dstack([of_plain, of_wiggly * variances / variances.mean(axis=(0, 1))])

    @cached_property
    def dense_columns(self) -> np.ndarray:
        """The positions in gamma of all columns but the dummies of large categories."""
        design = self.stage.design
        is_sparse = np.delete(sparse_columns(design.fixed), design.constant[0])
        return np.flatnonzero(~np.append(False, is_sparse))  # In gamma, the intercept comes first.

    def _through_gamma(self, row_scores: np.ndarray, with_gamma: np.ndarray) -> np.ndarray:
        """Each unit's score in gamma, which is X' times its rows' scores, times Cov(gamma, quantities)."""
        columns = self.working.columns
        return membership(self.units, row_scores) @ columns.values @ (columns.transform @ with_gamma)

    def _rest(self, draws: np.ndarray, positions: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The draws less their linear part, centred and over their number: a product with them is a covariance."""
        # The density's gradient is about -C^-1 (gamma - its mean), so adding this term takes the linear part off. By
        # Stein's identity, the covariance with gamma falls by exactly C times the gradient, which was counted already.
        rest = draws + self.stage.at(self.density_gradients, positions) @ (self.working.covariance @ gradient)
        return (rest - rest.mean(axis=0)) / len(rest)

    def _covariance_with_gamma(self, rest: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The draws are too few to show the dummies of a large category. Those follow the dense columns, as C says."""
        dense = self.dense_columns
        drawn = self.stage.at(self.stage.coefficients, positions).T @ rest
        with_dense = self.working.covariance[:, dense]
        return with_dense @ np.linalg.solve(with_dense[dense], drawn[dense])

    @cached_property
    def _excess_zeros(self) -> ExcessZeros | None:
        """Only counts have them. The approximation expands about the mode, so it is linear in every parameter."""
        if self.stage.design.is_measured or self.stage.approximation:
            return None
        return ExcessZeros(self.working, self.units)

    @cached_property
    def _shape_prior_scores(self) -> np.ndarray:
        """How hard its prior pulls on each shape parameter: by its mean score, or if it is wiggly, that score's SD."""
        stage = self.stage
        design = stage.design
        shaping = np.array(stage.model.shaping)
        is_plain = shaping < design.plain
        draws = stage.pooled(stage.shape)
        by_draw = shape_scores(draws._replace(linear=draws.linear[..., is_plain]))
        means = jax.tree.map(lambda each: each.mean(axis=0), by_draw)
        linear = means.linear
        if stage.smooths:
            wiggly = shaping[~is_plain] - design.plain
            sets = range(1, 1 + len(linear))  # The smooths' set 0 is the location's.
            precisions = [stage.smooths.precision(design, each)[wiggly] for each in sets]
            linear = np.hstack([linear, np.sqrt(precisions)])
        return np.concatenate([linear.ravel(), means.by_size.ravel(), means.bends])
