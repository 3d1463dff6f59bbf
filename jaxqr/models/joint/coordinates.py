"""All parameters but the effects as one free vector, in which the posterior is nearly normal."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxqr.linalg.fusion import elementwise
from jaxqr.mcmc.priors.steps.phi2_covariance import free_entries
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.distribution import KNOTS, ZERO, Shape
from jaxqr.models.joint.guide import Guide
from jaxqr.models.joint.parameters import SIZE_SDS, JointParameters, carriers, count_predictors
from jaxqr.models.joint.wiggles import Leading, Members, least_visible, widths
from jaxqr.panel.axes import AnyArray, AnyEffects, ByTerm, Root, Scalar

Vector = Float[Array, " parameters"]
"""The free vector: the coefficients, the shape, each covariance's coordinates, and last the smooths' SDs'."""
Matrix = Float[Array, "parameters parameters"]
Constrain = Callable[[Vector], tuple[JointParameters, Scalar]]
"""The way back from a free vector to the parameters, with its log Jacobian."""

SMOOTH_LEVELS = 4
"""A smooth's SD moves like that of a factor with so many levels, since only its few smoothest columns tell of it."""


class Position(NamedTuple):
    """All that the Hamiltonian step moves, or the momentum of that."""

    vector: Vector
    """The whitened change in the free vector."""
    deviates: dict[int, AnyEffects]
    """The deviates of each factor but the subjects, by the factor's position."""


class CovarianceMap:
    """The free coordinates of one covariance: a *length* t for each SD, and an r for each correlation.

    A row of the root is its SD times the direction of (sinh(r), 1), and SD = noise sinh(softplus(t) / sqrt(levels)).
    The noise is that in one level's effect. So t is like log(SD) far above that, like the SD below it, and like log(SD)
    again where the data cannot tell it from zero. Its information is then much the same everywhere.
    """

    def __init__(self, blocks: tuple[int, ...], levels: Scalar, information: Float[Array, " effects"]) -> None:
        """`information` is the likelihood's about each effect, summed over the levels."""
        self.entries = free_entries(blocks)
        self.root_levels = jnp.sqrt(levels)
        self.noise = jax.lax.rsqrt(1 + information / levels)

    def free(self, root: Root) -> Float[Array, " entries"]:
        """A root's coordinates: the free entries of a triangle with t on its diagonal and r below."""
        sds = jnp.linalg.norm(root, axis=1)
        lengths = _length(sds / self.noise, self.root_levels)
        if len(root) == 1:
            return lengths
        r = jnp.arcsinh(jnp.tril(root, -1) / jnp.diag(root)[:, None])
        return (r + jnp.diag(lengths))[self.entries]

    def root(self, values: Float[Array, " entries"]) -> tuple[Root, Scalar]:
        """The root that has these coordinates, and the log Jacobian up to a constant."""
        size = len(self.noise)
        if size == 1:
            sds, log_jacobian = self._sds(values)
            return sds[None], log_jacobian
        triangle = jnp.zeros((size, size), values.dtype).at[self.entries].set(values)
        sds, log_jacobian = self._sds(jnp.diag(triangle))
        directions = jnp.sinh(jnp.tril(triangle, -1)) + jnp.eye(size, dtype=values.dtype)
        root = directions * (sds / jnp.linalg.norm(directions, axis=1))[:, None]

        # The Jacobians of the change from each row's SD and direction to its entries, and of the sinh.
        row_of_entry, _ = self.entries
        free_by_row = np.bincount(row_of_entry).astype(values.dtype)
        of_rows = free_by_row * jnp.log(jnp.diag(root)) - jnp.log(sds)
        log_jacobian += jnp.sum(of_rows)
        return root, log_jacobian + jnp.sum(jnp.log(jnp.cosh(jnp.tril(triangle, -1))))

    def _sds(self, lengths: Float[Array, " effects"]) -> tuple[Float[Array, " effects"], Scalar]:
        return self.noise * _sd(lengths, self.root_levels), jnp.sum(_log_slope(lengths, self.root_levels))


def unconstrain(
    parameters: JointParameters, target: Target, guides: Sequence[Guide], wiggles: Leading | None
) -> tuple[Vector, Constrain]:
    """A chain's `free_vector`, with the covariances' coordinates scaled by what its guides know."""
    maps = []
    for factor, guide in zip(carriers(target.panel), guides, strict=True):
        information = jnp.diag(jnp.sum(guide.curvature, axis=-1))
        maps.append(CovarianceMap(factor.blocks, factor.occupied, information))
    return free_vector(parameters, maps, target.members, wiggles)


def free_vector(
    parameters: JointParameters, maps: Sequence[CovarianceMap], members: Members | None, wiggles: Leading | None
) -> tuple[Vector, Constrain]:
    """The parameters' free vector, and the way back. `wiggles` is the information about the smooths' coefficients."""
    covariances = [each.free(root) for each, root in zip(maps, parameters.roots, strict=True)]
    # The intercept is taken net of the excess zeros, since low counts hardly tell the two apart.
    net = _shift_intercept(parameters.coefficients, parameters.shape, sign=-1)
    vector, unravel = ravel_pytree((net, parameters.shape, covariances))

    def constrain(vector: Vector) -> tuple[JointParameters, Scalar]:
        net, shape, covariances = unravel(vector)
        found = [each.root(values) for each, values in zip(maps, covariances, strict=True)]
        roots = tuple(root for root, _ in found)
        log_jacobian = sum((own for _, own in found), 0 * vector[0])
        coefficients = _shift_intercept(net, shape, sign=1)
        return JointParameters(coefficients, shape, parameters.effects, roots), log_jacobian

    if wiggles is None or members is None or parameters.smooth_sds is None:
        return vector, constrain
    return _with_smooths(vector, constrain, parameters.smooth_sds.ravel(), members, wiggles)


def _shift_intercept(coefficients: ByTerm, shape: Shape, sign: int) -> ByTerm:
    """Add to the intercept, or take off it, minus the log chance that a typical row is no excess zero."""
    if len(shape.linear) <= ZERO:
        return coefficients
    is_intercept = np.arange(len(coefficients)) == 0
    return coefficients + sign * jax.nn.softplus(shape.linear[ZERO, 0]) * is_intercept


def _with_smooths(
    plain: Float[Array, " plain"], constrain: Constrain, sds: Float[Array, " sds"], members: Members, wiggles: Leading
) -> tuple[Vector, Constrain]:
    """Measure a free vector's wiggly coefficients in their widths, and append the lengths of the smooths' SDs."""
    size = len(plain)
    noise = least_visible(wiggles, members)
    root_levels = jnp.asarray(SMOOTH_LEVELS**0.5, plain.dtype)

    def scales_at(sds: Array) -> Array:
        return jnp.pad(widths(sds, wiggles, members), (0, size - len(wiggles)), constant_values=1)

    def constrain_smooths(vector: Vector) -> tuple[JointParameters, Scalar]:
        lengths = vector[size:]
        sds = noise * _sd(lengths, root_levels)
        scales = scales_at(sds)
        found, log_jacobian = constrain(vector[:size] * scales)
        log_jacobian += jnp.sum(jnp.log(scales)) + jnp.sum(_log_slope(lengths, root_levels))
        return found._replace(smooth_sds=sds.reshape(len(found.shape.linear) + 1, -1)), log_jacobian

    return jnp.concatenate([plain / scales_at(sds), _length(sds / noise, root_levels)]), constrain_smooths


def by_parameter(
    coefficients: Float[AnyArray, " terms"], shape: Sequence[AnyArray], size: int, covariances: float
) -> Vector:
    """Lay out a number for each place of a free vector of this size.

    `shape` has an array for each field of a `Shape`. All places after those get `covariances`.
    """
    known, _ = ravel_pytree((coefficients, shape))
    return jnp.pad(known, (0, size - len(known)), constant_values=covariances)


def is_moving(target: Target, size: int) -> Vector:
    """Zero for the parameters of columns that are padding, which stay at zero, and one for the others."""
    panel = target.panel
    linear = jnp.broadcast_to(target.model.is_shaping(panel), (count_predictors(panel), len(target.columns)))
    shape = [linear, np.ones(SIZE_SDS.shape, bool), np.ones(len(KNOTS), bool)]
    return by_parameter(panel.is_term.astype(panel.dtype), shape, size, covariances=1)


def _length(sd: Array, root_levels: Scalar) -> Array:
    """The inverse of `_sd`."""
    stretched = root_levels * jnp.arcsinh(sd)
    return stretched + jnp.log(-jnp.expm1(-stretched))


@elementwise
def _sd(length: Array, root_levels: Array) -> Array:
    """An SD over its noise: sinh(softplus(t) / sqrt(levels)). The sinh is written out, as XLA's takes four kernels."""
    grown = jnp.expm1(jax.nn.softplus(length) / root_levels)
    return (grown + grown / (1 + grown)) / 2


@elementwise
def _log_slope(length: Array, root_levels: Array) -> Array:
    """The logarithm of the derivative of `_sd`, up to a constant."""
    stretched = jax.nn.softplus(length)
    return jnp.logaddexp(stretched / root_levels, -stretched / root_levels) + length - stretched
