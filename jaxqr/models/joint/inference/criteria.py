"""A joint fit's negative log-likelihoods and deviance information criteria."""

from collections.abc import Iterator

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
from jaxqr.models.joint.mixture import log_masses
from jaxqr.runner.calls import call_fused


def criteria(posterior: JointPosterior, predictive: Predictive, losses: pd.Series) -> pd.DataFrame:
    """As the paper's model's. The model's own criteria are the first stage's, and so the same at every quantile."""
    # At the means, and on average over the draws.
    design = posterior.design
    totals = np.zeros(2)
    widths = np.broadcast_to(log_widths(design, design.responses), design.y.shape)
    for block, weights in _blocks(design):
        mixture, *seen = predictive.observed(block)
        location, shape = jax.tree.map(lambda each: np.broadcast_to(each.mean(axis=0), each.shape), mixture[:2])
        for at, laws in enumerate((mixture._replace(location=location, shape=shape), mixture)):
            totals[at] -= (call_fused(log_masses, laws, *seen).mean(0, float) - widths[block]) @ weights
    nll = totals[0]
    dic = 4 * totals[1] - 2 * totals[0]
    columns = {"quantile": posterior.quantiles, **({} if design.is_measured else _poisson(posterior, predictive))}
    return pd.DataFrame(
        {**columns, "nll": nll, "dic": dic, "effective_parameters": dic / 2 - nll, "check_loss": losses}
    )


def _poisson(posterior: JointPosterior, predictive: Predictive) -> dict[str, np.ndarray]:
    """The same two criteria for a Poisson whose log mean is each quantile's eta."""
    design = posterior.design
    curves = posterior.at(posterior.curves, predictive.positions)
    totals = np.zeros((2, len(posterior.quantiles)))
    for block, weights in _blocks(design):
        counts = design.y[block]
        fixed = design.fixed[block] @ posterior.basis.fixed
        linear = curves[..., :-1] @ fixed.T + curves[..., -1:] * predictive.by_row(design, block)[0][:, None]
        linear = check_countable(design.offset[block] + linear, design.index[block])
        for total, etas in zip(totals, (linear.mean(0)[None], linear), strict=True):
            total -= (np.mean(counts * etas - np.exp(etas), axis=0) - special.gammaln(counts + 1)) @ weights
    return {"poisson_nll": totals[0], "poisson_dic": 4 * totals[1] - 2 * totals[0]}


def _blocks(design: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """With their weights, which are zero for the repeats that pad the last."""
    for block in padded_blocks(np.arange(len(design.y))):
        yield block, design.weights[block] * (np.arange(len(block)) < len(set(block)))
