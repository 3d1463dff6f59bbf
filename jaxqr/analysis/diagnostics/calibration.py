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
    design = view.design
    predicted = view.predict(design, own_scale(design), "typical")
    return calibration(design, view.quantiles, predicted.to_numpy().T)


def calibration(design: Design, quantiles: tuple[float, ...], predicted: np.ndarray) -> pd.DataFrame:
    """Score predictions, (quantiles, rows), by their check loss and by the shares of the responses under them.

    A right quantile q has P(y < q) <= p <= P(y <= q). `se` is that of the loss, clustered on the subjects.
    """
    share = design.weights / design.weights.sum()
    records = []
    for quantile, each in zip(quantiles, predicted, strict=True):
        loss, error = mean_with_error(design, check_loss(design.y - each, quantile))
        below = share @ (design.y < each)
        at_or_below = share @ (design.y <= each)
        records.append((quantile, loss, error, below, at_or_below))
    return pd.DataFrame(records, columns=["quantile", "check_loss", "se", "below", "at_or_below"])


def mean_with_error(design: Design, values: np.ndarray) -> tuple[float, float]:
    """The weighted mean of a value for each row, and its standard error, clustered on the subjects."""
    share = design.weights / design.weights.sum()
    mean = float(share @ values)
    pulls = np.bincount(subjects(design).codes, share * (values - mean))
    return mean, float(np.linalg.norm(pulls))
