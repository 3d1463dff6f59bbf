"""A joint fit's negative log-likelihoods and deviance information criteria."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.prediction.scales import check_countable
from jaxqr.design import Design
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.blocks import padded_blocks
from jaxqr.models.joint.inference.predictive import Predictive
from jaxqr.models.joint.inference.probabilities import log_widths
from jaxqr.models.joint.mixture import Mixture, log_masses
from jaxqr.runner.calls import call_fused


def criteria(posterior: JointPosterior, predictive: Predictive, losses: pd.Series) -> pd.DataFrame:
    """The same columns as the paper's model has. `nll` and `dic` are the first stage's, so no quantile differs."""
    design = posterior.design
    widths = np.broadcast_to(log_widths(design, design.responses), design.y.shape)
    nll_at_mean = 0.0
    mean_nll = 0.0
    for block, weights in _weighted_blocks(design):
        mixture, y, censoring = predictive.observed(block)
        logs_at_mean = call_fused(log_masses, _at_the_mean(mixture), y, censoring).mean(axis=0, dtype=float)
        mean_logs = call_fused(log_masses, mixture, y, censoring).mean(axis=0, dtype=float)
        nll_at_mean -= (logs_at_mean - widths[block]) @ weights
        mean_nll -= (mean_logs - widths[block]) @ weights
    dic = _dic(nll_at_mean, mean_nll)

    columns: dict[str, Any] = {"quantile": posterior.quantiles}
    if not design.is_measured:
        columns |= _poisson(posterior, predictive)
    columns |= {"nll": nll_at_mean, "dic": dic, "effective_parameters": dic / 2 - nll_at_mean, "check_loss": losses}
    return pd.DataFrame(columns)


def _poisson(posterior: JointPosterior, predictive: Predictive) -> dict[str, np.ndarray]:
    """The same two criteria for a Poisson whose log mean is each quantile's eta."""
    design = posterior.design
    curves = posterior.at(posterior.curves, predictive.positions)
    nll_at_mean = np.zeros(len(posterior.quantiles))
    mean_nll = np.zeros(len(posterior.quantiles))
    for block, weights in _weighted_blocks(design):
        x = design.fixed[block] @ posterior.basis.fixed
        a = predictive.by_row(design, block).shifts
        eta = curves[..., :-1] @ x.T + curves[..., -1:] * a[:, None]
        eta = check_countable(design.offset[block] + eta, design.index[block])
        nll_at_mean -= _poisson_logs(design.y[block], eta.mean(axis=0, keepdims=True)) @ weights
        mean_nll -= _poisson_logs(design.y[block], eta) @ weights
    return {"poisson_nll": nll_at_mean, "poisson_dic": _dic(nll_at_mean, mean_nll)}


def _poisson_logs(counts: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """The log-likelihoods, as means over the first axis of `eta`."""
    return np.mean(counts * eta - np.exp(eta), axis=0) - special.gammaln(counts + 1)


def _dic(nll_at_mean: Any, mean_nll: Any) -> Any:
    return 4 * mean_nll - 2 * nll_at_mean


def _at_the_mean(mixture: Mixture) -> Mixture:
    """Put each row's mean location and shape in every draw, so that the same program serves."""

    def mean(draws: np.ndarray) -> np.ndarray:
        return np.broadcast_to(draws.mean(axis=0), draws.shape)

    location, shape = jax.tree.map(mean, (mixture.location, mixture.shape))
    return mixture._replace(location=location, shape=shape)


def _weighted_blocks(design: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The fitted rows in blocks, with their weights. The repeats that pad the last block have none."""
    for block in padded_blocks(np.arange(len(design.y))):
        is_real = np.arange(len(block)) < len(set(block))
        yield block, design.weights[block] * is_real
