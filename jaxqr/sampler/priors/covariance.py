"""Priors on a factor's random-effect covariance LL', and the two steps that draw its root L.

The centred step holds the effects alpha still and mixes well when the data pin them down. The non-centred step holds
L^-1 alpha still and mixes well when they do not. Taking both is interweaving (Yu and Meng 2011).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import block_diag

from jaxqr.linalg.gaussian import gaussian_step
from jaxqr.linalg.triangular import cholesky, invert_lower, multiply
from jaxqr.panel import Factor, spans
from jaxqr.sampler.noise import NoiseRequest, StepNoise
from jaxqr.sampler.steps.phi2_covariance import EffectLikelihood, accept, draw_shared_variance


def inverse_gamma_log_density(value: Array, shape: float, scale: float) -> Array:
    """Without the constant, which the paper's improper priors do not have."""
    return -(shape + 1) * jnp.log(value) - scale / value


def inverse_gamma_site(name: str, shape: float, scale: float) -> Array:
    """An inverse-gamma variable of a NumPyro model, proper or not."""
    value = numpyro.sample(name, dist.ImproperUniform(dist.constraints.positive, (), ()))
    numpyro.factor(f"{name}_prior", inverse_gamma_log_density(value, shape, scale))
    return value


class SharedVariance(NamedTuple):
    """The paper's phi^2 I, with phi^2 ~ IG(shape, scale)."""

    shape: float
    scale: float

    def needs(self, factor: Factor) -> NoiseRequest:
        return NoiseRequest((factor.levels * factor.size / 2 + self.shape,), normals=1, uniforms=1)

    def draw_centred(self, supply: StepNoise, factor: Factor, root: Array, effects: Array) -> Array:
        """phi^2 ~ IG(N l / 2 + shape, sum(alpha'alpha) / 2 + scale)."""
        variance = draw_shared_variance(supply.gammas[0], effects, self.scale)
        return jnp.sqrt(variance) * jnp.eye(factor.size, dtype=root.dtype)

    def draw_noncentred(
        self,
        supply: StepNoise,
        factor: Factor,
        root: Array,
        units: Array,
        evidence: EffectLikelihood,
        overrelaxation: Array | float,
    ) -> Array:
        """Propose phi from the likelihood, in which it is a regression coefficient, and accept by the prior."""
        precision = jnp.sum(units * multiply(evidence.precision, units))[None, None]
        step = gaussian_step(precision, jnp.sum(units * evidence.gradient)[None], supply.normals, overrelaxation)
        proposal = root + step[0] * jnp.eye(factor.size, dtype=root.dtype)
        log_ratio = self.log_density(factor.blocks, proposal) - self.log_density(factor.blocks, root)
        return accept(supply.uniforms[0], log_ratio, proposal, root)

    def log_density(self, blocks: tuple[int, ...], root: Array) -> Array:
        """As a density of phi."""
        variance = root[0, 0] ** 2
        return inverse_gamma_log_density(variance, self.shape, self.scale) + jnp.log(variance) / 2

    def sample_site(self, name: str, blocks: tuple[int, ...]) -> Array:
        """L, within a NumPyro model."""
        return jnp.sqrt(inverse_gamma_site(f"{name}_variance", self.shape, self.scale)) * jnp.eye(sum(blocks))


class HalfNormalLkj(NamedTuple):
    """Each SD is half-normal, and each block's correlation matrix is LKJ."""

    sd_scale: float
    correlation_shape: float

    def needs(self, factor: Factor) -> NoiseRequest:
        shapes = tuple((factor.levels - size + row) / 2 for size in factor.blocks for row in range(size))
        return NoiseRequest(shapes, normals=2 * len(_free_entries(factor.blocks)[0]), uniforms=len(factor.blocks) + 1)

    def draw_centred(self, supply: StepNoise, factor: Factor, root: Array, effects: Array) -> Array:
        """Propose each block from IW(N - 1, sum(alpha alpha')) by Bartlett's decomposition; accept by the prior."""
        rows, columns = _free_entries(factor.blocks)
        bartlett = jnp.tril(jnp.zeros_like(root).at[rows, columns].set(supply.normals[: len(rows)]), -1)
        bartlett += jnp.diag(jnp.sqrt(2 * supply.gammas))
        drawn = []
        for index, span in enumerate(spans(factor.blocks)):
            scatter = jnp.sum(effects[span, None] * effects[None, span], axis=-1)
            proposal = multiply(cholesky(scatter), invert_lower(bartlett[span, span]))
            log_ratio = self._over_wishart(proposal) - self._over_wishart(root[span, span])
            drawn.append(accept(supply.uniforms[index], log_ratio, proposal, root[span, span]))
        return block_diag(*drawn)

    def draw_noncentred(
        self,
        supply: StepNoise,
        factor: Factor,
        root: Array,
        units: Array,
        evidence: EffectLikelihood,
        overrelaxation: Array | float,
    ) -> Array:
        """Regress on L's entries under normal priors, which are the half-normals; accept by the rest of the prior."""
        rows, columns = _free_entries(factor.blocks)
        pairs = units[columns, None] * units[None, columns]
        precision = jnp.sum(evidence.precision[rows][:, rows] * pairs, axis=-1)
        precision += jnp.eye(len(rows), dtype=root.dtype) / self.sd_scale**2
        gradient = jnp.sum(evidence.gradient[rows] * units[columns], axis=-1) - root[rows, columns] / self.sd_scale**2
        step = gaussian_step(precision, gradient, supply.normals[len(rows) :], overrelaxation)
        proposal = root.at[rows, columns].add(step)
        log_ratio = sum(self._over_normal(proposal[s, s]) - self._over_normal(root[s, s]) for s in spans(factor.blocks))
        return accept(supply.uniforms[-1], jnp.asarray(log_ratio), proposal, root)

    def log_density(self, blocks: tuple[int, ...], root: Array) -> Array:
        """As a density of L's free entries."""
        sds = jnp.linalg.norm(root, axis=1)
        total = jnp.sum(dist.HalfNormal(self.sd_scale).log_prob(sds))
        for span in spans(blocks):
            if (size := span.stop - span.start) > 1:
                lkj = dist.LKJCholesky(size, self.correlation_shape, validate_args=False)
                unit = root[span, span] / sds[span, None]
                total += lkj.log_prob(unit) + jnp.sum(jnp.log(jnp.diag(unit)) - jnp.arange(size) * jnp.log(sds[span]))
        return total

    def sample_site(self, name: str, blocks: tuple[int, ...]) -> Array:
        """L, within a NumPyro model."""
        sds = numpyro.sample(f"{name}_sd", dist.HalfNormal(self.sd_scale).expand([sum(blocks)]).to_event(1))
        correlations = [
            numpyro.sample(f"{name}_block_{index}", dist.LKJCholesky(size, self.correlation_shape)) if size > 1 else 1.0
            for index, size in enumerate(blocks)
        ]
        return sds[:, None] * block_diag(*correlations)

    def _over_wishart(self, root: Array) -> Array:
        """The log of target over proposal in the centred step."""
        variances = jnp.sum(root**2, axis=1)
        log_determinant = jnp.sum(jnp.log(jnp.diag(root) ** 2 / variances))
        power = self.correlation_shape - 1 + len(root) / 2
        return power * log_determinant - jnp.sum(variances) / (2 * self.sd_scale**2)

    def _over_normal(self, root: Array) -> Array:
        """The log of target over proposal in the non-centred step: the LKJ, and the Jacobian of each row's length."""
        variances, row = jnp.sum(root**2, axis=1)[1:], jnp.arange(1, len(root), dtype=root.dtype)
        power = len(root) - row + 2 * self.correlation_shape - 2
        return jnp.sum(power * jnp.log(jnp.diag(root)[1:] ** 2 / variances) - row * jnp.log(variances)) / 2


def _free_entries(blocks: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Rows and columns of the entries of L that may be other than zero."""
    block = np.repeat(np.arange(len(blocks)), blocks)
    return np.nonzero(np.tril(block[:, None] == block))


Covariance = SharedVariance | HalfNormalLkj
