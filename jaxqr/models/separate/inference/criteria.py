"""Negative log-likelihoods and deviance information criteria."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from jaxqr.analysis.prediction.scales import check_countable, on_scale, own_scale
from jaxqr.errors import InputError
from jaxqr.mcmc.loss import check_loss
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.linear import linear_mean
from jaxqr.models.separate.inference.pointwise import draws_by_block, row_log_likelihood

LARGEST_EXPONENT = 600.0  # exp overflows at 709, and the sums over rows and draws need some room.


def criteria(posterior: Posterior) -> pd.DataFrame:
    """The NLL at the posterior means, and DIC = 2 mean(D) - D(means) with D twice the NLL."""
    design = posterior.design
    means = linear_mean(posterior, posterior.design)
    if not design.is_measured:
        check_countable(means, design.index)
    predicted = on_scale(design, design, means, posterior.quantiles, own_scale(design))

    def both(position: int, block: slice, linear: np.ndarray, scale: np.ndarray) -> np.ndarray:
        own = row_log_likelihood(posterior, position, block, linear, scale).sum(axis=-1)
        if design.is_measured:
            return -np.array([np.nan, own.mean()])
        counts = design.y[block]
        if linear.max() > LARGEST_EXPONENT:
            raise InputError(
                f"Some draws at quantile {posterior.quantiles[position]:g} predict counts that overflow, so there is "
                "no Poisson deviance. Check the offset, and the fit's notes."
            )
        poisson = (counts * linear - np.exp(linear) - gammaln(counts + 1)) @ design.weights[block]
        return -np.array([poisson.mean(), own.mean()])

    records = []
    for position, quantile in enumerate(posterior.quantiles):
        at_means = both(position, slice(None), means[position], posterior.scale[position].mean())
        on_average = sum(both(position, *piece) for piece in draws_by_block(posterior, position, design))
        dic = 4 * on_average - 2 * at_means
        losses = check_loss(design.y - predicted[position], quantile)
        records.append(
            {
                "quantile": quantile,
                "poisson_nll": at_means[0],
                "poisson_dic": dic[0],
                "nll": at_means[1],
                "dic": dic[1],
                "effective_parameters": 2 * (on_average - at_means)[1],
                "check_loss": np.average(losses, weights=design.weights),
            }
        )
    return pd.DataFrame(records).drop(columns=["poisson_nll", "poisson_dic"] * design.is_measured)
