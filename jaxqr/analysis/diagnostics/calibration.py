"""How well predicted quantiles meet the responses."""

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.prediction.scales import own_scale
from jaxqr.analysis.view import FitView
from jaxqr.design import Design
from jaxqr.mcmc.loss import check_loss


def in_sample(view: FitView) -> pd.DataFrame:
    """The calibration of the rows that the model was fitted to."""
    return calibration(
        view.design, view.quantiles, view.predict(view.design, own_scale(view.design), "typical").to_numpy().T
    )


def calibration(design: Design, quantiles: tuple[float, ...], predicted: np.ndarray) -> pd.DataFrame:
    """`quantile, check_loss, se, below, at_or_below`, from predictions of shape (quantiles, rows).

    A right quantile q has P(y < q) <= p <= P(y <= q). `se` is that of the loss, clustered on the subjects.
    """
    share = design.weights / design.weights.sum()
    records = []
    for quantile, each in zip(quantiles, predicted, strict=True):
        loss, error = mean_with_error(design, check_loss(design.y - each, quantile))
        records.append((quantile, loss, error, share @ (design.y < each), share @ (design.y <= each)))
    return pd.DataFrame(records, columns=["quantile", "check_loss", "se", "below", "at_or_below"])


def mean_with_error(design: Design, values: np.ndarray) -> tuple[float, float]:
    """Of a value for each row, with the standard error clustered on the subjects."""
    share = design.weights / design.weights.sum()
    mean = float(share @ values)
    return mean, float(np.linalg.norm(np.bincount(subjects(design).codes, share * (values - mean))))
