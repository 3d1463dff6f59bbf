"""Derivatives of the posterior means with respect to what the user chose.

For any setting t, d E[f] / dt = Cov(f, d log posterior / dt), so one fit's draws give them all.
"""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import lax

from jaxqr.analysis.diagnostics.convergence import standard_error
from jaxqr.errors import InputError
from jaxqr.models.separate.density import log_likelihood, log_prior
from jaxqr.models.separate.fitting.parameters import parameters
from jaxqr.models.separate.fitting.preparation import prepare
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.states import states
from jaxqr.models.separate.smoothing import FixedJitter, Jitter
from jaxqr.models.separate.state import Model, State
from jaxqr.panel import Panel
from jaxqr.posterior.parameters import shown
from jaxqr.runner.calls import call
from jaxqr.support.mentions import mention


class _Score(NamedTuple):
    """The log posterior's derivative in one setting, at every `stride`-th draw."""

    setting: str
    stride: int
    scale: Any
    """sigma at those draws, for the standardised response."""
    values: np.ndarray


def sensitivity(posterior: Posterior) -> pd.DataFrame:
    """The derivatives, in a table with the columns `quantile, kind, term, parameter, derivative, mcse`."""
    if posterior.model.sampler != "blocked":
        raise InputError(
            f"The paper's sampler has no posterior density to differentiate. Fit with {mention('sampler', 'blocked')}."
        )
    if posterior.scale[0, 0, :: posterior.stride].size < 4:
        raise InputError(
            f"The fit kept too few draws of the random effects. Fit again with {mention('effect_draws', 1000)}."
        )
    panel = prepare(posterior.design, posterior.model.prior, basis=posterior.basis).panel
    found = shown(parameters(posterior))
    records = []
    unit = posterior.design.scaling.unit
    # Each fixed jitter has a posterior of its own, so its draws are centred by themselves.
    axes = -1 if isinstance(posterior.model.smoothing, FixedJitter) else (-2, -1)
    for p_index, quantile in enumerate(posterior.quantiles):
        for score in _scores(posterior, panel, p_index):
            sigma = unit * score.scale
            draws = np.stack(
                [sigma if each.kind == "scale" else each.draws[p_index, :, :: score.stride] for each in found]
            )
            centred_draws = draws - draws.mean(axes, keepdims=True)
            centred_score = score.values - score.values.mean(axes, keepdims=True)
            products = centred_draws * centred_score
            for each, mean, error in zip(found, products.mean(axis=(1, 2)), standard_error(products), strict=True):
                records.append((quantile, each.kind, each.term, score.setting, mean, error))
    return pd.DataFrame(records, columns=["quantile", "kind", "term", "parameter", "derivative", "mcse"])


def _scores(posterior: Posterior, panel: Panel, p_index: int) -> Iterator[_Score]:
    """The score of each hyperparameter, of the jitter's floor, and of the quantile level."""
    model = posterior.model
    p = posterior.quantiles[p_index]
    whole = states(posterior, p_index, with_effects=True)
    if model.smoothing.moves_target:
        whole = whole._replace(scale=_scale_without_jitter(whole, model, panel, p))
        for_prior = whole
        stride = posterior.stride
    else:
        for_prior = states(posterior, p_index, with_effects=False)
        stride = 1
    prior = call(_prior_scores, for_prior, model, panel)
    _, (of_model, of_quantile) = call(_likelihood_scores, whole, model, panel, p)
    for name, score in asdict(prior).items():
        yield _Score(name, stride, for_prior.scale, score)
    if isinstance(model.smoothing, Jitter):
        yield _Score("log_zeta", posterior.stride, whole.scale, of_model.smoothing.zeta * model.smoothing.zeta)
    yield _Score("quantile", posterior.stride, whole.scale, of_quantile)


def _scale_without_jitter(draws: Any, model: Model, panel: Panel, p: float) -> Any:
    """sigma, drawn again given the jitter-averaged loss.

    sigma follows every new jitter in full. No setting moves that part of its variance, so it must enter no covariance.
    """
    rows = float(np.sum(panel.weights))
    ones = np.ones_like(draws.scale)
    at_unit_scale, _ = call(_likelihood_scores, draws._replace(scale=ones), model, panel, p)
    loss = rows * np.log(p * (1 - p)) - at_unit_scale
    gammas = np.random.default_rng(0).gamma((rows + model.prior.sigma_shape) * ones)
    return (loss + model.prior.sigma_scale) / gammas


def _prior_scores(draws: State, model: Model, panel: Panel) -> Any:
    """The log prior's gradient in the hyperparameters, at each replicate's draws."""

    def at_draw(state: State) -> Any:
        return jax.grad(log_prior, argnums=1)(state, model.prior, panel)

    return jax.vmap(jax.vmap(at_draw))(draws)


def _likelihood_scores(draws: State, model: Model, panel: Panel, p: float) -> Any:
    """The log-likelihood, and its gradients in the model and in p, at each replicate's draws."""

    def at_draw(state: State) -> Any:
        return jax.value_and_grad(log_likelihood, argnums=(1, 3))(state, model, panel, p)

    return lax.map(lambda replicate: lax.map(at_draw, replicate), draws)
