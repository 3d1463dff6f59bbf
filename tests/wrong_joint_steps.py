"""Deliberate mistakes in the joint model. A statistical test earns its place by failing on one of them."""

import jax.numpy as jnp
import numpy as np

from jaxqr.analysis.joint import covariances, equations, jacobian
from jaxqr.joint import distribution, scores
from jaxqr.joint.steps import effects, shared
from jaxqr.sampler.priors import covariance


def crossing_knots(patch):
    """Levels that cross are left so."""
    right = distribution.make_knots
    patch.setattr(distribution, "make_knots", lambda linear, gaps, scale: right(linear, gaps - np.inf, scale))


def extra_jacobian(patch):
    """The non-centred move keeps the normal's determinant, which its Jacobian should cancel."""
    right = shared._log_prior_ratio

    def wrong(target, directions, here, there):
        changes = (jnp.log(jnp.diag(new) / jnp.diag(old)) for new, old in zip(there.roots, here.roots, strict=True))
        determinants = (each.factor.levels * change.sum() for each, change in zip(directions, changes, strict=True))
        return right(target, directions, here, there) - sum(determinants)

    patch.setattr(shared, "_log_prior_ratio", wrong)


def no_lkj(patch):
    """The non-centred move forgets the LKJ and the Jacobian from L to the SDs and correlations."""
    half_normals = lambda self, blocks, root: -jnp.sum(root**2) / (2 * self.sd_scale**2)  # noqa: E731
    patch.setattr(covariance.HalfNormalLkj, "log_density", half_normals)


def followers_unweighed(patch):
    """A wider factor's move ignores the prior of the nested effects that it shears."""
    patch.setattr(effects, "sum_segments", lambda values, codes, count: 0)


def free_exchange(patch):
    """The shared moves weigh the prior of L alone, so an exchange between crossed factors costs nothing."""

    def wrong(target, directions, here, there):
        blocks = [each.factor.blocks for each in directions]
        parts = zip(target.priors, blocks, there.roots, here.roots, strict=True)
        return sum(prior.log_density(each, new) - prior.log_density(each, old) for prior, each, new, old in parts)

    patch.setattr(shared, "_log_prior_ratio", wrong)


def variance_shape(patch):
    """The centred draw of a covariance counts half of the levels."""
    right = covariance.bartlett_shapes
    patch.setattr(covariance, "bartlett_shapes", lambda factor: tuple(each / 2 for each in right(factor)))


def unjittered(patch):
    """The scores take the jitter to be one half always."""
    right = scores.share_below
    patch.setattr(scores, "share_below", lambda *arguments: jnp.round(right(*arguments)))


def effects_held_still(patch):
    """J leaves out how the parameters move the effects' conditional law."""
    patch.setattr(jacobian, "_slopes_through_effects", lambda moments, moves: (0, 0, 0, 0))


def roots_see_no_move(patch):
    """J leaves out that the effects' move with the location changes their scatter."""
    patch.setattr(covariances.Covariance, "score_change", lambda self, changes: np.zeros((len(changes), self.size)))


def no_regression(patch):
    """A subject's part of the location's equation leaves out the regression of its effects."""
    patch.setattr(equations, "lies_within", lambda inner, outer: False)


def no_widening(patch):
    """The equations leave out the chain's step of mean(b)."""
    patch.setattr(equations.JointEquations, "_widening", lambda self: 0 * self.posterior.mean_curves)
