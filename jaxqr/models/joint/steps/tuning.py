"""What warm-up sets: the guides, the parameters' information, the length of a leapfrog step, and the restraint.

Far from the posterior, a tilt can stand in for a wrong scale and a bend undo it, and the chain stays in that poor mode.
So the first sweeps *restrain* the law to a plain one, by a further normal prior that then fades away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxqr.linalg.fusion import in_one_loop
from jaxqr.linalg.gaussian import inverse_root
from jaxqr.linalg.xla import Tree, compute_once
from jaxqr.models.joint.coordinates import by_parameter, is_moving, unconstrain
from jaxqr.models.joint.density import Predictors, Target
from jaxqr.models.joint.distribution import Curvature, Shape, ends
from jaxqr.models.joint.guide import Guide, make_guides, place
from jaxqr.models.joint.parameters import JointParameters, shape_precision
from jaxqr.models.joint.wiggles import Leading, standardised, widths
from jaxqr.panel.axes import Scalar
from jaxqr.panel.gaussian_rows import GaussianRows

ACCEPTANCE = 0.8
"""The rate to aim at, as in Stan."""
MEMORY = 4
"""A window weighs in the means as its number to this power less one, so that the start is soon forgotten."""
PARAMETERS_A_WINDOW = 60
"""A model with more measures its information in fewer windows."""
RIDGE = 1e-5
"""Single precision cannot show that the information is positive in a direction that has less than this share."""
NARROWEST = 1e-3
"""A coefficient of a smaller width moves the rows by less than single precision shows."""
RESTRAINED_SWEEPS = 20
HALF_LIFE = 5
"""So long the restraint weighs as much as the rows. Then it halves every few sweeps."""


class Tuning(NamedTuple):
    """Running means over the warm-up's windows."""

    guides: tuple[Guide, ...]
    information: Float[Array, "parameters parameters"]
    """Of the vector of `unconstrain`, with the units held still."""
    whitening: Float[Array, "parameters parameters"]
    """The inverse of its Cholesky root, with the restraint's part added. Padding's columns are zero."""
    restraint: Scalar
    """That prior's precision. It is zero in every sweep that is kept."""
    wiggles: Leading | None = None
    """The likelihood's information about each wiggly coefficient, and zero for the others."""


def restraint_at(sweep: Int[Array, ""], target: Target) -> Scalar:
    halvings = jnp.maximum(sweep - RESTRAINED_SWEEPS, 0).astype(target.panel.dtype) / HALF_LIFE
    precision = jnp.sum(target.panel.weights) * 0.5**halvings
    return jnp.where(precision > 1, precision, 0)


def restrained(shape: Shape) -> Shape:
    """Ones for what the restraint holds: all but the typical scale and the excess zeros."""
    linear, *others = (np.ones(each.shape, each.dtype) for each in shape)
    linear[0, 0] = linear[2:] = 0
    return Shape(linear, *others)


def tune(
    window: Int[Array, ""], tuning: Tuning, parameters: JointParameters, target: Target, restraint: Scalar
) -> Tuning:
    """Take in the Gauss-Newton curvature at this state. Differences serve, and compile far sooner than derivatives.

    Shifting every row's location and log scale gives the guides. Moving each parameter gives the information.
    """
    panel = target.panel
    here = place(target, tuning.guides, parameters)
    origin, constrain = unconstrain(parameters, target, tuning.guides, tuning.wiggles)
    weights = panel.weights
    moving = is_moving(target, len(origin))
    members = target.members

    def terms(change: Array) -> list[Array]:
        """The rows' `ends` and the standardised effects, with the location, log scale and vector changed."""
        moved = constrain(origin + change[2:])[0]
        _, units, laws, (location, log_scale, tilt, zero) = place(target, tuning.guides, moved, here.units)
        shifted = Predictors(location + change[0], log_scale + change[1].astype(log_scale.dtype), tilt, zero)
        rows = jnp.stack(in_one_loop(ends, target.law(shifted, moved.shape), target.interval))
        effects = [law.standardised(each) for law, each in zip(laws, units, strict=True)]
        effects += [] if members is None else [standardised(moved, members)]
        return [rows, *(each.astype(rows.dtype) for each in effects)]

    # The moves are small beside a row's scatter, or a parameter's posterior SD.
    of_rows = 0.01 * jnp.array([jnp.exp(parameters.shape.linear[0, 0]), 1], panel.dtype)
    steps = jnp.concatenate([of_rows, 0.3 * lax.rsqrt(jnp.diag(tuning.information))])
    first = lax.map(lambda index: terms(steps * (jnp.arange(len(steps)) == index)), jnp.arange(-1, 2))
    unmoved = compute_once([each[0] for each in first])
    curvature = in_one_loop(Curvature.at, *unmoved[0])
    gaussians = (
        GaussianRows(
            weights * sum(each**2 for each in curvature.whiten(*change)) / step**2,
            weights * sum(map(jnp.multiply, curvature.slopes, change)) / step,
        )
        for change, step in zip(first[0][1:] - unmoved[0], of_rows, strict=True)
    )
    at_zero = (each.after(-linear) for each, linear in zip(gaussians, here.predictors[:2], strict=True))
    share = MEMORY / (MEMORY + window)
    guides = _blend(tuning.guides, make_guides(panel, parameters, *at_zero), share)

    period = 1 + lax.div(jnp.sum(moving).astype(jnp.int32), jnp.int32(PARAMETERS_A_WINDOW))
    is_due = (window & (window - 1) == 0) | (lax.rem(window.astype(jnp.int32), period) == 0)

    def remeasured() -> tuple[Array, Leading | None]:
        scales = compute_once(jnp.sqrt(weights).astype(unmoved[0].dtype))

        def differences(index: Int[Array, ""]) -> list[Array]:
            rows, *effects = map(jnp.subtract, terms(steps * (jnp.arange(len(steps)) == index)), unmoved)
            return [jnp.stack(curvature.whiten(*rows)) * scales, *effects]

        rows, *effects = map(_gram, lax.map(differences, jnp.arange(2, len(steps))))
        measured = sum(effects, rows).astype(panel.dtype) / jnp.outer(steps[2:], steps[2:])
        # A covariance's coordinates have a scale of one.
        shape = shape_precision(*target.model.plain_shape(parameters.shape, panel))
        prior = by_parameter(target.model.coefficient_precision(panel.penalised), shape, len(origin), 1)
        wiggles = None
        if members is not None and parameters.smooth_sds is not None and tuning.wiggles is not None:
            # Their prior's part was measured with the effects'.
            is_wiggly = jnp.any(members, axis=0)
            count = len(tuning.wiggles)
            prior = prior.at[:count].multiply(~is_wiggly)
            moves = steps[2 : 2 + count] * jnp.maximum(
                widths(parameters.smooth_sds, tuning.wiggles, members), NARROWEST
            )
            wiggles = is_wiggly * jnp.diag(sum(effects[:-1], rows))[:count] / moves**2
        measured += _diagonal(jnp.where(moving, prior, 1).astype(panel.dtype)) + RIDGE * _diagonal(measured)
        return _blend((tuning.information, tuning.wiggles), (measured, wiggles), jnp.minimum(period * share, 1))

    information, wiggles = lax.cond(is_due, remeasured, lambda: (tuning.information, tuning.wiggles))
    held = by_parameter(0 * parameters.coefficients, restrained(parameters.shape), len(origin), 0)
    whitening = inverse_root(information + _diagonal(restraint * held)) * moving
    return Tuning(
        guides, *_blend((tuning.information, tuning.whitening), (information, whitening), 1), restraint, wiggles
    )


def adapt_step(log_step: Scalar, acceptance: Scalar, sweep: Int[Array, ""]) -> Scalar:
    """By Robbins and Monro's rule."""
    return log_step + (1.5 * (acceptance - ACCEPTANCE) / jnp.sqrt(4 + sweep)).astype(log_step.dtype)


def _gram(stack: Array) -> Array:
    """The sums of products of its slices. Flat ones need no copy, but those that lie on several devices must stay."""
    stack = stack.reshape(len(stack), -1) if jax.device_count() == 1 else stack
    return jnp.tensordot(stack, stack, [(*range(1, stack.ndim),)] * 2)


def _diagonal(values: Array) -> Array:
    """Of a matrix, or from a vector, as a matrix."""
    return jnp.where(jnp.eye(len(values), dtype=bool), values, 0)


def _blend(old: Tree, new: Tree, share: Scalar | float) -> Tree:
    """A step of `share` toward the new values, unless one of them has overflowed."""
    is_finite = jnp.isfinite(sum(jnp.sum(each) for each in jax.tree.leaves(new)))
    return jax.tree.map(lambda a, b: jnp.where(is_finite, (1 - share) * a + share * b, a).astype(a.dtype), old, new)
