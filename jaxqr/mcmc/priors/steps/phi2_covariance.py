"""Step 8: the random effects' variance phi^2 or, beyond the paper, their whole covariance Sigma = LL'.

There are two ways to draw it. The centred one, which is the paper's, holds the effects alpha still, and mixes well when
the data pin them down. The non-centred one holds the standardised effects u = L^-1 alpha still, so that L is a set of
regression coefficients in eta, and mixes well when they do not. Taking both in turn is interweaving (Yu and Meng 2011).

Only the paper's step is conjugate. The others here propose, and `jaxqr.mcmc.priors.covariance` accepts or rejects.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxqr.linalg.gaussian import Overrelaxation, gaussian_step
from jaxqr.linalg.triangular import cholesky, invert_lower, multiply, solve_lower
from jaxqr.mcmc.noise import StepNoise
from jaxqr.panel import Factor, spans
from jaxqr.panel.axes import Effects, Hyperparameter, Root, Scalar
from jaxqr.panel.blocks import Moves
from jaxqr.panel.elimination import Eliminated


def draw_shared_variance(noise: StepNoise, effects: Effects, prior_scale: Hyperparameter) -> Scalar:
    """phi^2 | alpha ~ IG(N l / 2 + b1, sum(alpha'alpha) / 2 + b2). It takes one gamma of that shape."""
    return (jnp.sum(effects**2) / 2 + prior_scale) / noise.gammas[0]


def bartlett_shapes(factor: Factor) -> tuple[Scalar, ...]:
    """The shapes of the gammas that `propose_inverse_wisharts` takes, one for each effect."""
    shapes = []
    for size in factor.blocks:
        # The floor matters only for a block that has too few levels for a proposal.
        shapes += [jnp.maximum(factor.occupied - size + row, 1) / 2 for row in range(size)]
    return tuple(shapes)


def propose_inverse_wisharts(
    noise: StepNoise, blocks: tuple[int, ...], effects: Effects
) -> Iterator[tuple[slice, Float[Array, "block block"]]]:
    """Each block's place, and the root of a draw from IW(N - 1, sum(alpha alpha')), by Bartlett's decomposition.

    It takes the first of the normals, one for each free entry of L. That distribution does not exist for a block of N
    or more effects, which must reject the proposal and is left to the non-centred draw.
    """
    rows, columns = free_entries(blocks)
    zeros = jnp.zeros((len(effects), len(effects)), effects.dtype)
    bartlett = jnp.tril(zeros.at[rows, columns].set(noise.normals[: len(rows)]), -1)
    bartlett += jnp.diag(jnp.sqrt(2 * noise.gammas))
    for span in spans(blocks):
        scatter = jnp.sum(effects[span, None] * effects[None, span], axis=-1)
        yield span, multiply(cholesky(scatter), invert_lower(bartlett[span, span]))


class NonCentred(NamedTuple):
    """The likelihood of L when alpha = Lu and u is held still."""

    root: Root
    """The current L."""
    standardised: Effects
    """The standardised effects, u."""
    precision: Float[Array, "effects effects levels"]
    """The curvature of the log-likelihood in each level's alpha."""
    gradient: Effects
    """The gradient of the log-likelihood, at the current alpha."""

    @classmethod
    def of(cls, equations: Eliminated, moves: Moves, before: Effects, effects: Effects, root: Root) -> "NonCentred":
        """The likelihood at `effects`, from equations that were formed at the effects `before`."""
        block = equations.likelihood
        gradient = block.gradient_after(equations.factor, moves) - multiply(block.own, effects - before)
        return cls(root, solve_lower(root, effects), block.own, gradient)

    def propose_shared_sd(self, noise: StepNoise, overrelaxation: Overrelaxation) -> Root:
        """Propose phi I, from the regression on q'u under a flat prior. With H the curvature and g the gradient,

        new phi - phi ~ N(sum(u'g) / P, 1 / P),        P = sum(u'Hu).
        """
        u = self.standardised
        precision = jnp.sum(u * multiply(self.precision, u))[None, None]
        gradient = jnp.sum(u * self.gradient)[None]
        step = gaussian_step(precision, gradient, noise.normals, overrelaxation)
        return self.root + step[0] * jnp.eye(len(self.root), dtype=self.root.dtype)

    def propose_entries(
        self, noise: StepNoise, blocks: tuple[int, ...], prior_sd: Hyperparameter, overrelaxation: Overrelaxation
    ) -> Root:
        """Propose L, from the regression in which its free entry (a, b) has the column q_a u_b.

        Each entry has the prior N(0, prior_sd^2). The draw takes the normals that `propose_inverse_wisharts` leaves.
        """
        root = self.root
        u = self.standardised
        rows, columns = free_entries(blocks)
        pairs = u[columns, None] * u[None, columns]
        precision = jnp.sum(self.precision[rows][:, rows] * pairs, axis=-1)
        precision += jnp.eye(len(rows), dtype=root.dtype) / prior_sd**2
        gradient = jnp.sum(self.gradient[rows] * u[columns], axis=-1) - root[rows, columns] / prior_sd**2
        step = gaussian_step(precision, gradient, noise.normals[len(rows) :], overrelaxation)
        return root.at[rows, columns].add(step)


def accept(uniform: Scalar, log_ratio: Scalar, proposal: Root, current: Root) -> Root:
    """The Metropolis-Hastings choice: the proposal, with probability min(1, exp(log_ratio))."""
    return jnp.where(jnp.log(uniform) < log_ratio, proposal, current)


def free_entries(blocks: tuple[int, ...]) -> tuple[Int[np.ndarray, " entries"], ...]:
    """Rows and columns of the entries of L that may be other than zero."""
    block = np.repeat(np.arange(len(blocks)), blocks)
    return np.nonzero(np.tril(block[:, None] == block))
