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
        total += log_smooths(state.coefficients, sds_in(state.shrinkage.variances, panel.wiggly), panel.wiggly)
    total += inverse_gamma_log_density(state.scale, prior.sigma_shape, prior.sigma_scale)
    for factor, root in zip(panel.factors, state.roots, strict=True):
        total += prior.covariance.log_density(factor.blocks, root)
    return total


@standard_promotion
def log_density(state: State, model: Model, panel: Panel, quantile: ScalarLike) -> Scalar:
    """The log posterior, up to a constant. Differentiable in the state, the hyperparameters and the quantile."""
    total = log_likelihood(state, model, panel, quantile) + log_prior(state, model.prior, panel)
    return sum(map(log_effects, panel.factors, state.effects, state.roots), total)


@standard_promotion
def numpyro_model(model: Model, panel: Panel, quantile: ScalarLike) -> None:
    """The same posterior for NumPyro's samplers, with non-centred effects.

    Its sites are `coefficients`, `scale`, `penalty` under a lasso, any `smooth_sds`, and
    `root_0`, `effects_0` and so on by factor.
    """
    prior = model.prior
    shrinkage = model.prior.coefficients
    penalty = jnp.ones(())
    if shrinkage.has_penalty:
        penalty = numpyro.sample("penalty", dist.ImproperUniform(dist.constraints.positive, (), ()))
    coefficients = numpyro.sample("coefficients", dist.ImproperUniform(dist.constraints.real, (), (panel.terms,)))
    numpyro.factor(
        "coefficients_prior",
        shrinkage.log_density(without_wiggles(coefficients, panel.wiggly), penalty, panel.penalised),
    )
    if panel.wiggly is not None:
        sds = numpyro.sample("smooth_sds", dist.ImproperUniform(dist.constraints.positive, (), (len(panel.wiggly),)))
        numpyro.factor("smooths_prior", log_smooths(coefficients, sds, panel.wiggly))
    scale = inverse_gamma_site("scale", prior.sigma_shape, prior.sigma_scale)
    effects = []
    for index, factor in enumerate(panel.factors):
        root = numpyro.deterministic(f"root_{index}", prior.covariance.sample_site(f"factor_{index}", factor.blocks))
        units = numpyro.sample(f"units_{index}", dist.Normal().expand([factor.size, factor.levels]).to_event(2))
        effects.append(numpyro.deterministic(f"effects_{index}", root @ units))
    state = State(coefficients, scale, tuple(effects), (), Shrinkage(penalty, penalty))
    numpyro.factor("counts", log_likelihood(state, model, panel, quantile))
