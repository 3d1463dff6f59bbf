"""Each row's log-likelihood and replicated response, at the draws that kept the random effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr.analysis.prediction.forecasts import Simulator
from jaxqr.analysis.prediction.rounding import as_recorded
from jaxqr.analysis.prediction.scales import check_countable
from jaxqr.design import Rows
from jaxqr.design.observed import map_covariates
from jaxqr.errors import InputError
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.linear import blocks, linear_draws
from jaxqr.models.separate.smoothing import Interval, Rounded, Smoothing
from jaxqr.runner.calls import call
from jaxqr.support.checks import LARGEST_LINEAR
from jaxqr.support.mentions import mention


class RowDraws(NamedTuple):
    """A block of rows, with its draws of eta and the matching draws of sigma."""

    block: slice
    linear: np.ndarray
    scale: Any


def _log_likelihood(smoothing: Smoothing, *arguments: jax.Array) -> jax.Array:
    return smoothing.log_likelihood(*arguments)


def smoothed(posterior: Posterior, block: np.ndarray | slice) -> tuple[Smoothing, np.ndarray]:
    """The smoothing of some fitted rows and the responses that it acts on, in the user's units."""
    design = posterior.design
    if design.grid is None:
        return posterior.model.smoothing, design.y[block]
    cells: Any = design.responses.take(block)
    return Rounded(design.scaling.unit * cells.resolution), design.scaling.restore(cells.y, design.offset[block])


def row_log_likelihood(posterior: Posterior, p_index: int, draws: RowDraws) -> np.ndarray:
    """The weighted log-likelihood of a block of the fitted rows."""
    smoothing, y = smoothed(posterior, draws.block)
    values = call(_log_likelihood, smoothing, y, draws.linear, draws.scale, posterior.quantiles[p_index])
    return values * posterior.design.weights[draws.block]


def draws_by_block(posterior: Posterior, p_index: int, rows: Rows) -> Iterator[RowDraws]:
    """The rows' draws, in blocks that take little memory."""
    scale = posterior.scale[p_index, :, :: posterior.stride, None]
    for block in blocks(posterior, rows):
        yield RowDraws(block, linear_draws(posterior, p_index, rows, block), scale)


def log_likelihood(posterior: Posterior, p_index: int) -> np.ndarray:
    """log P(y) or a measurement's log-density, (replicates, kept draws, rows)."""
    require_likelihood(posterior, "A pointwise log-likelihood")
    by_block = draws_by_block(posterior, p_index, posterior.design)
    return np.concatenate([row_log_likelihood(posterior, p_index, draws) for draws in by_block], axis=-1)


def replicator(posterior: Posterior, p_index: int, seed: int) -> Simulator:
    """A simulator of floor(p + exp(z)), or of a measurement's z. Each row of a new level gets new effects."""
    require_likelihood(posterior, "Posterior predictive draws")
    random = np.random.default_rng([seed, p_index])
    replicates, kept = posterior.scale[p_index, :, :: posterior.stride].shape

    def draw(rows: Rows) -> np.ndarray:
        if rows.offset.ndim > 1:
            rows = map_covariates(rows, lambda each: each.reshape(replicates, kept, *each.shape[1:]))
        return np.concatenate(_replicated(posterior, p_index, rows, random))

    return Simulator(replicates * kept, draw, posterior.coefficients[p_index].mean(axis=(0, 1)))


def _replicated(posterior: Posterior, p_index: int, rows: Rows, random: np.random.Generator) -> np.ndarray:
    """Replicated responses, (replicates, kept draws, rows)."""
    quantile = posterior.quantiles[p_index]
    drawn = []
    is_measured = posterior.design.is_measured
    for block, linear, scale in draws_by_block(posterior, p_index, rows):
        # A stray draw from a heavy tail is capped. A row whose whole distribution lies out there is refused.
        if not is_measured:
            check_countable(linear.mean(axis=(0, 1)), rows.index[block])
        for factor, grouping in enumerate(rows.groupings):
            is_unseen = grouping.codes[block, None] < 0
            columns = grouping.columns[..., block, :] @ posterior.basis.random[factor] * is_unseen
            if columns.any():
                roots = posterior.roots[factor][p_index, :, :: posterior.stride]
                sds = np.linalg.norm(columns @ roots, axis=-1)
                linear = linear + sds * random.standard_normal(linear.shape)
        # An asymmetric Laplace is the difference of two exponentials.
        above, below = random.standard_exponential((2, *linear.shape))
        latent = linear + scale * (above / quantile - below / (1 - quantile))
        drawn.append(as_recorded(posterior.design, latent) if is_measured else _counts(latent, quantile))
    return np.concatenate(drawn, axis=-1)


def _counts(latent: np.ndarray, quantile: float) -> np.ndarray:
    return np.floor(quantile + np.exp(np.minimum(latent, LARGEST_LINEAR))).astype(np.int64)


def require_likelihood(posterior: Posterior, what: str) -> None:
    """Refuse a fit that has no true likelihood. Only interval smoothing gives the counts a probability."""
    if not isinstance(posterior.model.smoothing, Interval | Rounded):
        raise InputError(
            f"{what} can come only from a likelihood for the counts. Fit with {mention('smoothing', 'interval')}."
        )
