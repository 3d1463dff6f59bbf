"""Round away the digits of a chain's draws that tell nothing, so that its saved file compresses."""

import numpy as np

EFFECT_STEPS = 8
CURVE_STEPS = 256
"""To an SD, at the least. The first adds about a thousandth to a variance."""


def in_single_precision(draws: np.ndarray) -> np.ndarray:
    """Still as doubles. The second stage sees no more of them."""
    return draws.astype(np.float32).astype(float)


def coarsened(draws: np.ndarray, steps: int) -> np.ndarray:
    """(replicates, draws, ...), with each quantity rounded to a power of two that is under its SD over `steps`."""
    sds = draws.std(axis=(0, 1))
    step = np.ldexp(0.5, np.frexp(sds / steps)[1]).astype(draws.dtype)
    return np.where(sds > 0, np.round(draws / step) * step, draws)
