"""The first stage's posterior on a panel, with each subject's effects integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxqr.errors import InputError
from jaxqr.linalg.xla import standard_promotion
from jaxqr.models.joint.density import Predictors, Target
from jaxqr.models.joint.distribution import LOGISTIC_SD, Shape
from jaxqr.models.joint.parameters import JointModel, JointParameters, log_prior
from jaxqr.models.joint.quadrature.guides import Guides, Moments
from jaxqr.models.joint.quadrature.integral import BlockRows, Local, Placing, Subjects, log_marginals
from jaxqr.models.joint.quadrature.rules import MOST_EFFECTS, SIZES, Rule
from jaxqr.panel import Panel
from jaxqr.panel.axes import Scalar

MATCHES = 6
"""How often the guides are matched to the posteriors."""


@standard_promotion
def joint_marginal_log_density(parameters: JointParameters, model: JointModel, panel: Panel) -> Scalar:
    """`joint_log_density`, with the effects integrated out by quadrature. It ignores `parameters.effects`.

    It is differentiable in the parameters and the hyperparameters. The panel may have one factor, with up to two
    effects.

    Examples:
        To work out the gradient, call `jax.jit(gradient)` in place of `jax.eval_shape`, which only shows the shapes.

        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> subjects = core.Group(np.array([0, 0, 1, 1, 2, 2]))
        >>> panel = core.make_panel(np.array([0, 2, 1, 5, 3, 4]), np.ones((6, 1)), [subjects])
        >>> def gradient(key):
        ...     parameters = core.joint_start(key, core.JointModel(), panel).parameters._replace(effects=())
        ...     return jax.grad(core.joint_marginal_log_density)(parameters, core.JointModel(), panel)
        >>> jax.eval_shape(gradient, jax.random.key(0)).coefficients.shape
        (1,)
    """
    if len(panel.factors) > 1 or any(each.size > MOST_EFFECTS for each in panel.factors):
        raise InputError(f"Quadrature serves one grouping factor, with up to {MOST_EFFECTS} effects.")
    target = Target.of(model, panel, panel.dtype)
    parameters = jax.tree.map(jnp.asarray, parameters)
    predictors = target.predictors(parameters)
    prior = log_prior(parameters, target.model, target.panel)
    if not panel.factors:
        return prior + jnp.sum(target.log_rows(predictors, parameters.shape))

    (factor,) = target.panel.factors
    size = SIZES[factor.size][1]  # The second coarsest.
    rule = jax.tree.map(lambda each: jnp.asarray(each, panel.dtype), Rule.of(size))
    rows, subjects = _flattened(target)
    root = block_diag(*parameters.roots)
    shape = parameters.shape
    linear = jnp.stack([each.ravel() for each in predictors.linear])
    local = Local(
        location=(target.panel.offset + predictors.location).ravel(),
        shape=Shape(linear, shape.by_size[..., None], shape.bends[..., None]),
        typical=shape.typical[None],
        # The guides are matched anew in each call, so they need not follow the fixed columns.
        fixed_part=jnp.zeros((len(root), factor.levels), panel.dtype),
        root=root[..., None],
    )

    # Where the nodes lie is no part of the integral, so no gradient passes through the matching of the guides.
    still_local, still_root, still_rows = lax.stop_gradient((local, root, rows))
    first = lax.stop_gradient(_first_guides(target, predictors))
    # Each match has shifts of its own, and the integral has the last.
    shifts = jnp.asarray(np.random.default_rng(0).random((MATCHES + 1, factor.size, factor.levels)), panel.dtype)

    def match(turn: Array, guides: Guides) -> Guides:
        _, nodes = log_marginals(still_local, still_rows, subjects, Placing(guides, shifts[turn]), rule)
        return guides.matched(still_root, still_local.fixed_part, Moments.of(nodes.deviates, nodes.shares))

    guides = lax.stop_gradient(lax.fori_loop(0, MATCHES, match, first))
    logs, _ = log_marginals(local, rows, subjects, Placing(guides, shifts[-1]), rule)
    return prior + jnp.sum(logs, where=factor.is_occupied)


def _flattened(target: Target) -> tuple[BlockRows, Subjects]:
    """A panel's tiled rows, as one block."""
    panel = target.panel
    (factor,) = panel.factors

    def flat(values: Array | None) -> Array | None:
        return None if values is None else jnp.broadcast_to(values, panel.counts.shape).ravel()

    codes = factor.by_row(jnp.arange(factor.levels, dtype=jnp.int32)[None])[0]
    rows = BlockRows(
        y=flat(panel.counts),
        resolution=flat(panel.resolution),
        censoring=flat(panel.censoring),
        weights=flat(panel.weights),
        centre=target.centre,
        location_range=panel.location_range,
    )
    return rows, Subjects(flat(codes), factor.columns.reshape(factor.size, -1))


def _first_guides(target: Target, predictors: Predictors) -> Guides:
    """The guides of normal regressions of the latent residuals, which know nothing of the spread."""
    panel = target.panel
    (factor,) = panel.factors
    variances = (LOGISTIC_SD * jnp.exp(predictors.log_scale)) ** 2 + target.interval.width**2
    weights = panel.weights / variances
    residuals = target.interval.top - panel.offset - predictors.location
    return Guides.of_location(factor.total(weights, factor.columns), factor.total(weights * residuals))
