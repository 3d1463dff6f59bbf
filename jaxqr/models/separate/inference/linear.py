"""The linear predictor eta of fitted or new rows."""

from collections.abc import Iterator

import numpy as np

from jaxqr.design import Rows
from jaxqr.models.separate.fitting.record import Posterior

BLOCK_VALUES = 2**21


def linear_mean(posterior: Posterior, rows: Rows, *, effects: bool = True) -> np.ndarray:
    """At the posterior means, (quantiles, rows). A subject that the fit never saw has no effect."""
    linear = rows.offset + posterior.coefficients.mean(axis=(1, 2)) @ rows.fixed.T
    return linear + _effects(posterior.effect_means, rows, slice(None)) if effects else linear


def effect_draws(posterior: Posterior, position: int, rows: Rows, block: slice | np.ndarray) -> np.ndarray:
    """Draws of s'alpha for a block of rows, (replicates, kept draws, rows)."""
    zeros = np.zeros((*posterior.scale[position, :, :: posterior.stride].shape, len(rows.index[block])))
    return zeros + _effects(tuple(each[position] for each in posterior.effect_draws), rows, block)


def linear_draws(posterior: Posterior, position: int, rows: Rows, block: slice | np.ndarray) -> np.ndarray:
    """Draws of eta for a block of rows, (replicates, kept draws, rows). The rows may have those first axes too."""
    coefficients = posterior.coefficients[position, :, :: posterior.stride]
    columns = rows.fixed[..., block, :]
    fixed = coefficients @ columns.T if columns.ndim == 2 else (columns @ coefficients[..., None])[..., 0]
    return rows.offset[..., block] + fixed + effect_draws(posterior, position, rows, block)


def blocks(posterior: Posterior, rows: Rows) -> Iterator[slice]:
    """Blocks of rows whose draws take little memory."""
    size = max(BLOCK_VALUES // posterior.scale[0, :, :: posterior.stride].size, 1)
    return (slice(first, first + size) for first in range(0, max(len(rows.index), 1), size))


def _effects(effects: tuple[np.ndarray, ...], rows: Rows, block: slice | np.ndarray) -> np.ndarray | int:
    return sum(
        np.einsum(
            "...nl,...nl->...n",
            values[..., each.codes[block], :],
            each.columns[..., block, :] * (each.codes[block, None] >= 0),
        )
        for values, each in zip(effects, rows.groupings, strict=True)
    )
