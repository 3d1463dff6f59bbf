"""Derivatives of a joint fit's estimates with respect to what the user chose."""

from dataclasses import asdict

import jax
import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.convergence import standard_error
from jaxqr.models.joint.fitting.parameters import curve_parameters, shared_parameters
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.parameters import JointModel, JointParameters, log_prior
from jaxqr.panel import Panel
from jaxqr.runner.calls import call


def sensitivity(posterior: JointPosterior) -> pd.DataFrame:
    """A hyperparameter moves the first stage by a covariance, and the second through its prior on the curve."""
    design = posterior.design
    solutions = posterior.solutions
    prior = posterior.model.prior
    positions = np.arange(posterior.kept)
    replicates = len(posterior.curves)
    coefficients, shape, roots = posterior.at((posterior.coefficients, posterior.shape, posterior.roots), positions)
    draws = JointParameters(coefficients, shape, (), roots, posterior.smooth_sds(positions))
    panel = posterior.panel()
    scores = asdict(call(_prior_scores, draws, posterior.model, panel).prior)
    steps = posterior.steps if posterior.has_latents else posterior.steps[:, :1].repeat(len(positions), axis=1)
    found = curve_parameters(design, posterior.basis, steps.reshape(len(steps), replicates, -1, steps.shape[-1]))
    shared = [
        each._replace(draws=each.draws[None, :, :: posterior.stride]) for each in shared_parameters(design, posterior)
    ]

    is_first = np.arange(steps.shape[-1]) == 0
    pulls = solutions.damping[:, None] * posterior.mean_curves * np.append(~posterior.leaning.any(axis=0), False)
    direct = {
        name: np.einsum("qij,qj->qi", solutions.inverse, 2 * pulls * own / getattr(prior, name) ** 3)
        for name, own in (("intercept_scale", is_first), ("coefficient_scale", ~is_first))
    } | {"quantile": solutions.drift}
    records = []
    for name in [*(each for each in scores if not each.startswith("sigma")), "quantile"]:
        score = np.reshape(scores.get(name, 0 * positions), (replicates, -1))
        own = direct.get(name, 0 * pulls)
        moves = [*posterior.to_user @ own[:, :-1].T, own[:, -1]][: len(found)]
        for each, move in zip([*found, *shared], [*moves, *[0] * len(shared)], strict=True):
            if each.smooth:
                continue
            products = (each.draws - each.draws.mean(axis=(1, 2), keepdims=True)) * (score - score.mean())
            columns = np.broadcast_arrays(
                posterior.quantiles, products.mean(axis=(1, 2)) + move, standard_error(products)
            )
            records += [
                (quantile, each.kind, each.term, name, *values) for quantile, *values in zip(*columns, strict=True)
            ]
    table = pd.DataFrame(records, columns=["quantile", "kind", "term", "parameter", "derivative", "mcse"])
    return table.sort_values(
        "quantile", key=lambda each: each.map(posterior.position), kind="stable", ignore_index=True
    )


def _prior_scores(draws: JointParameters, model: JointModel, panel: Panel) -> JointModel:
    return jax.vmap(lambda each: jax.grad(log_prior, 1)(each, model, panel))(draws)
