"""What warm-up sets: the guides, the parameters' information, the length of a leapfrog step, and the restraint.

Far from the posterior, a tilt can stand in for a wrong scale and a bend undo it, and the chain stays in that poor mode.
So the first sweeps *restrain* the law to a plain one, by a further normal prior that then fades away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxqr.joint.coordinates import Vector, unconstrain
from jaxqr.joint.density import Predictors, Target
from jaxqr.joint.distribution import Shape, ends, slopes_at
from jaxqr.joint.guide import Guide, make_guides, place
from jaxqr.joint.parameters import JointParameters, carriers, shape_precision
from jaxqr.linalg.gaussian import inverse_root
from jaxqr.linalg.xla import Tree, sum_slices
from jaxqr.panel.axes import Scalar
from jaxqr.panel.gaussian_rows import GaussianRows

ACCEPTANCE = 0.8
"""The rate to aim at, as in Stan."""
MEMORY = 4
"""A window weighs in the means as its number to this power less one, so that the start is soon forgotten."""
PARAMETERS_A_WINDOW = 60
"""Measuring the information of so many costs about a sweep. Larger models measure it in fewer windows."""
RIDGE = 1e-5
"""Single precision cannot show that the information is positive in a direction that has less than this share."""
RESTRAINED_SWEEPS, HALF_LIFE = 20, 5
"""So long the restraint weighs as much as the rows. Then it halves every few sweeps."""


class Tuning(NamedTuple):
    """Running means over the warm-up's windows."""

    guides: tuple[Guide, ...]
    information: Float[Array, "parameters parameters"]
    """Of the vector of `unconstrain`, with the units held still."""
    whitening: Float[Array, "parameters parameters"]
    """The inverse of its Cholesky factor, with the restraint's part added."""
    restraint: Scalar
    """That prior's precision. It is zero in every sweep that is kept."""


def restraint_at(sweep: Int[Array, ""], target: Target) -> Scalar:
    halvings = jnp.maximum(sweep - RESTRAINED_SWEEPS, 0).astype(target.panel.dtype) / HALF_LIFE
    precision = jnp.sum(target.panel.weights) * 0.5**halvings
    return jnp.where(precision > 1, precision, 0)


def restrained(shape: Shape) -> Shape:
    """Ones for what the restraint holds: all but the typical scale and the excess zeros."""
    linear = jnp.ones_like(shape.linear).at[0, 0].set(0).at[2].set(0)
    return Shape(linear, jnp.ones_like(shape.by_size), jnp.ones_like(shape.bends))


def tune(
    window: Int[Array, ""], tuning: Tuning, parameters: JointParameters, target: Target, restraint: Scalar
) -> Tuning:
    """Take in the Gauss-Newton curvature at this state. Differences serve, and compile far sooner than derivatives.

    Shifting every row's location and log scale gives the guides. Moving each parameter gives the information.
    """
    panel, here = target.panel, place(target, tuning.guides, parameters)
    origin, constrain = unconstrain(parameters, carriers(panel), tuning.guides)
    # The first move is none. The others are small beside a row's scatter, or a parameter's posterior SD.
    of_rows = jnp.array([1, 0.01 * jnp.exp(parameters.shape.linear[0, 0]), 0.01], panel.dtype)
    steps = jnp.concatenate([of_rows, 0.3 * lax.rsqrt(jnp.diag(tuning.information))])

    def terms(index: Int[Array, ""]) -> list[Array]:
        change = steps * (jnp.arange(len(steps)) == index)
        moved = constrain(origin + change[3:])[0]
        _, units, laws, (location, log_scale, *others) = place(target, tuning.guides, moved, here.units)
        shifted = Predictors(location + change[1], log_scale + change[2].astype(log_scale.dtype), *others)
        standardised = (law.standardised(each) for law, each in zip(laws, units, strict=True))
        return [ends(target.law(shifted, moved.shape), target.interval), *standardised]

    def record(index: Int[Array, ""], found: list[Array]) -> list[Array]:
        return [stack.at[index].set(each.astype(stack.dtype)) for stack, each in zip(found, terms(index), strict=True)]

    period = 1 + len(origin) // PARAMETERS_A_WINDOW
    is_due = (window & (window - 1) == 0) | (window % period == 0)
    shapes = [(3, *panel.offset.shape), *(each.shape for each in here.units)]
    blank = [jnp.zeros((len(steps), *each), jnp.float32) for each in shapes]
    rows, *effects = lax.fori_loop(0, 3 + is_due * len(origin), record, blank)

    def derivatives(stack: Array, moves: slice) -> Array:
        return (stack[moves] - stack[0]) / steps[moves].astype(stack.dtype).reshape(-1, *[1] * (stack.ndim - 1))

    slopes, roots = slopes_at(rows[0])
    gaussians = (
        GaussianRows(panel.weights * sum_slices((roots * each) ** 2), panel.weights * sum_slices(slopes * each))
        for each in derivatives(rows, slice(1, 3))
    )
    at_zero = (each.after(-linear) for each, linear in zip(gaussians, here.predictors[:2], strict=True))
    share = MEMORY / (MEMORY + window)
    guides = _blend(tuning.guides, make_guides(panel, parameters, *at_zero), share)

    def remeasured() -> Array:
        parts = [derivatives(each, slice(3, None)) for each in (rows, *effects)]
        parts[0] *= roots * jnp.sqrt(panel.weights).astype(roots.dtype)
        first, *others = (jnp.tensordot(each, each, [(*range(1, each.ndim),)] * 2) for each in parts)
        measured = sum(others, first).astype(panel.dtype)
        measured += jnp.diag(_prior_precision(parameters, target, len(origin)) + RIDGE * jnp.diag(measured))
        return _blend(tuning.information, measured, jnp.minimum(period * share, 1))

    information = lax.cond(is_due, remeasured, lambda: tuning.information)
    held = ravel_pytree((0 * parameters.coefficients, restrained(parameters.shape)))[0]
    whitening = inverse_root(information + jnp.diag(restraint * jnp.pad(held, (0, len(origin) - len(held)))))
    return Tuning(guides, *_blend((tuning.information, tuning.whitening), (information, whitening), 1), restraint)


def adapt_step(log_step: Scalar, acceptance: Scalar, sweep: Int[Array, ""]) -> Scalar:
    """By Robbins and Monro's rule."""
    return log_step + (1.5 * (acceptance - ACCEPTANCE) / jnp.sqrt(4 + sweep)).astype(log_step.dtype)


def _prior_precision(parameters: JointParameters, target: Target, size: int) -> Vector:
    known = target.model.coefficient_precision(target.panel.penalised), shape_precision(parameters.shape)
    precision = ravel_pytree(known)[0].astype(target.panel.dtype)
    # A covariance's coordinates have a scale of one.
    return jnp.pad(precision, (0, size - len(precision)), constant_values=1)


def _blend(old: Tree, new: Tree, share: Scalar | float) -> Tree:
    """A step of `share` toward the new values, unless one of them has overflowed."""
    is_finite = jnp.isfinite(sum(jnp.sum(each) for each in jax.tree.leaves(new)))
    return jax.tree.map(lambda a, b: jnp.where(is_finite, (1 - share) * a + share * b, a).astype(a.dtype), old, new)
