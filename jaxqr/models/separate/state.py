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
from jaxqr.panel.axes import AnyEffects, AnyRoot, ByRow, ByTerm, Root, Scalar
from jaxqr.panel.factor import are_nested_intercepts
from jaxqr.panel.fixed_system import FixedSystem, fixed_system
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
        """Whether the factor's SD is drawn by `phi_collapsed`."""
        return self._integrates and factor.size == 1

    def rescales(self, factor: Factor) -> bool:
        """Whether `phi_ridges` draws each of the factor's several SDs. A shared variance leaves them no freedom."""
        return self._integrates and factor.size > 1 and self.prior.covariance.has_correlations

    def trades(self, factors: Sequence[Factor]) -> bool:
        """Whether `phi_ridges` draws the shares of a hierarchy's variances."""
        return self._integrates and are_nested_intercepts(factors)

    def ridges(self, panel: Panel) -> list[int]:
        """How many slice steps `phi_ridges` takes for each factor. A hierarchy's shares count toward its narrowest."""
        slices = [factor.size if self.rescales(factor) else 0 for factor in panel.factors]
        for nest in panel.nests:
            if self.trades([panel.factors[at] for at in nest]):
                slices[nest[0]] += len(nest) - 1
        return slices

    @property
    def _integrates(self) -> bool:
        return self.collapsed and self.sampler == "blocked"


class State(NamedTuple):
    """One chain's parameters."""

    coefficients: ByTerm
    """The fixed effects, beta."""
    scale: Scalar
    """The asymmetric Laplace's scale, sigma."""
    effects: tuple[AnyEffects, ...]
    """Each factor's random effects, alpha."""
    roots: tuple[AnyRoot, ...]
    """A lower-triangular root of each factor's covariance, Sigma."""
    shrinkage: Shrinkage


def initial_state(key: PRNGKeyArray, model: Model, panel: Panel, quantile: Scalar) -> State:
    """A start near least squares on log(y + 1/2), scattered more widely than the posterior, whatever the units."""
    dtype = panel.dtype
    scales = 1 + len(panel.factors)  # sigma and each factor's SD take a normal each, and beta takes the rest.
    terms = jnp.sum(panel.is_term).astype(dtype)
    normals = dist.Normal().sample(key, (scales + panel.terms,)).astype(dtype)
    total = jnp.sum(panel.weights)
    response = panel.counts if isinstance(model.smoothing, Unsmoothed | Rounded) else jnp.log(panel.counts + 0.5)
    gram, moments = _least_squares(response, panel, total)
    # Dividing by the total weight makes the noise as wide as one row would leave it: it moves eta by about a half.
    coefficients = gaussian_step(gram / total, moments / total, normals[scales:] / (2 * jnp.sqrt(terms)), 0.0)

    effects = tuple(jnp.zeros((factor.size, factor.levels), dtype) for factor in panel.factors)
    loss = check_loss(response - panel.predict(coefficients, effects), jnp.asarray(quantile, dtype))
    multiples = jnp.exp(normals[:scales] / 2)
    roots = tuple(
        _initial_root(factor, panel.weights, total, multiple)
        for factor, multiple in zip(panel.factors, multiples[1:], strict=True)
    )
    variances = 1 + coefficients**2
    if panel.wiggly is not None:
        # From too rough a curve the chain soon calms down. From a line it may miss a fast wave.
        rough = jnp.full(len(panel.wiggly), 10 * multiples[0])
        variances = by_column(rough, panel.wiggly, variances)
    shrinkage = Shrinkage(variances, penalty=jnp.ones((), dtype))
    scale = multiples[0] * jnp.sum(panel.weights * loss) / total  # sigma starts near the mean loss.
    return State(coefficients, scale, effects, roots, shrinkage)


def _least_squares(response: ByRow, panel: Panel, total: Scalar) -> FixedSystem:
    """The normal equations of the response on the fixed columns, made solvable. `total` is the sum of the weights."""
    rows = GaussianRows(panel.weights, panel.weights * (response - panel.offset))
    gram, moments = fixed_system(rows, panel, [])
    # A slight ridge, so that collinear columns still give a start, and one of moderate size.
    gram += jnp.diag(jnp.diag(gram)) * jnp.finfo(panel.dtype).eps ** 0.5
    # A column can be zero in every row that has weight, as when a fold holds out a rare category. It starts near zero.
    gram = jnp.where(jnp.diag(jnp.diag(gram) == 0), total, gram)
    if panel.wiggly is not None:
        gram += jnp.diag(total * jnp.any(panel.wiggly, axis=0))
    return FixedSystem(gram, moments)


def _initial_root(factor: Factor, weights: ByRow, total: Scalar, multiple: Scalar) -> Root:
    """A `multiple` of the SD with which the factor's effects move eta by about a half, with no correlations."""
    square = 4 * jnp.sum(weights * factor.columns**2) / total
    return jnp.eye(factor.size, dtype=weights.dtype) * multiple / jnp.sqrt(jnp.where(square > 0, square, 1))
