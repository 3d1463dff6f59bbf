"""Round away the digits of a chain's draws that tell nothing, so that its saved file compresses."""

import numpy as np

EFFECT_STEPS = 8
CURVE_STEPS = 256
"""The fewest steps of rounding in one SD of an effect, and of a curve. The first adds a thousandth to a variance."""


def in_single_precision(draws: np.ndarray) -> np.ndarray:
    """Round doubles to the digits of single precision, which are all that the second stage sees."""
    return draws.astype(np.float32).astype(float)


def coarsened(draws: np.ndarray, steps: int) -> np.ndarray:
    """Round each quantity of (replicates, draws, ...) to a power of two that is under its SD over `steps`."""
    sds = draws.std(axis=(0, 1))
    _, exponents = np.frexp(sds / steps)
    step = np.ldexp(0.5, exponents).astype(draws.dtype)
    return np.where(sds > 0, np.round(draws / step) * step, draws)
