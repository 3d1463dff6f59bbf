"""The linear predictor eta of fitted or new rows."""

from collections.abc import Iterator

import numpy as np

from jaxqr.design import Rows
from jaxqr.models.separate.fitting.record import Posterior

BLOCK_VALUES = 2**21
"""The most draws times rows that a block of rows holds."""


def linear_mean(posterior: Posterior, rows: Rows, *, effects: bool = True) -> np.ndarray:
    """eta at the posterior means, (quantiles, rows). A subject that the fit never saw has no effect."""
    linear = rows.offset + posterior.coefficients.mean(axis=(1, 2)) @ rows.fixed.T
    return linear + _effects(posterior.effect_means, rows, slice(None)) if effects else linear


def effect_draws(posterior: Posterior, p_index: int, rows: Rows, block: slice | np.ndarray) -> np.ndarray:
    """Draws of q'alpha for a block of rows, (replicates, kept draws, rows)."""
    zeros = np.zeros((*posterior.scale[p_index, :, :: posterior.stride].shape, len(rows.index[block])))
    return zeros + _effects(tuple(each[p_index] for each in posterior.effect_draws), rows, block)


def linear_draws(posterior: Posterior, p_index: int, rows: Rows, block: slice | np.ndarray) -> np.ndarray:
    """Draws of eta for a block of rows, (replicates, kept draws, rows). The rows may have those first axes too."""
    coefficients = posterior.coefficients[p_index, :, :: posterior.stride]
    columns = rows.fixed[..., block, :]
    fixed = coefficients @ columns.T if columns.ndim == 2 else (columns @ coefficients[..., None])[..., 0]
    return rows.offset[..., block] + fixed + effect_draws(posterior, p_index, rows, block)


def blocks(posterior: Posterior, rows: Rows) -> Iterator[slice]:
    """Blocks of rows whose draws take little memory."""
    size = max(BLOCK_VALUES // posterior.scale[0, :, :: posterior.stride].size, 1)
    return (slice(first, first + size) for first in range(0, max(len(rows.index), 1), size))


def _effects(effects: tuple[np.ndarray, ...], rows: Rows, block: slice | np.ndarray) -> np.ndarray | int:
    """Each row's q'alpha, summed over the factors. A level that the fit never saw adds nothing."""
    total: np.ndarray | int = 0
    for alpha, grouping in zip(effects, rows.groupings, strict=True):
        codes = grouping.codes[block]
        is_seen = codes[:, None] >= 0
        total = total + np.einsum("...nl,...nl->...n", alpha[..., codes, :], grouping.columns[..., block, :] * is_seen)
    return total
