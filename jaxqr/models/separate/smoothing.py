"""Ways to turn a response y into a continuous latent response z, whose p quantile is eta.

Each is a frozen dataclass, registered as a pytree, with a `name`, `moves_target`, each row's `log_likelihood`, and
`residuals`, which returns its form of step 1 (see `steps.z_latent`).
The key that `residuals` gets is the same for the whole of a replicate.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqr.linalg.xla import standard_promotion
from jaxqr.mcmc.loss import check_loss
from jaxqr.mcmc.on_demand import dist
from jaxqr.models.separate.steps.z_latent import (
    ResidualStep,
    Values,
    jittered,
    known,
    laplace_masses,
    latent_bounds,
    stratified,
    truncated,
    unrounded,
)
from jaxqr.panel.axes import ByRow, Scalar, Strata


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jitter:
    """z = log(y + u - p) with a fresh uniform u in every sweep, or log(zeta) where y + u <= p."""

    name: ClassVar[str] = "jitter"
    moves_target: ClassVar[bool] = True
    """Whether z is redrawn with no regard to the chain, so that each sweep has another posterior."""

    zeta: float = 1e-5

    @standard_promotion
    def residuals(
        self, key: PRNGKeyArray, counts: ByRow, quantile: Scalar, strata: Strata | None = None
    ) -> ResidualStep:
        return jittered(counts, quantile, self.zeta, strata)

    @standard_promotion
    def log_likelihood(self, counts: Values, linear: Values, scale: Values, quantile: Scalar) -> Values:
        """The asymmetric Laplace log-density of z, averaged over the jitter in closed form."""
        # t = y + u - p is uniform, and z = log(t) where t > 0. The check loss is p (z - eta) over all of t's positive
        # range, from `low` to `high`, less (z - eta) over the part below `crossing`, where z < eta.
        low = jnp.maximum(counts - quantile, 0)
        high = counts + 1 - quantile
        crossing = jnp.exp(jnp.clip(linear, jnp.log(jnp.maximum(counts - quantile, 1e-30)), jnp.log(high)))

        def integral(end: Values) -> Values:
            """The integral of log(t) - eta over t, from `low` to `end`."""
            gap = end - low
            return gap * (jnp.log(end) - 1 - linear) + low * jnp.log1p(gap / jnp.where(counts > 0, low, 1))

        # A zero has t <= 0, and so z = log(zeta), with probability p.
        residual_at_floor = jnp.log(self.zeta) - linear
        loss = quantile * integral(high) - integral(crossing)
        loss += jnp.where(counts == 0, quantile * residual_at_floor * (quantile - (residual_at_floor < 0)), 0)
        return jnp.log(quantile * (1 - quantile) / scale) - loss / scale


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedJitter(Jitter):
    """A `Jitter` whose u is drawn once, and kept for the whole of a replicate."""

    name: ClassVar[str] = "fixed-jitter"
    moves_target: ClassVar[bool] = False

    @standard_promotion
    def residuals(
        self, key: PRNGKeyArray, counts: ByRow, quantile: Scalar, strata: Strata | None = None
    ) -> ResidualStep:
        jitter = stratified(random.uniform(key, counts.shape, jnp.float32), strata)
        gap = counts + jitter.astype(counts.dtype) - quantile
        return known(jnp.log(jnp.where(gap > 0, gap, self.zeta)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interval:
    """y = floor(p + exp(z)), so z lies in [log(y - p), log(y + 1 - p)), unbounded below for y = 0."""

    name: ClassVar[str] = "interval"
    moves_target: ClassVar[bool] = False

    @standard_promotion
    def residuals(
        self, key: PRNGKeyArray, counts: ByRow, quantile: Scalar, strata: Strata | None = None
    ) -> ResidualStep:
        return truncated(counts, quantile, strata)

    @standard_promotion
    def log_likelihood(self, counts: Values, linear: Values, scale: Values, quantile: Scalar) -> Values:
        """log P(Y = y). The last two terms put back the multiplier that `laplace_masses` divides out."""
        bottom, top = latent_bounds(counts, quantile)
        low = (bottom - linear) / scale
        high = (top - linear) / scale
        left, right = laplace_masses(low, high, quantile)
        return jnp.log(left + right) + (1 - quantile) * jnp.minimum(high, 0) - quantile * jnp.maximum(low, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unsmoothed:
    """The panel's counts are the latent response z itself."""

    name: ClassVar[str] = "unsmoothed"
    moves_target: ClassVar[bool] = False

    @standard_promotion
    def residuals(
        self, key: PRNGKeyArray, counts: ByRow, quantile: Scalar, strata: Strata | None = None
    ) -> ResidualStep:
        return known(counts)

    @standard_promotion
    def log_likelihood(self, counts: Values, linear: Values, scale: Values, quantile: Scalar) -> Values:
        """The asymmetric Laplace log-density."""
        return dist.AsymmetricLaplaceQuantile(linear, scale, quantile).log_prob(counts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rounded:
    """A measurement's z is uniform over the cell that y was rounded from, and is drawn afresh in every sweep."""

    name: ClassVar[str] = "rounded"
    moves_target: ClassVar[bool] = True

    width: Float[Array, "*#rows"] | float = 0.0
    """The width of all cells, or of each row's. A chain takes it from its panel, so one model serves many tables."""

    @standard_promotion
    def residuals(
        self, key: PRNGKeyArray, counts: ByRow, quantile: Scalar, strata: Strata | None = None
    ) -> ResidualStep:
        return unrounded(counts, self.width, strata)

    @standard_promotion
    def log_likelihood(self, counts: Values, linear: Values, scale: Values, quantile: Scalar) -> Values:
        """The asymmetric Laplace log-density of z, averaged over the cell. That adds to the loss only near its kink."""
        inside = jnp.maximum(self.width / 2 - jnp.abs(counts - linear), 0)
        loss = check_loss(counts - linear, quantile) + inside**2 / (2 * jnp.where(self.width > 0, self.width, 1))
        return jnp.log(quantile * (1 - quantile) / scale) - loss / scale


Smoothing = Jitter | Interval | Unsmoothed | Rounded
SMOOTHINGS: dict[str, Smoothing] = {each.name: each for each in (Jitter(), FixedJitter(), Interval())}
"""The smoothings of counts, by name."""
