"""Negative log-likelihoods and deviance information criteria."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from jaxqr.analysis.prediction.scales import check_countable, on_scale, own_scale
from jaxqr.errors import InputError
from jaxqr.mcmc.loss import check_loss
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.linear import linear_mean
from jaxqr.models.separate.inference.pointwise import RowDraws, draws_by_block, row_log_likelihood

LARGEST_EXPONENT = 600.0  # exp overflows at 709, and the sums over rows and draws need some room.


class _Nlls(NamedTuple):
    """Some rows' negative log-likelihoods, averaged over the draws."""

    poisson: float
    own: float
    """The negative log-likelihood under the model's own smoothing."""


def criteria(posterior: Posterior) -> pd.DataFrame:
    """The NLL at the posterior means, and DIC = 2 mean(D) - D(means) with D twice the NLL."""
    design = posterior.design
    means = linear_mean(posterior, design)
    if not design.is_measured:
        check_countable(means, design.index)
    predicted = on_scale(design, design, means, posterior.quantiles, own_scale(design))

    records = []
    for p_index, quantile in enumerate(posterior.quantiles):
        at_means = _nlls(posterior, p_index, RowDraws(slice(None), means[p_index], posterior.scale[p_index].mean()))
        by_block = [_nlls(posterior, p_index, draws) for draws in draws_by_block(posterior, p_index, design)]
        on_average = _Nlls(*np.sum(by_block, axis=0))
        losses = check_loss(design.y - predicted[p_index], quantile)
        records.append(
            {
                "quantile": quantile,
                "poisson_nll": at_means.poisson,
                "poisson_dic": 4 * on_average.poisson - 2 * at_means.poisson,
                "nll": at_means.own,
                "dic": 4 * on_average.own - 2 * at_means.own,
                "effective_parameters": 2 * (on_average.own - at_means.own),
                "check_loss": np.average(losses, weights=design.weights),
            }
        )
    table = pd.DataFrame(records)
    return table.drop(columns=["poisson_nll", "poisson_dic"]) if design.is_measured else table


def _nlls(posterior: Posterior, p_index: int, draws: RowDraws) -> _Nlls:
    design = posterior.design
    own = row_log_likelihood(posterior, p_index, draws).sum(axis=-1)
    if design.is_measured:
        return _Nlls(poisson=np.nan, own=-own.mean())
    counts = design.y[draws.block]
    linear = draws.linear
    if linear.max() > LARGEST_EXPONENT:
        raise InputError(
            f"Some draws at quantile {posterior.quantiles[p_index]:g} predict counts that overflow, so there is "
            "no Poisson deviance. Check the offset, and the fit's notes."
        )
    poisson = (counts * linear - np.exp(linear) - gammaln(counts + 1)) @ design.weights[draws.block]
    return _Nlls(poisson=-poisson.mean(), own=-own.mean())
