"""What warm-up sets: the guides, the parameters' information, the length of a leapfrog step, and the restraint.

The guides and the information are running means of what a `Probe` measures, once in each *window* of sweeps.

Far from the posterior, a tilt can stand in for a wrong scale and a bend undo it, and the chain stays in that poor mode.
So the first sweeps *restrain* the law to a plain one, by a further normal prior that then fades away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxqr.linalg.gaussian import inverse_root
from jaxqr.linalg.xla import Tree
from jaxqr.models.joint.coordinates import Matrix, by_parameter, is_moving
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.distribution import LOG_SCALE, ZERO, Shape
from jaxqr.models.joint.guide import Guide
from jaxqr.models.joint.parameters import JointParameters
from jaxqr.models.joint.steps.information import Information, Probe, diagonal
from jaxqr.models.joint.wiggles import Leading
from jaxqr.panel.axes import Scalar

ACCEPTANCE = 0.8
"""The share of paths that should be accepted, as in Stan."""
MEMORY = 4
"""A window weighs in the means as its number to this power less one, so that the start is soon forgotten."""
PARAMETERS_A_WINDOW = 60
"""For every so many parameters, one more window passes between two measurements of the information."""
RESTRAINED_SWEEPS = 20
"""For so many sweeps the restraint weighs as much as the rows."""
HALF_LIFE = 5
"""After that, the restraint halves in so many sweeps."""


class Tuning(NamedTuple):
    """What the steps have learned of the posterior in the warm-up's windows."""

    guides: tuple[Guide, ...]
    information: Matrix
    """The information about the free vector of `unconstrain`, with the deviates held still."""
    whitening: Matrix
    """The inverse of the Cholesky root of the information, with the restraint's added. Padding's columns are zero."""
    restraint: Scalar
    """The precision of the restraining prior. It is zero in every sweep that is kept."""
    wiggles: Leading | None = None
    """The likelihood's information about each wiggly coefficient, and zero for the others."""


def restraint_at(sweep: Int[Array, ""], target: Target) -> Scalar:
    """The restraint's precision in this sweep. Once it has fallen to one, it is dropped."""
    halvings = jnp.maximum(sweep - RESTRAINED_SWEEPS, 0).astype(target.panel.dtype) / HALF_LIFE
    precision = jnp.sum(target.panel.weights) * 0.5**halvings
    return jnp.where(precision > 1, precision, 0)


def restrained(shape: Shape) -> Shape:
    """Ones for the parameters that the restraint holds, which are all but the typical scale and the excess zeros'."""
    ones = jax.tree.map(lambda each: np.ones(each.shape, each.dtype), shape)
    ones.linear[LOG_SCALE, 0] = 0
    ones.linear[ZERO:] = 0
    return ones


def tune(
    window: Int[Array, ""], tuning: Tuning, parameters: JointParameters, target: Target, restraint: Scalar
) -> Tuning:
    """Measure the curvature at this state, and take it into the running means."""
    known = Information(tuning.information, tuning.wiggles)
    size = len(tuning.information)
    moving = is_moving(target, size)
    probe = Probe(parameters, target, tuning.guides, known)
    share = MEMORY / (MEMORY + window)
    guides = _blend(tuning.guides, probe.measure_guides(), share)

    # The information takes a pass over the rows for each parameter. So a large model measures it only once a period,
    # and in the windows 0, 1, 2, 4 and so on. A measurement then counts for all the windows of its period.
    period = 1 + lax.div(jnp.sum(moving).astype(jnp.int32), jnp.int32(PARAMETERS_A_WINDOW))
    is_power_of_two = window & (window - 1) == 0
    is_due = is_power_of_two | (lax.rem(window.astype(jnp.int32), period) == 0)

    def remeasured() -> Information:
        return _blend(known, probe.measure_information(moving), jnp.minimum(period * share, 1))

    learned = lax.cond(is_due, remeasured, lambda: known)

    held = by_parameter(0 * parameters.coefficients, restrained(parameters.shape), size, covariances=0)
    whitening = inverse_root(learned.parameters + diagonal(restraint * held)) * moving
    # If the root has failed, keep the old information with the old whitening.
    information, whitening = _blend((tuning.information, tuning.whitening), (learned.parameters, whitening), share=1)
    return Tuning(guides, information, whitening, restraint, learned.wiggles)


def adapt_step(log_step: Scalar, acceptance: Scalar, sweep: Int[Array, ""]) -> Scalar:
    """Move the leapfrog step toward the one that gives `ACCEPTANCE`, by Robbins and Monro's rule."""
    change = 1.5 * (acceptance - ACCEPTANCE) / jnp.sqrt(4 + sweep)
    return log_step + change.astype(log_step.dtype)


def _blend(old: Tree, new: Tree, share: Scalar | float) -> Tree:
    """Go a `share` of the way toward the new values, or stay if any of them is not finite."""
    is_finite = jnp.isfinite(sum(jnp.sum(each) for each in jax.tree.leaves(new)))

    def blended(old: Array, new: Array) -> Array:
        return jnp.where(is_finite, (1 - share) * old + share * new, old).astype(old.dtype)

    return jax.tree.map(blended, old, new)
