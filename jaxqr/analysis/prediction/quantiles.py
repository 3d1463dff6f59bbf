"""Predicted quantiles, and intervals for them."""

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.uncertainty import Uncertainty
from jaxqr.analysis.prediction.linear import blocks, effect_draws, linear_mean
from jaxqr.analysis.prediction.population import population_shift
from jaxqr.checks import choice
from jaxqr.design import Rows
from jaxqr.errors import InputError
from jaxqr.posterior.record import Posterior

SCALES = ("count", "jittered", "linear")
UNSEEN = ("typical", "population")
LARGEST_LINEAR = 43.0  # exp of it still fits a 64-bit integer.


def predict(posterior: Posterior, rows: Rows, scale: str, unseen: str) -> pd.DataFrame:
    """One column for each level."""
    linear = linear_mean(posterior, rows) + _unseen_shift(posterior, rows, unseen)[0]
    return quantile_table(linear, posterior.quantiles, scale, rows.index)


def quantile_table(linear: np.ndarray, quantiles: tuple[float, ...], scale: str, index: pd.Index) -> pd.DataFrame:
    """From eta, (quantiles, rows)."""
    return pd.DataFrame(on_scale(linear, quantiles, scale, index).T, index, pd.Index(quantiles, name="quantile"))


def predict_interval(uncertainty: Uncertainty, rows: Rows, scale: str, unseen: str, level: float) -> pd.DataFrame:
    """`row, quantile, estimate, lower, upper`: a t interval for eta, carried to the scale asked for."""
    posterior = uncertainty.posterior
    shift, variance = _unseen_shift(posterior, rows, unseen)
    known = any((grouping.codes >= 0).any() for grouping in rows.groupings)
    for position in range(len(posterior.quantiles)):
        for block in blocks(posterior, rows):
            part = effect_draws(posterior, position, rows, block) if known else None
            part = None if part is None else part.reshape(-1, part.shape[-1]).T
            variance[position, block] += uncertainty.variance(position, rows.fixed[block], part)
    linear = linear_mean(posterior, rows) + shift
    return interval_table(uncertainty, rows, (linear, *uncertainty.bounds(linear, variance, level)), scale, level)


def interval_table(
    intervals: Intervals, rows: Rows, linear: tuple[np.ndarray, ...], scale: str, level: float
) -> pd.DataFrame:
    """From the estimates of eta and their intervals' ends, each (quantiles, rows)."""
    quantiles, values = intervals.quantiles, zip(("estimate", "lower", "upper"), linear, strict=True)
    table = pd.DataFrame(
        {
            "row": rows.index.to_flat_index().repeat(len(quantiles)),
            "quantile": np.tile(quantiles, len(rows.index)),
            **{name: on_scale(each, quantiles, scale, rows.index).T.ravel() for name, each in values},
        }
    )
    table.attrs = {"interval": intervals.description, "level": level}
    return table


def on_scale(linear: np.ndarray, quantiles: tuple[float, ...], scale: str, index: pd.Index) -> np.ndarray:
    """Turn eta, (quantiles, rows), into p + exp(eta) or a count. Sorting across the levels stops crossing."""
    if choice("scale", scale, SCALES) == "linear":
        return linear
    check_countable(linear, index, ', or ask for scale="linear"')
    jittered = np.empty_like(linear)
    jittered[np.argsort(quantiles)] = np.sort(np.array(quantiles)[:, None] + np.exp(linear), axis=0)
    return jittered if scale == "jittered" else np.ceil(jittered - 1).astype(np.int64)


def check_countable(linear: np.ndarray, index: pd.Index, instead: str = "") -> np.ndarray:
    """Refuse an eta, (..., rows), whose exponential is too large for a count. Otherwise hand it back."""
    too_large = (linear > LARGEST_LINEAR).any(axis=tuple(range(linear.ndim - 1)))
    if too_large.any():
        raise InputError(
            f"Row {index[too_large.argmax()]} predicts a count above 10^18. Check its covariates and offset{instead}."
        )
    return linear


def _unseen_shift(posterior: Posterior, rows: Rows, unseen: str) -> np.ndarray:
    """Mean and variance, (2, quantiles, rows)."""
    if choice("unseen", unseen, UNSEEN) == "typical":
        return np.zeros((2, len(posterior.quantiles), len(rows.offset)))
    unknown = [grouping.codes < 0 for grouping in rows.groupings]
    return np.stack([population_shift(posterior, at, rows, unknown) for at in range(len(posterior.quantiles))], axis=1)
