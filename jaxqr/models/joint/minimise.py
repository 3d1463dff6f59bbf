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
"""Of the step. Just short of the line's minimum, since a point beyond it is never taken."""
FLATTENED = 0.9
"""Wolfe's share of the first slope, under which a point is taken."""
MOST_GRADIENTS = 400


class _Search(NamedTuple):
    point: Vector
    gradient: Vector
    inverse: Matrix
    low: Scalar
    """The longest step that is known to be too short."""
    high: Scalar
    trial: Scalar
    tried: Int[Array, ""]


def minimise(
    gradient_at: Callable[[Vector], Vector], start: Vector, inverse: Matrix, tolerance: Scalar
) -> tuple[Vector, Bool[Array, ""]]:
    """The point where g' inverse g is under `tolerance`, and whether the search gave up before it.

    `inverse` is a guess at the inverse curvature.
    """
    zero = jnp.zeros((), start.dtype)

    def new_line(point: Vector, gradient: Vector, inverse: Matrix, tried: Int[Array, ""]) -> _Search:
        return _Search(point, gradient, inverse, zero, zero + jnp.inf, zero + FIRST_TRIAL, tried)

    def advance(search: _Search) -> _Search:
        direction = -search.inverse @ search.gradient
        step = search.trial * direction
        gradient = gradient_at(search.point + step)
        first = search.gradient @ direction
        slope = gradient @ direction
        change = gradient - search.gradient
        is_long = ~(slope <= 0)
        is_short = slope < FLATTENED * first
        # At a kink the slope jumps from too steep to too flat. Then step just across it.
        is_taken = ~is_short & (~is_long | (search.trial - search.low < 1e-3 * search.trial))
        low = jnp.where(is_short, search.trial, search.low)
        high = jnp.where(is_long, search.trial, search.high)
        trial = jnp.where(jnp.isinf(high), 2 * low, (low + high) / 2)
        narrowed = search._replace(low=low, high=high, trial=trial, tried=search.tried + 1)

        image = search.inverse @ change
        rise = step @ change
        update = jnp.outer(step, (1 + change @ image / rise) * step - image) - jnp.outer(image, step)
        moved = new_line(search.point + step, gradient, search.inverse + update / rise, search.tried + 1)
        return jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), moved, narrowed)

    def goes_on(search: _Search) -> Array:
        is_open = search.gradient @ search.inverse @ search.gradient * jnp.minimum(search.high, 1) > tolerance
        return is_open & (search.tried < MOST_GRADIENTS)

    last = lax.while_loop(goes_on, advance, new_line(start, gradient_at(start), inverse, jnp.int32(0)))
    return last.point, last.tried == MOST_GRADIENTS
