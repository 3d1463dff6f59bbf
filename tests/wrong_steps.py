"""Deliberate mistakes in the sampler. A statistical test earns its place by failing on one of them."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxqr.mcmc.noise import NoiseRequest
from jaxqr.mcmc.priors import coefficients, covariance
from jaxqr.models.separate import chain, sweeps
from jaxqr.models.separate.steps import phi_collapsed, phi_ridges, v_mixing, z_latent
from jaxqr.panel import Panel, elimination, factor
from jaxqr.panel.dummies import Dummies
from jaxqr.panel.gaussian_rows import GaussianRows


def scale_shape(patch):
    """sigma's shape counts nine tenths of the rows."""
    patch.setitem(chain.SWEEPS, "blocked", sweeps.SWEEPS["blocked"]._replace(shape_per_row=0.9))


def larger_root(patch):
    """The GIG draw always takes its larger root."""
    right = v_mixing.gig_from_noise
    patch.setattr(v_mixing, "gig_from_noise", lambda ratio, spread, uniform: right(ratio, spread, 0 * uniform))


def penalty_shape(patch):
    """lambda^2 counts the unpenalised intercept."""
    patch.setattr(
        coefficients.Lasso,
        "noise_request",
        lambda self, each: NoiseRequest((len(each) + self.shape,), len(each), len(each)),
    )


def variance_shape(patch):
    """phi^2 counts subjects and not effects."""
    needs = lambda self, factor: NoiseRequest((factor.levels / 2 + self.shape,), 1, 1)  # noqa: E731
    patch.setattr(covariance.SharedVariance, "noise_request", needs)


def always_accept(patch):
    """The covariance steps skip their Metropolis correction."""
    patch.setattr(covariance, "accept", lambda uniform, log_ratio, proposal, current: proposal)


def one_way_ring(patch):
    """The slice step always goes round its ring the same way, although xi's sign is forgotten."""
    right = phi_collapsed.ring
    wrong = lambda noise, spread: right(noise._replace(uniforms=noise.uniforms.at[2].set(0)), spread)  # noqa: E731
    patch.setattr(phi_collapsed, "ring", wrong)


def no_determinant(patch):
    """The collapsed likelihood lacks one level's share of its determinant."""
    right = phi_collapsed.log_likelihood_ratio
    wrong = lambda sds, sd, h, b: right(sds, sd, h, b) + jnp.log1p(sds**2 * h[0]) / 2  # noqa: E731
    patch.setattr(phi_collapsed, "log_likelihood_ratio", wrong)


def sd_without_prior(patch):
    """The step for each of several SDs takes their prior to be twice as wide."""
    right = sweeps.draw_each_sd
    patch.setattr(sweeps, "draw_each_sd", lambda *given: right(*given[:-1], lambda sds: given[-1](sds / 2)))


def shares_without_determinant(patch):
    """The likelihood by which nested intercepts share their variance lacks its determinant."""
    right = phi_ridges._integrated
    patch.setattr(phi_ridges, "_integrated", lambda precision, square: right(1 + 0 * precision, square / precision))


def padding_counted(patch):
    """A covariance's degrees of freedom count an empty level."""
    right = covariance.bartlett_shapes
    patch.setattr(covariance, "bartlett_shapes", lambda factor: right(replace(factor, occupied=factor.occupied + 1)))


def floors_forgotten(patch):
    """A standardised dummy is taken to be zero outside its level."""
    right = Dummies.on_dummies
    patch.setattr(Dummies, "on_dummies", lambda self, sums: right(replace(self, floors=0 * self.floors), sums))


def pairs_forgotten(patch):
    """A subject's intercept is taken to link no two of its rows' indicators."""
    patch.setattr(Dummies, "within_subjects", lambda self, values, pairs: 0)


def no_jacobian(patch):
    """The non-centred step forgets the LKJ and its Jacobian."""
    patch.setattr(covariance.HalfNormalLkj, "_noncentred_weight", lambda self, root: jnp.zeros(()))


def nested_factors_apart(patch):
    """A wider factor's precision ignores the narrower factor that was integrated out."""
    right = elimination._subtract
    patch.setattr(elimination, "_subtract", lambda block, *rest: right(block, *rest)._replace(own=block.own))


def stale_rows(patch):
    """A crossed factor does not see the other factor's move."""
    patch.setattr(GaussianRows, "after", lambda self, shift: self)


def shifted_interval(patch):
    """The interval of a count leaves out the level p."""
    right = z_latent.latent_bounds
    patch.setattr(z_latent, "latent_bounds", lambda counts, quantile: right(counts, 0 * quantile))


def between_columns_unseen(patch):
    """The effects do not see the move of the coefficients that are constant within subjects."""
    right = Panel.split
    patch.setattr(Panel, "split", lambda self, coefficients: right(self, coefficients)._replace(intercepts=None))


def tiles_misread(patch):
    """A sum by level counts the last tile toward the first subject."""
    right = factor.sum_segments

    def wrong(values, codes, count, axis):
        return right(values, codes * (np.arange(len(codes)) < len(codes) - 1), count, axis)

    patch.setattr(factor, "sum_segments", wrong)
