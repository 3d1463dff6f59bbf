"""The posterior that the blocked sampler draws from, as a log-density and as a NumPyro model.

The mixing variables v and g^2 are integrated out. Under jitter, the log-likelihood is averaged over the jitter.
"""

import jax.numpy as jnp
from jaxtyping import ScalarLike

from jaxqr.linalg.xla import standard_promotion
from jaxqr.mcmc.on_demand import dist, numpyro
from jaxqr.mcmc.priors import Prior
from jaxqr.mcmc.priors.coefficients import Shrinkage
from jaxqr.mcmc.priors.covariance import log_effects
from jaxqr.mcmc.priors.inverse_gamma import inverse_gamma_log_density, inverse_gamma_site
from jaxqr.mcmc.priors.smooths import log_smooths, sds_in, without_wiggles
from jaxqr.models.separate.chain import follow_dtype
from jaxqr.models.separate.state import Model, State
from jaxqr.panel import Panel
from jaxqr.panel.axes import Scalar


@standard_promotion
def log_likelihood(state: State, model: Model, panel: Panel, quantile: ScalarLike) -> Scalar:
    """The weighted log-likelihood of all rows, given the random effects."""
    model, panel, p = follow_dtype(model, panel, quantile)
    linear = panel.predict(state.coefficients, state.effects)
    return jnp.sum(panel.weights * model.smoothing.log_likelihood(panel.counts, linear, state.scale, p))


@standard_promotion
def log_prior(state: State, prior: Prior, panel: Panel) -> Scalar:
    """The log prior of everything but the random effects."""
    plain = without_wiggles(state.coefficients, panel.wiggly)
    total = prior.coefficients.log_density(plain, state.shrinkage.penalty, panel.penalised)
    if panel.wiggly is not None:
        smooth_sds = sds_in(state.shrinkage.variances, panel.wiggly)
        total += log_smooths(state.coefficients, smooth_sds, panel.wiggly)
    total += inverse_gamma_log_density(state.scale, prior.sigma_shape, prior.sigma_scale)
    for factor, root in zip(panel.factors, state.roots, strict=True):
        total += prior.covariance.log_density(factor.blocks, root)
    return total


@standard_promotion
def log_density(state: State, model: Model, panel: Panel, quantile: ScalarLike) -> Scalar:
    """The log posterior, up to a constant. Differentiable in the state, the hyperparameters and the quantile.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> core = jaxqr.core
        >>> panel = core.make_panel(np.array([0, 2, 1, 5]), np.ones((4, 1)))
        >>> state = jax.jit(core.start)(jax.random.key(0), core.Model(), panel, 0.5)
        >>> gradient = jax.jit(jax.grad(core.log_density))(state, core.Model(), panel, 0.5)
        >>> gradient.coefficients.shape
        (1,)
    """
    total = log_likelihood(state, model, panel, quantile) + log_prior(state, model.prior, panel)
    for factor, effects, root in zip(panel.factors, state.effects, state.roots, strict=True):
        total += log_effects(factor, effects, root)
    return total


@standard_promotion
def numpyro_model(model: Model, panel: Panel, quantile: ScalarLike) -> None:
    """The posterior of `log_density` for NumPyro's samplers, with non-centred effects.

    Its sites are `coefficients`, `scale`, `penalty` under a lasso, any `smooth_sds`, and
    `root_0`, `effects_0` and so on by factor.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> from numpyro.infer.util import log_density
        >>> core = jaxqr.core
        >>> panel = core.make_panel(np.array([0, 2, 1, 5]), np.ones((4, 1)))
        >>> @jax.jit
        ... def at(sites):
        ...     value, _ = log_density(core.numpyro_model, (core.Model(), panel, 0.5), {}, sites)
        ...     return value
        >>> bool(at({"coefficients": np.zeros(1), "scale": 1.0}) < 0)
        True
    """
    prior = model.prior
    positive = dist.constraints.positive
    penalty = jnp.ones(())
    if prior.coefficients.has_penalty:
        penalty = numpyro.sample("penalty", dist.ImproperUniform(positive, (), ()))
    coefficients = numpyro.sample("coefficients", dist.ImproperUniform(dist.constraints.real, (), (panel.terms,)))
    plain = without_wiggles(coefficients, panel.wiggly)
    numpyro.factor("coefficients_prior", prior.coefficients.log_density(plain, penalty, panel.penalised))
    if panel.wiggly is not None:
        sds = numpyro.sample("smooth_sds", dist.ImproperUniform(positive, (), (len(panel.wiggly),)))
        numpyro.factor("smooths_prior", log_smooths(coefficients, sds, panel.wiggly))
    scale = inverse_gamma_site("scale", prior.sigma_shape, prior.sigma_scale)
    effects = []
    for index, factor in enumerate(panel.factors):
        root = numpyro.deterministic(f"root_{index}", prior.covariance.sample_site(f"factor_{index}", factor.blocks))
        standard_normal = dist.Normal().expand([factor.size, factor.levels]).to_event(2)
        standardised = numpyro.sample(f"units_{index}", standard_normal)
        effects.append(numpyro.deterministic(f"effects_{index}", root @ standardised))
    # The likelihood reads neither the roots nor the shrinkage.
    state = State(coefficients, scale, tuple(effects), roots=(), shrinkage=Shrinkage(penalty, penalty))
    numpyro.factor("counts", log_likelihood(state, model, panel, quantile))
