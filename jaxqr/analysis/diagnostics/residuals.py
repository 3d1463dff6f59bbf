"""Randomised quantile residuals (Dunn and Smyth 1996)."""

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.view import FitView
from jaxqr.errors import InputError
from jaxqr.preparation.panel import canonical_order
from jaxqr.support.checks import whole
from jaxqr.support.mentions import mention

LEAST_CHANCE = 1e-7
"""The smallest chance that single precision shows beside one. So no residual is beyond 5.2."""


def residuals(view: FitView, seed: int | None) -> pd.Series:
    """The quantile residuals of the fitted rows."""
    scores = normal_scores(view.probability_integrals, canonical_order(view.design), seed)
    return pd.Series(scores, view.design.index, name="residual")


def normal_scores(ends: np.ndarray | None, order: np.ndarray, seed: int | None) -> np.ndarray:
    """Turn the `ends`, P(Y < y) and P(Y <= y), into scores that are standard normal if the model is right.

    Within a tie, such as one count, the rows draw their places in this `order`. With no seed they take its middle.
    """
    if ends is None:
        raise InputError(
            f"Residuals need a whole distribution of the response, which only {mention('joint', True)} fits."
        )
    uniforms = np.full(len(order), 0.5)
    if seed is not None:
        uniforms[order] = np.random.default_rng(whole("seed", seed, 0)).random(len(order))
    below, at_or_below = ends
    transforms = below + uniforms * (at_or_below - below)
    return special.ndtri(transforms.clip(LEAST_CHANCE, 1 - LEAST_CHANCE))
