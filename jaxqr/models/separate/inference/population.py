"""From the quantile of a typical subject to that of the population, with the random effects integrated out.

The population's latent response is eta + residual + a normal effect. The residuals are the fit's own, not the
asymmetric Laplace's, whose shape is only a working assumption away from the quantile.
"""

from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxqr.design import Rows
from jaxqr.linalg.xla import own_settings
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.linear import linear_draws
from jaxqr.models.separate.inference.pointwise import smoothed
from jaxqr.preparation.panel import canonical_order

RESIDUAL_ROWS = 2000
RESIDUAL_DRAWS = 100
"""The residuals are those of so many rows, at so many draws."""
COVARIANCE_DRAWS = 200
"""The shift is worked out at so many draws of the effects' covariance."""


def population_shift(posterior: Posterior, p_index: int, rows: Rows, unknown: list[np.ndarray]) -> np.ndarray:
    """Mean and variance, (2, rows), of what integrating adds to eta. `unknown` marks the rows, factor by factor."""
    variances = np.zeros((1, len(rows.offset)))
    unit = posterior.design.scaling.unit
    for factor, (grouping, integrated) in enumerate(zip(rows.groupings, unknown, strict=True)):
        roots = posterior.roots[factor][p_index] / unit
        roots = _spaced(roots.reshape(-1, *roots.shape[2:]), COVARIANCE_DRAWS)
        columns = grouping.columns @ posterior.basis.random[factor] * integrated[:, None]
        of_factor = np.stack([np.sum((columns @ root) ** 2, axis=1) for root in roots])  # (draws, rows).
        variances = variances + of_factor.astype(np.float32)
    if not variances.any():
        return np.zeros((2, len(rows.offset)))
    # A grid fixed in advance keeps a row's answer free of the other rows asked for.
    sds = np.geomspace(1e-5, 1e3, 200)
    shifts = _shifts(_residuals(posterior, p_index) / unit, sds, posterior.quantiles[p_index])
    drawn = unit * np.interp(np.sqrt(variances), [0, *sds], [0, *shifts])
    return np.stack([drawn.mean(axis=0), drawn.var(axis=0)])


def _spaced(values: np.ndarray, most: int) -> np.ndarray:
    """No more than `most` of the values, at even steps."""
    return values[:: ceil(len(values) / most)]


def _residuals(posterior: Posterior, p_index: int) -> np.ndarray:
    """Evenly spaced quantiles of z - eta over rows and draws, with the fitted one at zero."""
    design = posterior.design
    p = posterior.quantiles[p_index]
    # That order is as good as random. Every n-th row of the table could be the same visit, or the same fold.
    order = canonical_order(design)
    block = order[design.weights[order] > 0][:RESIDUAL_ROWS]
    linear = linear_draws(posterior, p_index, design, block)
    linear = _spaced(linear.reshape(-1, linear.shape[-1]), RESIDUAL_DRAWS)
    scale = _spaced(posterior.scale[p_index, :, :: posterior.stride].reshape(-1, 1), RESIDUAL_DRAWS)
    uniform = np.random.default_rng(0).random(linear.shape, np.float32)
    smoothing, y = smoothed(posterior, block)
    with own_settings():
        counts = jnp.asarray(np.broadcast_to(y, linear.shape))
        step = smoothing.residuals(jax.random.key(0), counts, jnp.asarray(p))
        residuals = np.asarray(step(jnp.asarray(linear), jnp.asarray(scale), jnp.asarray(uniform)), float)
    weights = np.broadcast_to(design.weights[block], linear.shape)
    grid = np.append((np.arange(500) + 0.5) / 500, p)
    points = np.quantile(residuals, grid, weights=weights, method="inverted_cdf")
    at_p = points[-1]
    return points[:-1] - at_p


def _shifts(residuals: np.ndarray, sds: np.ndarray, p: float) -> np.ndarray:
    """The quantile of residual + N(0, sd^2) for each SD, by bisection."""
    low = residuals[0] - 6 * sds
    high = residuals[-1] + 6 * sds
    for _ in range(30):
        middle = (low + high) / 2
        below = special.ndtr((middle[:, None] - residuals) / sds[:, None]).mean(axis=1) < p
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return (low + high) / 2
