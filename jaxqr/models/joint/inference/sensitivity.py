"""Derivatives of a joint fit's estimates with respect to what the user chose: the prior, and the quantile level.

A hyperparameter moves a posterior mean by the covariance of the draws with the log prior's derivative. That is its way
through the first stage. The two scales of the coefficients' prior also act on the second stage directly.
"""

from dataclasses import asdict

import jax
import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.convergence import standard_error
from jaxqr.models.joint.fitting.parameters import curve_parameters, shared_parameters
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.parameters import JointModel, JointParameters, log_prior
from jaxqr.panel import Panel
from jaxqr.posterior.parameters import Parameter
from jaxqr.runner.calls import call


def sensitivity(posterior: JointPosterior) -> pd.DataFrame:
    """One row for each quantile, estimate and choice, with the derivative and its Monte Carlo error."""
    of_curves = _curve_draws(posterior)
    shared = [
        each._replace(draws=each.draws[None, :, :: posterior.stride])
        for each in shared_parameters(posterior.design, posterior)
    ]
    direct_derivatives = _direct_derivatives(posterior)
    records = []
    for name, scores in _prior_scores(posterior).items():
        standardised = direct_derivatives.get(name, np.zeros_like(posterior.mean_curves))
        directs = list(posterior.to_user @ standardised[:, :-1].T)
        if posterior.design.groupings:
            directs.append(standardised[:, -1])  # The loading's.
        directs += [0] * len(shared)
        for parameter, direct in zip([*of_curves, *shared], directs, strict=True):
            if parameter.smooth:
                continue
            centred = parameter.draws - parameter.draws.mean(axis=(1, 2), keepdims=True)
            products = centred * (scores - scores.mean())
            derivatives = products.mean(axis=(1, 2)) + direct
            by_quantile = np.broadcast_arrays(posterior.quantiles, derivatives, standard_error(products))
            for quantile, derivative, error in zip(*by_quantile, strict=True):
                records.append((quantile, parameter.kind, parameter.term, name, derivative, error))
    table = pd.DataFrame(records, columns=["quantile", "kind", "term", "parameter", "derivative", "mcse"])
    return table.sort_values("quantile", key=lambda each: each.map(posterior.p_index), kind="stable", ignore_index=True)


def _curve_draws(posterior: JointPosterior) -> list[Parameter]:
    """The coefficients and the loading that each kept draw leads to. Without latents, all lead to the same."""
    curves = posterior.newton_curves
    if not posterior.has_latents:
        curves = curves[:, :1].repeat(posterior.kept, axis=1)
    quantiles, _, size = curves.shape
    by_replicate = curves.reshape(quantiles, len(posterior.curves), -1, size)
    return curve_parameters(posterior.design, posterior.basis, by_replicate)


def _prior_scores(posterior: JointPosterior) -> dict[str, np.ndarray]:
    """The log prior's derivative in each choice, at each kept draw: (replicates, draws), by the choice's name."""
    draws = posterior.parameters_but_effects(np.arange(posterior.kept))
    gradients = asdict(call(_log_prior_gradients, draws, posterior.model, posterior.panel()).prior)
    scores = {name: each for name, each in gradients.items() if not name.startswith("sigma")}
    scores["quantile"] = np.zeros(posterior.kept)  # The first stage knows no quantile level.
    return {name: np.reshape(each, (len(posterior.curves), -1)) for name, each in scores.items()}


def _log_prior_gradients(draws: JointParameters, model: JointModel, panel: Panel) -> JointModel:
    return jax.vmap(lambda each: jax.grad(log_prior, 1)(each, model, panel))(draws)


def _direct_derivatives(posterior: JointPosterior) -> dict[str, np.ndarray]:
    """The standardised curves' derivatives with the first stage held still: (quantiles, terms + 1), by the choice.

    A normal prior with the scale s pulls on a coefficient beta by -damping beta / s^2. The derivative of that in s,
    times A^-1, is the curve's. The leaning columns and the loading have other priors.
    """
    solutions = posterior.solutions
    prior = posterior.model.prior
    has_this_prior = np.append(~posterior.leaning_sets.any(axis=0), False)
    damped = solutions.damping[:, None] * posterior.mean_curves * has_this_prior
    is_intercept = np.arange(len(has_this_prior)) == 0

    def in_scale(scale: float, is_its_own: np.ndarray) -> np.ndarray:
        return np.einsum("qij,qj->qi", solutions.inverse, 2 * damped * is_its_own / scale**3)

    return {
        "intercept_scale": in_scale(prior.intercept_scale, is_intercept),
        "coefficient_scale": in_scale(prior.coefficient_scale, ~is_intercept),
        "quantile": np.asarray(solutions.drift),
    }
