"""The first stage's posterior on a panel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxqr.joint.distribution import Interval, Law, Shape, log_likelihood, make_law
from jaxqr.joint.parameters import JointModel, JointParameters, carriers, log_prior
from jaxqr.linalg.xla import compute_once, standard_promotion
from jaxqr.panel import Panel
from jaxqr.panel.axes import ByRow, Scalar
from jaxqr.sampler.density import log_effects


class Predictors(NamedTuple):
    """What is linear in the parameters and the effects, row by row."""

    location: ByRow
    """Without the offset."""
    log_scale: ByRow
    tilt: ByRow
    zero: ByRow


class Target(NamedTuple):
    """A model with its data, and what is worked out from those once."""

    model: JointModel
    panel: Panel
    interval: Interval
    columns: Float[Array, "shaping depth tiles"]
    """The rows' arithmetic follows their precision."""
    centre: Scalar
    """The mean of log(y + 1/2)."""

    @classmethod
    def of(cls, model: JointModel, panel: Panel, dtype: DTypeLike = jnp.float32) -> "Target":
        panel = jax.tree.map(jnp.asarray, panel)
        model = jax.tree.map(lambda value: jnp.asarray(value, panel.dtype), model)
        interval, columns = Interval.of_counts(panel.counts), panel.covariates()
        columns = columns if model.shaping is None else columns[np.array(model.shaping)]
        centre = jnp.sum(panel.weights * interval.top) / jnp.sum(panel.weights)
        return cls(model, panel, interval, columns.astype(dtype), centre)

    def predictors(self, parameters: JointParameters) -> Predictors:
        """Without the effects."""
        shaped = jnp.tensordot(parameters.shape.linear.astype(self.columns.dtype), self.columns, 1)
        return Predictors(self.panel.combine(parameters.coefficients), *jnp.unstack(shaped))

    def adding(self, predictors: Predictors, at: int, effects: Float[Array, "effects levels"]) -> Predictors:
        """With entry `at` of the effects added."""
        by_row = carriers(self.panel)[at].predict(effects)
        if at < len(self.panel.factors):
            return predictors._replace(location=predictors.location + by_row)
        return predictors._replace(log_scale=predictors.log_scale + by_row.astype(self.columns.dtype))

    def law(self, predictors: Predictors, shape: Shape) -> Law:
        linear = jnp.stack(predictors[1:])
        location = self.panel.offset + predictors.location
        return make_law(location, shape._replace(linear=linear), shape.typical, self.centre)

    def log_rows(self, predictors: Predictors, shape: Shape) -> ByRow:
        """Each row's weighted log-likelihood, in the panel's precision."""
        logs = compute_once(log_likelihood(self.law(predictors, shape), self.interval))
        return self.panel.weights * logs.astype(self.panel.dtype)


@standard_promotion
def joint_log_density(parameters: JointParameters, model: JointModel, panel: Panel) -> Scalar:
    """The joint model's log posterior, up to a constant. Differentiable in the parameters and the hyperparameters."""
    target, parameters = Target.of(model, panel, panel.dtype), jax.tree.map(jnp.asarray, parameters)
    predictors, total = target.predictors(parameters), log_prior(parameters, target.model, target.panel)
    for at, entry in enumerate(zip(carriers(target.panel), parameters.effects, parameters.roots, strict=True)):
        predictors, total = target.adding(predictors, at, parameters.effects[at]), total + log_effects(*entry)
    return total + jnp.sum(target.log_rows(predictors, parameters.shape))
