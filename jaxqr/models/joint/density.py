"""The first stage's posterior on a panel. The likelihood of one row is in `distribution`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxqr.linalg.xla import compute_once, standard_promotion
from jaxqr.mcmc.priors.covariance import log_effects
from jaxqr.models.joint.distribution import LatentInterval, Law, Shape, log_likelihood, make_law
from jaxqr.models.joint.parameters import JointModel, JointParameters, carriers, count_predictors, log_prior
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow, Scalar

BEYOND_SD = 1.0
"""The prior SD of how far a fitted row's location lies outside the range of all responses, on the latent scale."""


class Predictors(NamedTuple):
    """What is linear in the parameters and the effects, row by row."""

    location: ByRow
    """The location m, less the offset."""
    log_scale: ByRow
    """Like the tilt, it lacks the part that depends on the location, which `make_law` adds."""
    tilt: ByRow
    zero: ByRow | None = None
    """The log odds of an excess zero, which only counts have."""

    @property
    def linear(self) -> list[ByRow]:
        """The predictors that the rows of `Shape.linear` give."""
        return [self.log_scale, self.tilt] if self.zero is None else [self.log_scale, self.tilt, self.zero]


class Target(NamedTuple):
    """A model with its data, and what is worked out from those once."""

    model: JointModel
    panel: Panel
    interval: LatentInterval
    fixed: Float[Array, "terms depth tiles"] | None
    """The covariates x, or None if the panel holds some of them as codes."""
    columns: Float[Array, "shaping depth tiles"]
    """The columns that shape the law, clipped to their range. The rows' arithmetic follows their precision."""
    centre: Scalar | None
    """The law's c, the mean of log(y + 1/2). Measurements have none."""
    members: Float[Array, "sds leading"] | None = None
    """The `smooth_members`, if there are smooths."""

    @classmethod
    def of(cls, model: JointModel, panel: Panel, dtype: DTypeLike = jnp.float32) -> "Target":
        panel = jax.tree.map(jnp.asarray, panel)
        model = jax.tree.map(lambda value: jnp.asarray(value, panel.dtype), model)
        interval = LatentInterval.of(panel.counts, panel.resolution, panel.censoring)
        fixed = panel.covariates()
        within_range = fixed if panel.shaping_range is None else fixed.clip(*panel.shaping_range[..., None, None])
        columns = within_range if model.shaping is None else within_range[np.array(model.shaping)]
        centre = None
        if panel.resolution is None:
            centre = jnp.sum(panel.weights * jnp.log(panel.counts + 0.5)) / jnp.sum(panel.weights)
        members = smooth_members(model, panel)
        return cls(model, panel, interval, None if panel.dummies else fixed, columns.astype(dtype), centre, members)

    def predictors(self, parameters: JointParameters) -> Predictors:
        """The predictors before any effects are added."""
        coefficients = parameters.coefficients
        location = self.panel.combine(coefficients) if self.fixed is None else _combine(coefficients, self.fixed)
        linear = [_combine(each, self.columns) for each in jnp.unstack(parameters.shape.linear)]
        return Predictors(location, *linear)

    def adding(self, predictors: Predictors, at: int, effects: Float[Array, "effects levels"]) -> Predictors:
        """Add entry `at` of the effects: a factor's to the location, or the spread effects to the log scale."""
        by_row = carriers(self.panel)[at].predict(effects)
        if at < len(self.panel.factors):
            return predictors._replace(location=predictors.location + by_row)
        return predictors._replace(log_scale=predictors.log_scale + by_row.astype(self.columns.dtype))

    def law(self, predictors: Predictors, shape: Shape) -> Law:
        return make_law(self.panel.offset + predictors.location, predictors.linear, shape, shape.typical, self.centre)

    def log_rows(self, predictors: Predictors, shape: Shape) -> ByRow:
        """Each row's weighted log-likelihood, with the prior on its location, in the panel's precision."""
        law = self.law(predictors, shape)
        return weighted_logs(law, self.interval, self.panel.weights, self.panel.location_range)


def weighted_logs(law: Law, interval: LatentInterval, weights: Array, location_range: Array | None) -> Array:
    """Each row's weighted log-likelihood, with the prior on its location, in the weights' precision."""
    logs = compute_once(log_likelihood(law, interval)).astype(weights.dtype)
    if location_range is not None:
        beyond = law.location - law.location.clip(*location_range)
        logs -= beyond**2 * (0.5 / BEYOND_SD**2)
    return weights * logs


def smooth_members(model: JointModel, panel: Panel) -> Float[Array, "sds leading"] | None:
    """Which parameters each smooth's SD governs.

    A row is for one of the flattened `smooth_sds`. The columns are the location's coefficients and then `Shape.linear`.
    """
    if panel.wiggly is None:
        return None
    of_shape = [model.shaping_wiggles(panel)] * count_predictors(panel)
    return block_diag(panel.wiggly, *of_shape).astype(panel.dtype)


def _combine(coefficients: Float[Array, " columns"], columns: Float[Array, "columns depth tiles"]) -> ByRow:
    """The columns' weighted sum. With XLA's simplifier off, a product of matrices would copy the columns each time."""
    return jnp.sum(coefficients.astype(columns.dtype)[:, None, None] * columns, axis=0)


@standard_promotion
def joint_log_density(parameters: JointParameters, model: JointModel, panel: Panel) -> Scalar:
    """The joint model's log posterior, up to a constant. Differentiable in the parameters and the hyperparameters.

    Examples:
        To work out the gradient, call `jax.jit(gradient)` in place of `jax.eval_shape`, which only shows the shapes.

        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> subjects = core.Group(np.array([0, 0, 1, 1, 2, 2]))
        >>> panel = core.make_panel(np.array([0, 2, 1, 5, 3, 4]), np.ones((6, 1)), [subjects])
        >>> def gradient(key):
        ...     state = core.joint_start(key, core.JointModel(), panel)
        ...     return jax.grad(core.joint_log_density)(state.parameters, core.JointModel(), panel)
        >>> [each.shape for each in jax.eval_shape(gradient, jax.random.key(0)).effects]
        [(1, 3), (1, 3)]
    """
    target = Target.of(model, panel, panel.dtype)
    parameters = jax.tree.map(jnp.asarray, parameters)
    predictors = target.predictors(parameters)
    total = log_prior(parameters, target.model, target.panel)
    entries = zip(carriers(target.panel), parameters.effects, parameters.roots, strict=True)
    for at, (factor, effects, root) in enumerate(entries):
        predictors = target.adding(predictors, at, effects)
        total = total + log_effects(factor, effects, root)
    return total + jnp.sum(target.log_rows(predictors, parameters.shape))
