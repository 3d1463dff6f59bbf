"""All parameters but the effects as one free vector, in which the posterior is nearly normal."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxqr.linalg.fusion import elementwise
from jaxqr.mcmc.priors.steps.phi2_covariance import free_entries
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.distribution import KNOTS, Shape
from jaxqr.models.joint.guide import Guide
from jaxqr.models.joint.parameters import SIZE_SDS, JointParameters, carriers, count_predictors
from jaxqr.models.joint.wiggles import Leading, Members, least_visible, widths
from jaxqr.panel.axes import ByTerm, Root, Scalar

Vector = Float[Array, " parameters"]

SMOOTH_LEVELS = 4
"""A smooth's SD moves like that of a factor with so many levels, since only its few smoothest columns tell of it."""


def unconstrain(
    parameters: JointParameters, target: Target, guides: Sequence[Guide], wiggles: Leading | None
) -> tuple[Vector, Callable[[Vector], tuple[JointParameters, Scalar]]]:
    """A chain's `free_vector`, in the units that its guides give."""
    maps = [
        CovarianceMap(factor.blocks, factor.occupied, jnp.diag(jnp.sum(guide.curvature, axis=-1)))
        for factor, guide in zip(carriers(target.panel), guides, strict=True)
    ]
    return free_vector(parameters, maps, target.members, wiggles)


def free_vector(
    parameters: JointParameters, maps: Sequence["CovarianceMap"], members: Members | None, wiggles: Leading | None
) -> tuple[Vector, Callable[[Vector], tuple[JointParameters, Scalar]]]:
    """The vector, and the way back with its log Jacobian.

    The intercept is taken net of the excess zeros, since low counts hardly tell the two apart. `wiggles` is the
    information about the smooths' coefficients, if there are any. Their SDs then come last.
    """

    def net(coefficients: ByTerm, shape: Shape, sign: int) -> ByTerm:
        if len(shape.linear) < 3:
            return coefficients
        return coefficients + sign * jax.nn.softplus(shape.linear[2, 0]) * (np.arange(len(coefficients)) == 0)

    covariances = [each.free(root) for each, root in zip(maps, parameters.roots, strict=True)]
    coefficients = net(parameters.coefficients, parameters.shape, -1)
    vector, unravel = ravel_pytree((coefficients, parameters.shape, covariances))

    def constrain(vector: Vector) -> tuple[JointParameters, Scalar]:
        coefficients, shape, covariances = unravel(vector)
        found = [each.root(values) for each, values in zip(maps, covariances, strict=True)]
        roots = tuple(root for root, _ in found)
        jacobian = sum((each for _, each in found), 0 * vector[0])
        return JointParameters(net(coefficients, shape, 1), shape, parameters.effects, roots), jacobian

    if wiggles is None or members is None or parameters.smooth_sds is None:
        return vector, constrain
    unit = least_visible(wiggles, members)
    count = jnp.asarray(SMOOTH_LEVELS**0.5, vector.dtype)

    def scales(sds: Array) -> Vector:
        return jnp.pad(widths(sds, wiggles, members), (0, len(vector) - len(wiggles)), constant_values=1)

    def constrain_smooths(longer: Vector) -> tuple[JointParameters, Scalar]:
        lengths = longer[len(vector) :]
        own = scales(sds := unit * _sd(lengths, count))
        found, jacobian = constrain(longer[: len(vector)] * own)
        jacobian += jnp.sum(jnp.log(own)) + jnp.sum(_log_slope(lengths, count))
        return found._replace(smooth_sds=sds.reshape(len(found.shape.linear) + 1, -1)), jacobian

    sds = parameters.smooth_sds.ravel()
    return jnp.concatenate([vector / scales(sds), _length(sds / unit, count)]), constrain_smooths


def by_parameter(coefficients: ByTerm, shape: Shape, size: int, covariances: float) -> Vector:
    """A number for each place of that vector."""
    known = ravel_pytree((coefficients, shape))[0]
    return jnp.pad(known, (0, size - len(known)), constant_values=covariances)


def is_moving(target: Target, size: int) -> Vector:
    """Zero for the parameters of columns that are padding, which stay at zero. One for the others."""
    linear = jnp.broadcast_to(
        target.model.is_shaping(target.panel), (count_predictors(target.panel), len(target.columns))
    )
    shape = Shape(linear, np.ones(SIZE_SDS.shape, bool), np.ones(len(KNOTS), bool))
    return by_parameter(target.panel.is_term.astype(target.panel.dtype), shape, size, 1)


class CovarianceMap:
    """A row of a root is its SD times the direction of (sinh(r), 1), and SD = unit sinh(softplus(t) / sqrt(levels)).

    The unit is the noise in one level's effect. So t is like log(SD) far above that, like the SD below it, and like
    log(SD) again where the data cannot tell it from zero. Its information is then much the same everywhere.
    """

    def __init__(self, blocks: tuple[int, ...], levels: Scalar, information: Float[Array, " effects"]) -> None:
        """`information` is the likelihood's about each effect, summed over the levels."""
        self.entries = free_entries(blocks)
        self.count = jnp.sqrt(levels)
        self.unit = jax.lax.rsqrt(1 + information / levels)

    def free(self, root: Root) -> Float[Array, " entries"]:
        lengths = _length(jnp.linalg.norm(root, axis=1) / self.unit, self.count)
        if len(root) == 1:
            return lengths
        return (jnp.arcsinh(jnp.tril(root, -1) / jnp.diag(root)[:, None]) + jnp.diag(lengths))[self.entries]

    def root(self, values: Float[Array, " entries"]) -> tuple[Root, Scalar]:
        size = len(self.unit)
        matrix = values[None] if size == 1 else jnp.zeros((size, size), values.dtype).at[self.entries].set(values)
        lengths = values if size == 1 else jnp.diag(matrix)
        sds = self.unit * _sd(lengths, self.count)
        jacobian = jnp.sum(_log_slope(lengths, self.count))
        if size == 1:
            return sds[None], jacobian
        rows = jnp.sinh(jnp.tril(matrix, -1)) + jnp.eye(size, dtype=values.dtype)
        root = rows * (sds / jnp.linalg.norm(rows, axis=1))[:, None]
        polar = np.bincount(self.entries[0]).astype(values.dtype) * jnp.log(jnp.diag(root)) - jnp.log(sds)
        return root, jacobian + jnp.sum(polar) + jnp.sum(jnp.log(jnp.cosh(jnp.tril(matrix, -1))))


def _length(sd: Array, count: Scalar) -> Array:
    """The inverse of `_sd`."""
    stretched = count * jnp.arcsinh(sd)
    return stretched + jnp.log(-jnp.expm1(-stretched))


@elementwise
def _sd(length: Array, count: Scalar) -> Array:
    """The sinh is written out, since XLA's own takes four kernels."""
    grown = jnp.expm1(jax.nn.softplus(length) / count)
    return (grown + grown / (1 + grown)) / 2


@elementwise
def _log_slope(length: Array, count: Scalar) -> Array:
    """Of `_sd`, up to a constant."""
    stretched = jax.nn.softplus(length)
    return jnp.logaddexp(stretched / count, -stretched / count) + length - stretched
