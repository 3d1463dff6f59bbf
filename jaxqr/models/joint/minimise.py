"""Minimise a convex function from its gradient alone, by BFGS with a line search.

The loss of a large count is too flat to compare in single precision, and may have kinks. Its slope along a line still
rises, which is all that the search needs; and BFGS copes with kinks (Lewis and Overton 2013).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxqr.linalg.gaussian import Matrix, Vector
from jaxqr.panel.axes import Scalar

FIRST_TRIAL = 0.8
"""The share of a quasi-Newton step that is tried first. It stops short, since a point past the minimum is not taken."""
FLATTENED = 0.9
"""Wolfe's condition: a point is taken once the slope along the line has fallen to this share of the first."""
KINK = 1e-3
"""A step that is too long is taken all the same, if it is within this share of one that is too short."""
MOST_GRADIENTS = 400


class _Search(NamedTuple):
    """A point, and the search along the line from it. A step's length is a share of the quasi-Newton step's."""

    point: Vector
    gradient: Vector
    inverse: Matrix
    """BFGS's estimate of the inverse curvature."""
    low: Scalar
    """The longest step that is known to be too short."""
    high: Scalar
    """The shortest step that is known to be too long."""
    trial: Scalar
    """The step to try next."""
    tried: Int[Array, ""]
    """How many steps have been tried, on all lines."""


def minimise(
    gradient_at: Callable[[Vector], Vector], start: Vector, inverse: Matrix, tolerance: Scalar
) -> tuple[Vector, Bool[Array, ""]]:
    """A point whose gradient g has g' inverse g under `tolerance`, and whether the search gave up before it found one.

    `inverse` is a first guess at the inverse curvature.
    """
    zero = jnp.zeros((), start.dtype)

    def new_line(point: Vector, gradient: Vector, inverse: Matrix, tried: Int[Array, ""]) -> _Search:
        return _Search(point, gradient, inverse, low=zero, high=zero + jnp.inf, trial=zero + FIRST_TRIAL, tried=tried)

    def advance(search: _Search) -> _Search:
        direction = -search.inverse @ search.gradient
        step = search.trial * direction
        point = search.point + step
        gradient = gradient_at(point)
        first_slope = search.gradient @ direction
        slope = gradient @ direction
        is_long = ~(slope <= 0)  # A slope that is not a number counts too.
        is_short = slope < FLATTENED * first_slope
        # At a kink the slope jumps from too steep to too flat. Then step just across it.
        is_at_kink = search.trial - search.low < KINK * search.trial
        is_taken = ~is_short & (~is_long | is_at_kink)

        # If the step is refused, double it until one is too long, and from then on bisect.
        low = jnp.where(is_short, search.trial, search.low)
        high = jnp.where(is_long, search.trial, search.high)
        trial = jnp.where(jnp.isinf(high), 2 * low, (low + high) / 2)
        tried = search.tried + 1
        narrowed = search._replace(low=low, high=high, trial=trial, tried=tried)

        moved = new_line(point, gradient, _bfgs_update(search.inverse, step, gradient - search.gradient), tried)
        return jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), moved, narrowed)

    def goes_on(search: _Search) -> Bool[Array, ""]:
        # Less is left to gain if only a part of the step is short enough.
        left_to_gain = search.gradient @ search.inverse @ search.gradient * jnp.minimum(search.high, 1)
        return (left_to_gain > tolerance) & (search.tried < MOST_GRADIENTS)

    last = lax.while_loop(goes_on, advance, new_line(start, gradient_at(start), inverse, jnp.int32(0)))
    return last.point, last.tried == MOST_GRADIENTS


def _bfgs_update(inverse: Matrix, step: Vector, change: Vector) -> Matrix:
    """The inverse curvature, once a `step` has made this `change` in the gradient."""
    image = inverse @ change
    rise = step @ change
    update = jnp.outer(step, (1 + change @ image / rise) * step - image) - jnp.outer(image, step)
    return inverse + update / rise
