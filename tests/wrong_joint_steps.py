"""Deliberate mistakes in the joint sweep. Each is scaled by a traced flag, so one compiled program serves for all."""

import jax.numpy as jnp

from jaxqr.models.joint import chain, coordinates, guide, noise, parameters
from jaxqr.models.joint.steps import subjects


def no_jacobian(patch, flag):
    """A covariance's coordinates forget their Jacobian."""
    right = coordinates.CovarianceMap.root

    def wrong(self, values):
        root, jacobian = right(self, values)
        return root, jacobian * (1 - flag())

    patch.setattr(coordinates.CovarianceMap, "root", wrong)


def no_reversal(patch, flag):
    """A subject's proposal from the guide is taken to be symmetric."""
    right = subjects.sum_slices
    patch.setattr(subjects, "sum_slices", lambda values: right(values) * (1 - flag()))


def no_determinant(patch, flag):
    """The effects follow the other parameters without the Jacobian of their deviates."""
    right = guide.Conditional.log_prior

    def wrong(self, deviates):
        return right(self, deviates) + flag() * jnp.log(self.cholesky[0, 0])

    patch.setattr(guide.Conditional, "log_prior", wrong)


def wide_intercept(patch, flag):
    """The centred draw of the intercept is half again as wide."""
    right = chain.draw_intercept
    patch.setattr(chain, "draw_intercept", lambda normals, *rest: right(normals * (1 + flag() / 2), *rest))


def spare_slopes(patch, flag):
    """The slopes' prior counts the columns that are padding."""
    right = parameters._slope_scatter
    patch.setattr(parameters, "_slope_scatter", lambda shape, count: right(shape, count + 8 * flag()))


def lost_degree(patch, flag):
    """A covariance's chi-square has a degree of freedom too few."""
    right = noise._gammas
    patch.setattr(noise, "_gammas", lambda shapes, normals: right([each - flag() / 2 for each in shapes], normals))


MISTAKES = (no_jacobian, no_reversal, no_determinant, wide_intercept, spare_slopes, lost_degree)
