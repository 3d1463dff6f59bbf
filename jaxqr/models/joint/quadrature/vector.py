"""All parameters but the subjects' effects as one free vector, with their prior. It extends the sampler's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxqr.linalg.xla import standard_promotion
from jaxqr.mcmc.priors.steps.phi2_covariance import free_entries
from jaxqr.models.joint.coordinates import Constrain, CovarianceMap, Vector, by_parameter, free_vector
from jaxqr.models.joint.density import smooth_members
from jaxqr.models.joint.parameters import (
    JointModel,
    JointParameters,
    ParameterDraws,
    carriers,
    log_prior,
    shape_precision,
)
from jaxqr.models.joint.quadrature.guides import Guides
from jaxqr.models.joint.wiggles import Leading, widths
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray, Scalar


class VectorChart(NamedTuple):
    """Coordinates in which the posterior is nearly normal. The vector *theta* is counted in them from the `origin`.

    theta holds the coefficients, the shape, any climbed effects, and last the SDs and correlations.
    """

    origin: JointParameters
    model: JointModel
    outline: Panel
    """A panel of one row, with the table's columns and factors. The prior needs no more, whatever the table's size."""
    levels: tuple[Float[AnyArray, ""], ...]
    """For each root, how many levels its factor has."""
    information: tuple[Float[AnyArray, " _effects"], ...]
    """For each root, the likelihood's information about each effect. See `CovarianceMap`."""
    wiggles: Leading | None
    """The information about the smooths' coefficients. See `jaxqr.models.joint.wiggles`."""
    climbed: dict[int, Float[AnyArray, " _levels"]]
    """The information about each level's effect, for each factor but the subjects, by the factor's position.

    Those effects are not integrated out but climbed, each in its width as a wiggly coefficient is. The widths' Jacobian
    is the determinant of Laplace's approximation, so the SD has the mode that it would have without its effects.
    """

    @property
    def size(self) -> int:
        """The length of theta."""
        return self.climbed_places.stop + self.count_sds

    @property
    def climbed_places(self) -> slice:
        """Where the climbed effects lie in theta."""
        first = sum(each.size for each in (self.origin.coefficients, *self.origin.shape))
        return slice(first, first + sum(each.size for each in self.climbed.values()))

    @property
    def count_sds(self) -> int:
        """How many of theta's entries, the last, are for SDs and correlations."""
        count = 0 if self.origin.smooth_sds is None else self.origin.smooth_sds.size
        for factor in self.outline.factors:
            rows, _ = free_entries(factor.blocks)
            count += len(rows)
        if self.outline.factors:
            count += 1  # The spread's SD.
        return count

    @property
    def integrated(self) -> list[int]:
        """The positions of the subjects' root and of the spread's."""
        return [at for at in range(len(self.origin.roots)) if at not in self.climbed]

    def joined_root(self, parameters: JointParameters | ParameterDraws) -> Float[AnyArray, "*draws joined joined"]:
        """The block-diagonal root of the covariance of a subject's effects and spread. It serves NumPy or JAX."""
        of_effects, of_spread = (parameters.roots[at] for at in self.integrated)
        arrays = of_effects.__array_namespace__()
        beside = arrays.zeros_like(of_effects[..., :1])
        upper = arrays.concat([of_effects, beside], axis=-1)
        lower = arrays.concat([beside.mT, of_spread], axis=-1)
        return arrays.concat([upper, lower], axis=-2)

    def climbed_effects(self, parameters: JointParameters | ParameterDraws) -> Float[AnyArray, "*draws climbed"]:
        """The effects of all the climbed factors, end to end. It serves NumPy or JAX."""
        nothing = parameters.coefficients[..., :0]
        parts = [parameters.effects[at][..., 0, :] for at in sorted(self.climbed)]
        return nothing.__array_namespace__().concat([nothing, *parts], axis=-1)

    def with_guides(self, guides: Guides) -> "VectorChart":
        """This chart with each root's `information` taken from the guides, or from `climbed`."""
        totals = np.einsum("iis->i", guides.curvature)
        effects_at, spread_at = self.integrated
        by_root = {at: np.sum(each, keepdims=True) for at, each in self.climbed.items()}
        by_root[effects_at] = totals[:-1]
        by_root[spread_at] = totals[-1:]
        return self._replace(information=tuple(by_root[at] for at in sorted(by_root)))

    def with_wiggles(self, information: np.ndarray) -> "VectorChart":
        """This chart with new `wiggles`, from the information about each place of theta."""
        if self.outline.wiggly is None:
            return self
        in_shape = [np.any(self.model.shaping_wiggles(self.outline), axis=0)] * len(self.origin.shape.linear)
        is_wiggly = np.append(np.any(self.outline.wiggly, axis=0), in_shape)
        return self._replace(wiggles=information[: len(is_wiggly)] * is_wiggly)


class Located(NamedTuple):
    """The parameters at one theta, and their prior."""

    parameters: JointParameters
    jacobian: Float[AnyArray, "seen parameters"]
    """The derivatives in theta of what the likelihood sees: coefficients, shape, climbed effects and joined root."""
    log_prior: Scalar
    """The log prior, as a density of theta."""
    gradient: Vector
    """The log prior's gradient."""
    precision: Vector
    """An approximation to the diagonal of the log prior's curvature."""


@standard_promotion
def locate(theta: Vector, chart: VectorChart) -> Located:
    """The parameters at theta, with all that the search needs of them but the likelihood."""
    constrain = _way_back(chart)

    def seen_and_prior(theta: Vector) -> tuple[Array, tuple[JointParameters, Scalar]]:
        """What the likelihood sees, and last the log prior, so that one Jacobian serves both."""
        parameters, log_jacobian = constrain(theta)
        density = log_prior(parameters, chart.model, chart.outline) + log_jacobian
        for at in chart.climbed:
            density += _log_normals(parameters.effects[at], parameters.roots[at])
        root = [chart.joined_root(parameters)] if parameters.roots else []
        parts = [parameters.coefficients, *parameters.shape, chart.climbed_effects(parameters), *root, density]
        return jnp.concatenate([each.ravel() for each in parts]), (parameters, density)

    jacobian, (parameters, density) = jax.jacfwd(seen_and_prior, has_aux=True)(theta)
    precision = _prior_precision(parameters, chart)
    return Located(parameters, jacobian=jacobian[:-1], log_prior=density, gradient=jacobian[-1], precision=precision)


@standard_promotion
def locate_draws(thetas: Float[Array, "draws parameters"], chart: VectorChart) -> tuple[ParameterDraws, Array]:
    """The parameters at many thetas, and how far each coefficient moves for a change of one in its own coordinate."""
    drawn, _ = jax.vmap(_way_back(chart))(thetas)
    members = smooth_members(chart.model, chart.outline)
    if members is None or chart.wiggles is None or drawn.smooth_sds is None:
        return drawn, jnp.ones(())
    by_draw = jax.vmap(widths, (0, None, None))(drawn.smooth_sds, chart.wiggles, members)
    return drawn, by_draw[:, : chart.outline.terms]


def _prior_precision(parameters: JointParameters, chart: VectorChart) -> Vector:
    """The prior's precision in each place of theta. A covariance's coordinates have a scale of one."""
    of_shape = shape_precision(*chart.model.plain_shape(parameters.shape, chart.outline))
    of_coefficients = chart.model.coefficient_precision(chart.outline.penalised)
    precision = by_parameter(of_coefficients, of_shape, chart.size, covariances=1)

    # A wiggly coefficient or a climbed effect is measured in its width, so its prior's and its rows' precisions add up
    # to one.
    members = smooth_members(chart.model, chart.outline)
    if members is not None and chart.wiggles is not None and parameters.smooth_sds is not None:
        of_rows = chart.wiggles * widths(parameters.smooth_sds, chart.wiggles, members) ** 2
        leading = jnp.where(jnp.any(members, axis=0), 1 - of_rows, precision[: len(of_rows)])
        precision = precision.at[: len(of_rows)].set(leading)
    if chart.climbed:
        shares = []
        for at, information in sorted(chart.climbed.items()):
            sd = parameters.roots[at][0]
            shares.append(1 / (1 + information * sd**2))
        precision = precision.at[chart.climbed_places].set(jnp.concatenate(shares))
    return precision


def _log_normals(values: Array, sd: Array) -> Scalar:
    return -jnp.sum((values / sd) ** 2 / 2 + jnp.log(sd))


def _way_back(chart: VectorChart) -> Constrain:
    """The function from theta to the parameters and the log Jacobian."""
    by_root = zip(carriers(chart.outline), chart.levels, chart.information, strict=True)
    maps = [CovarianceMap(factor.blocks, levels, information) for factor, levels, information in by_root]
    origin, constrain = free_vector(chart.origin, maps, smooth_members(chart.model, chart.outline), chart.wiggles)
    if not chart.climbed:
        return lambda theta: constrain(origin + theta)

    def widths_of(parameters: JointParameters, at: int) -> Array:
        """The SD of each level's effect, given the other parameters."""
        return lax.rsqrt(parameters.roots[at] ** -2 + chart.climbed[at])

    def with_climbed(theta: Vector) -> tuple[JointParameters, Scalar]:
        places = chart.climbed_places
        without_climbed = jnp.append(theta[: places.start], theta[places.stop :])
        parameters, log_jacobian = constrain(origin + without_climbed)
        effects = list(parameters.effects)
        first = places.start
        for at, information in sorted(chart.climbed.items()):
            end = first + len(information)
            in_widths = chart.origin.effects[at] / widths_of(chart.origin, at) + theta[first:end]
            effects[at] = in_widths * widths_of(parameters, at)
            log_jacobian += jnp.sum(jnp.log(widths_of(parameters, at)))
            first = end
        return parameters._replace(effects=tuple(effects)), log_jacobian

    return with_climbed
