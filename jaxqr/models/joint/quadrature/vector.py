"""All parameters but the effects as one free vector, with their prior. The sampler moves in the same coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxqr.linalg.xla import standard_promotion
from jaxqr.models.joint.coordinates import CovarianceMap, Vector, by_parameter, free_vector
from jaxqr.models.joint.density import smooth_members
from jaxqr.models.joint.parameters import JointModel, JointParameters, carriers, log_prior, shape_precision
from jaxqr.models.joint.quadrature.guides import Guides
from jaxqr.models.joint.wiggles import Leading, widths
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray, Scalar


class VectorChart(NamedTuple):
    """Coordinates in which the posterior is nearly normal. A *step* in them is counted from the `origin`."""

    origin: JointParameters
    model: JointModel
    outline: Panel
    """One row, with the table's columns and factor. The prior needs no more, and so compiles for no size of table."""
    subjects: Float[AnyArray, ""]
    information: tuple[Float[AnyArray, " effects"], ...]
    """For each root, see `CovarianceMap`."""
    wiggles: Leading | None
    """See `jaxqr.models.joint.wiggles`."""

    @property
    def size(self) -> int:
        """The length of a step."""
        return sum(each.size for each in (self.origin.coefficients, *self.origin.shape)) + self.count_sds

    @property
    def count_sds(self) -> int:
        """How many of its entries, the last, are for SDs and correlations."""
        blocks = [each for factor in self.outline.factors for each in (*factor.blocks, 1)]
        of_smooths = 0 if self.origin.smooth_sds is None else self.origin.smooth_sds.size
        return sum(each * (each + 1) // 2 for each in blocks) + of_smooths

    def with_guides(self, guides: Guides) -> "VectorChart":
        """With the information about the effects that these have."""
        information = np.einsum("iis->i", guides.curvature)
        return self._replace(information=(information[:-1], information[-1:]))

    def with_wiggles(self, information: np.ndarray) -> "VectorChart":
        """From the information about each coefficient of the location and of the shape, and any others after them."""
        if self.outline.wiggly is None:
            return self
        in_shape = [np.any(self.model.shaping_wiggles(self.outline), axis=0)] * len(self.origin.shape.linear)
        is_wiggly = np.append(np.any(self.outline.wiggly, axis=0), in_shape)
        return self._replace(wiggles=information[: len(is_wiggly)] * is_wiggly)


class Located(NamedTuple):
    """A step's parameters, and their prior."""

    parameters: JointParameters
    jacobian: Float[AnyArray, "seen parameters"]
    """Of what the likelihood sees of them: the coefficients, the shape, and the `joined_root`."""
    log_prior: Scalar
    """As a density of the step."""
    gradient: Vector
    precision: Vector
    """About the prior's curvature."""


@standard_promotion
def locate(step: Vector, chart: VectorChart) -> Located:
    constrain = _way_back(chart)

    def seen_and_prior(step: Vector) -> tuple[Array, tuple[JointParameters, Scalar]]:
        parameters, log_jacobian = constrain(step)
        density = log_prior(parameters, chart.model, chart.outline) + log_jacobian
        root = [joined_root(parameters.roots)] if parameters.roots else []
        parts = [parameters.coefficients, *parameters.shape, *root, density]
        return jnp.concatenate([each.ravel() for each in parts]), (parameters, density)

    jacobian, (parameters, density) = jax.jacfwd(seen_and_prior, has_aux=True)(step)
    of_shape = shape_precision(*chart.model.plain_shape(parameters.shape, chart.outline))
    precision = by_parameter(chart.model.coefficient_precision(chart.outline.penalised), of_shape, len(step), 1)
    members = smooth_members(chart.model, chart.outline)
    if members is not None and chart.wiggles is not None and parameters.smooth_sds is not None:
        # In its own coordinate, the precisions of a wiggly coefficient's prior and of its rows add up to one.
        of_rows = chart.wiggles * widths(parameters.smooth_sds, chart.wiggles, members) ** 2
        leading = jnp.where(jnp.any(members, axis=0), 1 - of_rows, precision[: len(of_rows)])
        precision = precision.at[: len(of_rows)].set(leading)
    return Located(parameters, jacobian[:-1], density, jacobian[-1], precision)


@standard_promotion
def locate_draws(steps: Float[Array, "draws parameters"], chart: VectorChart) -> tuple[JointParameters, Array]:
    """Also how far each coefficient moves for a step of one in its own coordinate."""
    drawn, _ = jax.vmap(_way_back(chart))(steps)
    members = smooth_members(chart.model, chart.outline)
    if members is None or chart.wiggles is None or drawn.smooth_sds is None:
        return drawn, jnp.ones(())
    by_draw = jax.vmap(widths, (0, None, None))(drawn.smooth_sds, chart.wiggles, members)
    return drawn, by_draw[:, : chart.outline.terms]


def joined_root(roots: tuple[Array, ...]) -> Float[Array, "effects+1 effects+1"]:
    """Of the covariance of a subject's effects and spread together."""
    return block_diag(*roots)


def _way_back(chart: VectorChart) -> Callable[[Vector], tuple[JointParameters, Scalar]]:
    factors = zip(carriers(chart.outline), chart.information, strict=True)
    maps = [CovarianceMap(factor.blocks, chart.subjects, information) for factor, information in factors]
    origin, constrain = free_vector(chart.origin, maps, smooth_members(chart.model, chart.outline), chart.wiggles)
    return lambda step: constrain(origin + step)
