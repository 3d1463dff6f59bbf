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
"""Of the prior on how far a fitted row's location lies outside the range of all responses, on the latent scale."""


class Predictors(NamedTuple):
    """What is linear in the parameters and the effects, row by row."""

    location: ByRow
    """Without the offset."""
    log_scale: ByRow
    tilt: ByRow
    zero: ByRow | None = None
    """Only counts have it."""


class Target(NamedTuple):
    """A model with its data, and what is worked out from those once."""

    model: JointModel
    panel: Panel
    interval: LatentInterval
    fixed: Float[Array, "terms depth tiles"] | None
    """Unless the panel holds some as codes."""
    columns: Float[Array, "shaping depth tiles"]
    """The rows' arithmetic follows their precision."""
    centre: Scalar | None
    """For counts, the mean of log(y + 1/2)."""
    members: Float[Array, "sds leading"] | None = None
    """For each of the flattened `smooth_sds`, ones at what it governs of the coefficients and of `Shape.linear`."""

    @classmethod
    def of(cls, model: JointModel, panel: Panel, dtype: DTypeLike = jnp.float32) -> "Target":
        panel = jax.tree.map(jnp.asarray, panel)
        model = jax.tree.map(lambda value: jnp.asarray(value, panel.dtype), model)
        interval = LatentInterval.of(panel.counts, panel.resolution, panel.censoring)
        fixed = panel.covariates()
        within_range = fixed if panel.shaping_range is None else fixed.clip(*panel.shaping_range[..., None, None])
        columns = within_range if model.shaping is None else within_range[np.array(model.shaping)]
        centre = (
            jnp.sum(panel.weights * jnp.log(panel.counts + 0.5)) / jnp.sum(panel.weights)
            if panel.resolution is None
            else None
        )
        members = smooth_members(model, panel)
        return cls(model, panel, interval, None if panel.dummies else fixed, columns.astype(dtype), centre, members)

    def predictors(self, parameters: JointParameters) -> Predictors:
        """Without the effects."""
        coefficients = parameters.coefficients
        linear = parameters.shape.linear
        location = self.panel.combine(coefficients) if self.fixed is None else _combine(coefficients, self.fixed)
        return Predictors(location, *(_combine(each, self.columns) for each in jnp.unstack(linear)))

    def adding(self, predictors: Predictors, at: int, effects: Float[Array, "effects levels"]) -> Predictors:
        """With entry `at` of the effects added."""
        by_row = carriers(self.panel)[at].predict(effects)
        if at < len(self.panel.factors):
            return predictors._replace(location=predictors.location + by_row)
        return predictors._replace(log_scale=predictors.log_scale + by_row.astype(self.columns.dtype))

    def law(self, predictors: Predictors, shape: Shape) -> Law:
        linear = jax.tree.leaves(predictors[1:])
        return make_law(self.panel.offset + predictors.location, linear, shape, shape.typical, self.centre)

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
    """See `Target.members`."""
    if panel.wiggly is None:
        return None
    of_shape = [model.shaping_wiggles(panel)] * count_predictors(panel)
    return block_diag(panel.wiggly, *of_shape).astype(panel.dtype)


def _combine(coefficients: Float[Array, " columns"], columns: Float[Array, "columns depth tiles"]) -> ByRow:
    """As a sum. A product of matrices would copy the columns each time, with XLA's simplifier off."""
    return jnp.sum(coefficients.astype(columns.dtype)[:, None, None] * columns, axis=0)


@standard_promotion
def joint_log_density(parameters: JointParameters, model: JointModel, panel: Panel) -> Scalar:
    """The joint model's log posterior, up to a constant. Differentiable in the parameters and the hyperparameters."""
    target = Target.of(model, panel, panel.dtype)
    parameters = jax.tree.map(jnp.asarray, parameters)
    predictors = target.predictors(parameters)
    total = log_prior(parameters, target.model, target.panel)
    for at, entry in enumerate(zip(carriers(target.panel), parameters.effects, parameters.roots, strict=True)):
        predictors = target.adding(predictors, at, parameters.effects[at])
        total = total + log_effects(*entry)
    return total + jnp.sum(target.log_rows(predictors, parameters.shape))
