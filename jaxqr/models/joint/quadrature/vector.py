"""All parameters but the subjects' effects as one free vector, with their prior. It extends the sampler's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxqr.linalg.xla import standard_promotion
from jaxqr.mcmc.priors.steps.phi2_covariance import free_entries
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
    levels: tuple[Float[AnyArray, ""], ...]
    information: tuple[Float[AnyArray, " effects"], ...]
    """Both for each root. See `CovarianceMap`."""
    wiggles: Leading | None
    """See `jaxqr.models.joint.wiggles`."""
    climbed: dict[int, Float[AnyArray, " levels"]]
    """By position, the factors other than the subjects', with the information about each level's effect.

    Those effects are not integrated out but climbed, each in its width as a wiggly coefficient is. The widths' Jacobian
    is the determinant of Laplace's approximation, so the SD has the mode that it would have without its effects.
    """

    @property
    def size(self) -> int:
        """The length of a step."""
        return self.climbed_places.stop + self.count_sds

    @property
    def climbed_places(self) -> slice:
        """In a step, after the coefficients and the shape."""
        first = sum(each.size for each in (self.origin.coefficients, *self.origin.shape))
        return slice(first, first + sum(each.size for each in self.climbed.values()))

    @property
    def count_sds(self) -> int:
        """How many of its entries, the last, are for SDs and correlations."""
        entries = sum(len(free_entries(each.blocks)[0]) for each in self.outline.factors)
        of_smooths = 0 if self.origin.smooth_sds is None else self.origin.smooth_sds.size
        return entries + bool(self.outline.factors) + of_smooths

    @property
    def integrated(self) -> list[int]:
        """The positions of the subjects' root and of the spread's."""
        return [at for at in range(len(self.origin.roots)) if at not in self.climbed]

    def joined_root(self, parameters: JointParameters) -> Float[AnyArray, "*draws effects+1 effects+1"]:
        """Of the covariance of a subject's effects and spread together. For NumPy or JAX."""
        of_effects, of_spread = (parameters.roots[at] for at in self.integrated)
        arrays = of_effects.__array_namespace__()
        beside = arrays.zeros_like(of_effects[..., :1])
        upper = arrays.concat([of_effects, beside], axis=-1)
        lower = arrays.concat([beside.mT, of_spread], axis=-1)
        return arrays.concat([upper, lower], axis=-2)

    def climbed_effects(self, parameters: JointParameters) -> Float[AnyArray, "*draws climbed"]:
        """End to end. For NumPy or JAX."""
        nothing = parameters.coefficients[..., :0]
        parts = [parameters.effects[at][..., 0, :] for at in sorted(self.climbed)]
        return nothing.__array_namespace__().concat([nothing, *parts], axis=-1)

    def with_guides(self, guides: Guides) -> "VectorChart":
        """With the information about the effects that these have, and that `climbed` has."""
        totals = np.einsum("iis->i", guides.curvature)
        by_root = dict(zip(self.integrated, (totals[:-1], totals[-1:]), strict=True))
        by_root |= {at: np.sum(each, keepdims=True) for at, each in self.climbed.items()}
        return self._replace(information=tuple(by_root[at] for at in sorted(by_root)))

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
    """Of what the likelihood sees of them: the coefficients, the shape, the climbed effects and the joined root."""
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
        for at in chart.climbed:
            density += _log_normals(parameters.effects[at], parameters.roots[at])
        root = [chart.joined_root(parameters)] if parameters.roots else []
        parts = [parameters.coefficients, *parameters.shape, chart.climbed_effects(parameters), *root, density]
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
    if chart.climbed:
        shares = [1 / (1 + each * parameters.roots[at][0] ** 2) for at, each in sorted(chart.climbed.items())]
        precision = precision.at[chart.climbed_places].set(jnp.concatenate(shares))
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


def _log_normals(values: Array, sd: Array) -> Scalar:
    return -jnp.sum((values / sd) ** 2 / 2 + jnp.log(sd))


def _way_back(chart: VectorChart) -> Callable[[Vector], tuple[JointParameters, Scalar]]:
    """From a step to the parameters and the log Jacobian."""
    by_root = zip(carriers(chart.outline), chart.levels, chart.information, strict=True)
    maps = [CovarianceMap(factor.blocks, levels, information) for factor, levels, information in by_root]
    origin, constrain = free_vector(chart.origin, maps, smooth_members(chart.model, chart.outline), chart.wiggles)
    if not chart.climbed:
        return lambda step: constrain(origin + step)

    def widths_of(parameters: JointParameters, at: int) -> Array:
        return lax.rsqrt(parameters.roots[at] ** -2 + chart.climbed[at])

    def with_climbed(step: Vector) -> tuple[JointParameters, Scalar]:
        places = chart.climbed_places
        parameters, log_jacobian = constrain(origin + jnp.append(step[: places.start], step[places.stop :]))
        effects = list(parameters.effects)
        first = places.start
        for at, information in sorted(chart.climbed.items()):
            moved = chart.origin.effects[at] / widths_of(chart.origin, at) + step[first : first + len(information)]
            effects[at] = moved * widths_of(parameters, at)
            log_jacobian += jnp.sum(jnp.log(widths_of(parameters, at)))
            first += len(information)
        return parameters._replace(effects=tuple(effects)), log_jacobian

    return with_climbed
