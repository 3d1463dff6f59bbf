"""Predicted quantiles and their intervals, from the linear predictor to a table on the scale asked for."""

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.prediction.scales import labels_on, on_scale
from jaxqr.design import Design, Rows
from jaxqr.design.columns import row_name
from jaxqr.errors import warn
from jaxqr.support.checks import LARGEST_LINEAR
from jaxqr.support.mentions import mention

UNSEEN = ("typical", "population")


def quantile_table(
    design: Design, rows: Rows, linear: np.ndarray, quantiles: tuple[float, ...], scale: str
) -> pd.DataFrame:
    """Tabulate the predicted quantiles on a scale, given eta as (quantiles, rows)."""
    values = on_scale(design, rows, linear, quantiles, scale)
    return pd.DataFrame(values.T, rows.index, pd.Index(labels_on(design, quantiles, scale), name="quantile"))


def interval_table(
    intervals: Intervals, rows: Rows, linear: tuple[np.ndarray, ...], scale: str, confidence: float
) -> pd.DataFrame:
    """Tabulate predictions with intervals. `linear` holds eta and its intervals' two ends, each (quantiles, rows)."""
    design = intervals.clusters.design
    quantiles = intervals.quantiles
    linear_estimate, linear_lower, linear_upper = linear
    estimate = on_scale(design, rows, linear_estimate, quantiles, scale).T.ravel()
    linear_ends = np.array([linear_lower, linear_upper])
    if not design.is_measured and scale != "linear":
        linear_ends = _countable_ends(linear_ends, rows)
    ends = [on_scale(design, rows, each, quantiles, scale).T.ravel() for each in linear_ends]
    table = pd.DataFrame(
        {
            "row": rows.index.to_flat_index().repeat(len(quantiles)),
            "quantile": np.tile(labels_on(design, quantiles, scale), len(rows.index)),
            "estimate": estimate,
            "lower": np.minimum(*ends),
            "upper": np.maximum(*ends),
        }
    )
    table.attrs = {"interval": intervals.description, "level": confidence}
    return table


def _countable_ends(ends: np.ndarray, rows: Rows) -> np.ndarray:
    """Cap the ends at the largest count. One far row's unbounded interval is no reason to refuse the others."""
    is_too_large = (ends > LARGEST_LINEAR).any(axis=(0, 1))
    if is_too_large.any():
        row = row_name(rows.index, int(is_too_large.argmax()))
        warn(
            f"The data set no useful upper limit on the quantile of {row}, so its interval ends at the largest count, "
            f"above 10^18. Check its covariates, or ask for {mention('scale', 'linear')}."
        )
    return np.minimum(ends, LARGEST_LINEAR)
