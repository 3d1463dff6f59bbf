"""The log posterior's Gauss-Newton curvature at one state, which `tuning` averages over the warm-up.

The likelihood depends on the parameters only through each row's `Ends`, and the effects' prior only through the
standardised effects. So the curvature in two parameters is a sum of products of the changes that they make in those.
The changes are found by differences, which compile far sooner than derivatives.

Shifting every row's location and log scale gives the guides. Moving each parameter in turn gives the information.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqr.linalg.fusion import in_one_loop
from jaxqr.linalg.xla import compute_once
from jaxqr.models.joint.coordinates import Matrix, Vector, by_parameter, unconstrain
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.distribution import LOG_SCALE, Curvature, ends
from jaxqr.models.joint.guide import Guide, make_guides, place
from jaxqr.models.joint.parameters import JointParameters, shape_precision
from jaxqr.models.joint.wiggles import Leading, standardised, widths
from jaxqr.panel.axes import Scalar
from jaxqr.panel.gaussian_rows import GaussianRows

SHIFTS = 2
"""The first two moves shift every row's location and log scale. Each of the others moves one parameter."""
SHIFT_SIZE = 0.01
"""The size of those shifts: in typical scales for the location, and as it stands for the log scale."""
MOVE_SIZE = 0.3
"""The size of a parameter's move, in its posterior SDs given the other parameters."""
RIDGE = 1e-5
"""Single precision cannot show that the information is positive in a direction that has less than this share."""
NARROWEST = 1e-3
"""A coefficient of a smaller width moves the rows by less than single precision shows."""


class Ingredients(NamedTuple):
    """What the log posterior depends on, or a change in that."""

    rows: Array
    """Each row's `Ends`, stacked."""
    effects: list[Array]
    """Each entry's standardised effects, whose prior is standard normal."""
    wiggly: Array | None
    """The smooths' coefficients over their SDs, whose prior is standard normal too."""


class Information(NamedTuple):
    """The two fields of `Tuning` that come from moving each parameter."""

    parameters: Matrix
    wiggles: Leading | None


class Probe:
    """Small moves away from one state, with the deviates held still."""

    def __init__(self, state: JointParameters, target: Target, guides: tuple[Guide, ...], known: Information) -> None:
        """`guides` and `known` are what warm-up has learned so far. They set the coordinates, and the moves' sizes."""
        self.state = state
        self.target = target
        self.guides = guides
        self.known = known
        self.placed = place(target, guides, state)
        self.origin, self.constrain = unconstrain(state, target, guides, known.wiggles)

        typical_scale = jnp.exp(state.shape.linear[LOG_SCALE, 0])
        self.shift_sizes = SHIFT_SIZE * jnp.array([typical_scale, 1], target.panel.dtype)
        self.sizes = jnp.concatenate([self.shift_sizes, MOVE_SIZE * lax.rsqrt(jnp.diag(known.parameters))])

        # No move has the number -1, so one loop gives the state as it is and after each shift.
        first = lax.map(self._after_move, jnp.arange(-1, SHIFTS))
        self.unmoved = compute_once(jax.tree.map(lambda each: each[0], first))
        self.curvature = in_one_loop(Curvature.at, *self.unmoved.rows)
        self.changes_by_shift = first.rows[1:] - self.unmoved.rows

    def measure_guides(self) -> tuple[Guide, ...]:
        """The guides of the quadratics that match each row's log-likelihood, in its location and in its log scale."""
        by_location, by_log_scale = self.changes_by_shift
        location_size, log_scale_size = self.shift_sizes
        predictors = self.placed.predictors
        # `make_guides` takes each gradient where its predictor is zero.
        location = self._quadratic(by_location, location_size).after(-predictors.location)
        log_scale = self._quadratic(by_log_scale, log_scale_size).after(-predictors.log_scale)
        return make_guides(self.target.panel, self.state, location, log_scale)

    def measure_information(self, moving: Vector) -> Information:
        """The information about the free vector, with the prior's. Padding, where `moving` is zero, gets a one."""
        panel = self.target.panel
        root_weights = compute_once(jnp.sqrt(panel.weights).astype(self.unmoved.rows.dtype))

        def whitened_change(number: Int[Array, ""]) -> Ingredients:
            change = jax.tree.map(jnp.subtract, self._after_move(number), self.unmoved)
            return change._replace(rows=jnp.stack(self.curvature.whiten(*change.rows)) * root_weights)

        changes = lax.map(whitened_change, jnp.arange(SHIFTS, len(self.sizes)))
        products = jax.tree.map(_gram, changes)
        without_wiggly = sum(products.effects, products.rows)
        total = without_wiggly if products.wiggly is None else without_wiggly + products.wiggly
        sizes = self.sizes[SHIFTS:]
        measured = total.astype(panel.dtype) / jnp.outer(sizes, sizes)

        prior = jnp.where(moving, self._prior_precision(), 1).astype(panel.dtype)
        measured += diagonal(prior) + RIDGE * diagonal(measured)
        return Information(measured, self._about_wiggles(without_wiggly))

    def _after_move(self, number: Int[Array, ""]) -> Ingredients:
        target = self.target
        change = self.sizes * (jnp.arange(len(self.sizes)) == number)
        moved, _ = self.constrain(self.origin + change[SHIFTS:])
        placed = place(target, self.guides, moved, self.placed.deviates)
        predictors = placed.predictors
        shifted = predictors._replace(
            location=predictors.location + change[0],
            log_scale=predictors.log_scale + change[1].astype(predictors.log_scale.dtype),
        )
        rows = jnp.stack(in_one_loop(ends, target.law(shifted, moved.shape), target.interval))
        effects = [law.standardised(each) for law, each in zip(placed.conditionals, placed.deviates, strict=True)]
        wiggly = None if target.members is None else standardised(moved, target.members)
        return jax.tree.map(lambda each: each.astype(rows.dtype), Ingredients(rows, effects, wiggly))

    def _quadratic(self, change: Float[Array, "2 depth tiles"], size: Scalar) -> GaussianRows:
        """Each row's curvature and gradient in a predictor, whose shift by `size` made this change in the ends."""
        weights = self.target.panel.weights
        whitened = self.curvature.whiten(*change)
        precision = weights * sum(each**2 for each in whitened) / size**2
        gradient = weights * sum(map(jnp.multiply, self.curvature.slopes, change)) / size
        return GaussianRows(precision, gradient)

    def _prior_precision(self) -> Vector:
        """The prior's part of the information. A covariance's coordinates have a scale of one."""
        model = self.target.model
        panel = self.target.panel
        of_shape = shape_precision(*model.plain_shape(self.state.shape, panel))
        of_coefficients = model.coefficient_precision(panel.penalised)
        precision = by_parameter(of_coefficients, of_shape, len(self.origin), covariances=1)
        if self.target.members is None:
            return precision
        # The wiggly coefficients' prior is among the `Ingredients`, and so was measured.
        is_wiggly = jnp.any(self.target.members, axis=0)
        return precision.at[: len(is_wiggly)].multiply(~is_wiggly)

    def _about_wiggles(self, products: Matrix) -> Leading | None:
        """The information about each wiggly coefficient itself, from `products` that leave out its prior."""
        members = self.target.members
        sds = self.state.smooth_sds
        if members is None or sds is None or self.known.wiggles is None:
            return None
        is_wiggly = jnp.any(members, axis=0)
        count = len(is_wiggly)
        # The free vector holds such a coefficient in its width.
        moves = self.sizes[SHIFTS : SHIFTS + count] * jnp.maximum(widths(sds, self.known.wiggles, members), NARROWEST)
        return is_wiggly * jnp.diag(products)[:count] / moves**2


def diagonal(values: Vector | Matrix) -> Matrix:
    """The diagonal matrix that holds a vector, or a matrix's own diagonal."""
    return jnp.where(jnp.eye(len(values), dtype=bool), values, 0)


def _gram(stack: Float[Array, "parameters ..."]) -> Matrix:
    """The sum of products of each pair of slices along the first axis."""
    if jax.device_count() == 1:  # Flat slices need no copy, but those that lie on several devices must keep their axes.
        stack = stack.reshape(len(stack), -1)
    summed = tuple(range(1, stack.ndim))
    return jnp.tensordot(stack, stack, (summed, summed))
