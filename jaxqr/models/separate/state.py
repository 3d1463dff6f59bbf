"""What a chain samples, and where it starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxqr.linalg.gaussian import gaussian_step
from jaxqr.linalg.xla import static
from jaxqr.mcmc.loss import check_loss
from jaxqr.mcmc.on_demand import dist
from jaxqr.mcmc.priors import NormalPrior, Prior
from jaxqr.mcmc.priors.coefficients import Shrinkage
from jaxqr.mcmc.priors.smooths import by_column
from jaxqr.models.separate.smoothing import Jitter, Rounded, Smoothing, Unsmoothed
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import ByTerm, Effects, Root, Scalar
from jaxqr.panel.factor import are_nested_intercepts
from jaxqr.panel.fixed_system import fixed_system
from jaxqr.panel.gaussian_rows import GaussianRows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """The choices that make a sweep. A pytree, whose hyperparameters `jit`, `vmap` and `grad` can trace."""

    prior: Prior = field(default_factory=NormalPrior)
    smoothing: Smoothing = field(default_factory=Jitter)
    sampler: str = static(default="blocked")
    collapsed: bool = static(default=False)
    """Whether the blocked sweep draws the SDs with the effects integrated out.

    That mixes several times as fast, unless an SD's prior is tighter than its likelihood.
    """

    def collapses(self, factor: Factor) -> bool:
        """Whether its SD is drawn by `phi_collapsed`."""
        return self._integrates and factor.size == 1

    def rescales(self, factor: Factor) -> bool:
        """Whether `phi_ridges` draws each of its several SDs. A shared variance leaves them no freedom."""
        return self._integrates and factor.size > 1 and self.prior.covariance.has_correlations

    def trades(self, factors: Sequence[Factor]) -> bool:
        """Whether `phi_ridges` draws the shares of a hierarchy's variances."""
        return self._integrates and are_nested_intercepts(factors)

    def ridges(self, panel: Panel) -> list[int]:
        """How many slices those two take, by factor."""
        slices = [each.size * self.rescales(each) for each in panel.factors]
        for nest in panel.nests:
            slices[nest[0]] += (len(nest) - 1) * self.trades([panel.factors[at] for at in nest])
        return slices

    @property
    def _integrates(self) -> bool:
        return self.collapsed and self.sampler == "blocked"


class State(NamedTuple):
    """One chain's parameters."""

    coefficients: ByTerm
    """beta."""
    scale: Scalar
    """sigma."""
    effects: tuple[Effects, ...]
    """Each factor's alpha."""
    roots: tuple[Root, ...]
    """A lower-triangular root of each factor's covariance."""
    shrinkage: Shrinkage


def initial_state(key: PRNGKeyArray, model: Model, panel: Panel, quantile: Scalar) -> State:
    """A start near least squares on log(y + 1/2), scattered more widely than the posterior, whatever the units."""
    dtype = panel.dtype
    scales = 1 + len(panel.factors)
    terms = jnp.sum(panel.is_term).astype(panel.dtype)
    normals = dist.Normal().sample(key, (scales + panel.terms,)).astype(dtype)
    total = jnp.sum(panel.weights)
    response = panel.counts if isinstance(model.smoothing, Unsmoothed | Rounded) else jnp.log(panel.counts + 0.5)
    gram, moments = fixed_system(GaussianRows(panel.weights, panel.weights * (response - panel.offset)), panel, [])
    # A slight ridge, so that collinear columns still give a start, and one of moderate size.
    gram += jnp.diag(jnp.diag(gram)) * jnp.finfo(dtype).eps ** 0.5
    # A column can be zero in every row that has weight, as when a fold holds out a rare category. It starts near zero.
    gram = jnp.where(jnp.diag(jnp.diag(gram) == 0), total, gram)
    if panel.wiggly is not None:
        gram += jnp.diag(total * jnp.any(panel.wiggly, axis=0))
    # Dividing by the total weight makes the noise as wide as one row would leave it: it moves eta by about a half.
    coefficients = gaussian_step(gram / total, moments / total, normals[scales:] / (2 * jnp.sqrt(terms)), 0.0)

    effects = tuple(jnp.zeros((factor.size, factor.levels), dtype) for factor in panel.factors)
    loss = check_loss(response - panel.predict(coefficients, effects), jnp.asarray(quantile, dtype))
    # sigma starts near the mean loss, and each factor near the SD with which it too moves eta by about a half.
    multiples = jnp.exp(normals[:scales] / 2)
    roots = []
    for factor, multiple in zip(panel.factors, multiples[1:], strict=True):
        square = 4 * jnp.sum(panel.weights * factor.columns**2) / total
        roots.append(jnp.eye(factor.size, dtype=dtype) * multiple / jnp.sqrt(jnp.where(square > 0, square, 1)))
    variances = 1 + coefficients**2
    if (
        panel.wiggly is not None
    ):  # From too rough a curve the chain soon calms down. From a line it may miss a fast wave.
        variances = by_column(jnp.full(len(panel.wiggly), 10 * multiples[0]), panel.wiggly, variances)
    shrinkage = Shrinkage(variances, jnp.ones((), dtype))
    return State(coefficients, multiples[0] * jnp.sum(panel.weights * loss) / total, effects, tuple(roots), shrinkage)
