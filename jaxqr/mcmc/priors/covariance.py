"""Priors on a factor's random-effect covariance Sigma = LL'. Each has these members:

noise_request       the random numbers that its two draws take between them
draw_centred        L given the effects; see `jaxqr.mcmc.priors.steps.phi2_covariance`
draw_noncentred     L given the standardised effects
log_sd_density      of a lone effect's SD, up to a constant; see `jaxqr.models.separate.steps.phi_collapsed`
log_density         for `core.log_density`
sample_site         for `core.numpyro_model`
is_vague            whether it is wide enough for that step, whose size comes from the likelihood
has_correlations    whether there are correlations to report
describe            its words in `print(fit)`
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxqr.linalg.gaussian import Overrelaxation
from jaxqr.linalg.triangular import solve_lower
from jaxqr.mcmc.noise import NoiseRequest, StepNoise
from jaxqr.mcmc.on_demand import dist, numpyro
from jaxqr.mcmc.priors.inverse_gamma import inverse_gamma_log_density, inverse_gamma_site
from jaxqr.mcmc.priors.steps.phi2_covariance import (
    NonCentred,
    accept,
    bartlett_shapes,
    draw_shared_variance,
    free_entries,
    propose_inverse_wisharts,
)
from jaxqr.panel import Factor, spans
from jaxqr.panel.axes import Effects, Root, Scalar


class SharedVariance(NamedTuple):
    """The paper's Sigma = phi^2 I, with phi^2 ~ IG(shape, scale)."""

    shape: float
    scale: float

    @property
    def has_correlations(self) -> bool:
        return False

    @property
    def is_vague(self) -> bool:
        return self.shape < 0

    def describe(self, correlated: bool) -> list[str]:
        return [f"phi^2 ~ InverseGamma({self.shape:g}, {self.scale:g})"]

    def noise_request(self, factor: Factor) -> NoiseRequest:
        posterior_shape = factor.occupied * factor.size / 2 + self.shape
        return NoiseRequest(gamma_shapes=(posterior_shape,), normals=1, uniforms=1)

    def draw_centred(self, noise: StepNoise, factor: Factor, root: Root, effects: Effects) -> Root:
        return jnp.sqrt(draw_shared_variance(noise, effects, self.scale)) * jnp.eye(factor.size, dtype=root.dtype)

    def draw_noncentred(
        self, noise: StepNoise, factor: Factor, likelihood: NonCentred, overrelaxation: Overrelaxation
    ) -> Root:
        """The proposal is the likelihood, so the prior alone decides whether to accept."""
        root = likelihood.root
        proposal = likelihood.propose_shared_sd(noise, overrelaxation)
        log_ratio = self.log_density(factor.blocks, proposal) - self.log_density(factor.blocks, root)
        return accept(noise.uniforms[0], log_ratio, proposal, root)

    def log_sd_density(self, sd: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """The log-density of phi: that of phi^2, with its Jacobian."""
        return inverse_gamma_log_density(sd**2, self.shape, self.scale) + jnp.log(sd**2) / 2

    def log_density(self, blocks: tuple[int, ...], root: Root) -> Scalar:
        """The log prior of the root, as a density of phi."""
        return self.log_sd_density(root[0, 0])

    def sample_site(self, name: str, blocks: tuple[int, ...]) -> Root:
        return jnp.sqrt(inverse_gamma_site(f"{name}_variance", self.shape, self.scale)) * jnp.eye(sum(blocks))


class HalfNormalLkj(NamedTuple):
    """Each SD ~ HalfNormal(sd_scale), and each block's correlation matrix R ~ LKJ(correlation_shape)."""

    sd_scale: float
    correlation_shape: float

    @property
    def has_correlations(self) -> bool:
        return True

    @property
    def is_vague(self) -> bool:
        return self.sd_scale >= 0.5

    def describe(self, correlated: bool) -> list[str]:
        """`correlated` says whether any block holds more than one effect."""
        correlations = [f"correlations ~ LKJ({self.correlation_shape:g})"] if correlated else []
        return [f"SDs ~ HalfNormal({self.sd_scale:g})", *correlations]

    def noise_request(self, factor: Factor) -> NoiseRequest:
        # Each draw takes a normal for every free entry. The centred one accepts block by block, the other all at once.
        rows, _ = free_entries(factor.blocks)
        entries = len(rows)
        return NoiseRequest(bartlett_shapes(factor), normals=2 * entries, uniforms=len(factor.blocks) + 1)

    def draw_centred(self, noise: StepNoise, factor: Factor, root: Root, effects: Effects) -> Root:
        drawn = []
        for index, (span, proposal) in enumerate(propose_inverse_wisharts(noise, factor.blocks, effects)):
            log_ratio = self._centred_weight(proposal) - self._centred_weight(root[span, span])
            log_ratio = jnp.where(factor.occupied > len(proposal), log_ratio, -jnp.inf)
            drawn.append(accept(noise.uniforms[index], log_ratio, proposal, root[span, span]))
        return block_diag(*drawn)

    def draw_noncentred(
        self, noise: StepNoise, factor: Factor, likelihood: NonCentred, overrelaxation: Overrelaxation
    ) -> Root:
        root = likelihood.root
        weight = self._noncentred_weight
        proposal = likelihood.propose_entries(noise, factor.blocks, self.sd_scale, overrelaxation)
        log_ratio = sum(weight(proposal[span, span]) - weight(root[span, span]) for span in spans(factor.blocks))
        return accept(noise.uniforms[-1], jnp.asarray(log_ratio), proposal, root)

    def log_sd_density(self, sd: Float[Array, "*points"]) -> Float[Array, "*points"]:
        return -((sd / self.sd_scale) ** 2) / 2

    def log_density(self, blocks: tuple[int, ...], root: Root) -> Scalar:
        """The log prior of L's free entries. It has the Jacobian from each row of L to its length and direction."""
        sds = jnp.linalg.norm(root, axis=1)
        total = jnp.sum(self.log_sd_density(sds) - jnp.log(self.sd_scale * (math.pi / 2) ** 0.5))
        for span, size in zip(spans(blocks), blocks, strict=True):
            if size > 1:
                lkj = dist.LKJCholesky(size, self.correlation_shape, validate_args=False)
                directions = root[span, span] / sds[span, None]
                log_lkj = lkj.log_prob(directions)
                log_jacobian = jnp.sum(jnp.log(jnp.diag(directions)) - jnp.arange(size) * jnp.log(sds[span]))
                total += log_lkj + log_jacobian
        return total

    def sample_site(self, name: str, blocks: tuple[int, ...]) -> Root:
        sds = numpyro.sample(f"{name}_sd", dist.HalfNormal(self.sd_scale).expand([sum(blocks)]).to_event(1))
        correlations = [
            numpyro.sample(f"{name}_block_{index}", dist.LKJCholesky(size, self.correlation_shape)) if size > 1 else 1.0
            for index, size in enumerate(blocks)
        ]
        return sds[:, None] * block_diag(*correlations)

    def _centred_weight(self, root: Float[Array, "block block"]) -> Scalar:
        """log(conditional / proposal) for a block of l effects. The effects cancel, which leaves

        (correlation_shape - 1 + l / 2) log det R - sum(SD^2) / (2 sd_scale^2).
        """
        variances = jnp.sum(root**2, axis=1)
        log_determinant = jnp.sum(jnp.log(jnp.diag(root) ** 2 / variances))
        power = self.correlation_shape - 1 + len(root) / 2
        return power * log_determinant - jnp.sum(variances) / (2 * self.sd_scale**2)

    def _noncentred_weight(self, root: Float[Array, "block block"]) -> Scalar:
        """log(conditional / proposal) for a block.

        An SD is the length of its row of L, so the proposal's normal priors on the entries cancel the half-normals.
        That leaves the LKJ and the Jacobian of `log_density`, to which the first row adds nothing.
        """
        variances = jnp.sum(root**2, axis=1)[1:]
        row = jnp.arange(1, len(root), dtype=root.dtype)
        power = len(root) - row + 2 * self.correlation_shape - 2
        return jnp.sum(power * jnp.log(jnp.diag(root)[1:] ** 2 / variances) - row * jnp.log(variances)) / 2


CovariancePrior = SharedVariance | HalfNormalLkj


def log_effects(factor: Factor, effects: Effects, root: Root) -> Scalar:
    """alpha ~ N(0, LL'), as the density of L^-1 alpha and its Jacobian."""
    standardised = jnp.sum(dist.Normal().log_prob(solve_lower(root, effects)), where=factor.is_occupied)
    return standardised - factor.occupied * jnp.sum(jnp.log(jnp.diag(root)))
