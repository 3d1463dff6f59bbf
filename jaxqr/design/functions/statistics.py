"""Statistics of the fitted rows, and centring and scaling by them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr.design.functions.inputs import Input, require_distinct


def statistic(function: Callable[..., Any]) -> Callable[..., Any]:
    """A formula's function that gives this statistic of the fitted rows.

    Missing values are never in the sample, so `na.rm` changes nothing.
    """

    def learned(x: Input, *, na_rm: bool = True) -> float | list[float]:
        if not x.state:
            x.state["value"] = np.asarray(function(x.sample), float).tolist()
        return x.state["value"]

    return learned


def quantile(x: Input, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True, names: bool = False) -> Any:
    """R's default quantile, type 7, in R's own arithmetic, since the last digit can move a value across a break."""

    def interpolate(sample: np.ndarray) -> np.ndarray:
        shares = np.squeeze(np.asarray(probs, float))
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError("probs must lie from 0 to 1")
        place = 1 + (len(sample) - 1) * shares
        low = sample[np.floor(place).astype(int) - 1]
        high = sample[np.ceil(place).astype(int) - 1]
        fraction = place % 1
        return np.where(low == high, low, (1 - fraction) * low + fraction * high)

    return statistic(interpolate)(x)


def deviation(sample: np.ndarray) -> float:
    return float(sample.std(ddof=1)) if sample[0] < sample[-1] else 0.0


def center(x: Input) -> np.ndarray:
    return scale(x, scale=False)


def scale(x: Input, center: bool | float = True, scale: bool | float = True) -> np.ndarray:
    if not all(isinstance(each, int | float) for each in (center, scale)):
        raise ValueError("center and scale must each be TRUE, FALSE or a number")
    if not x.state:
        mean = float(x.sample.mean() if center is True else center)
        divisor = 1.0 if scale is False else scale
        if scale is True:
            require_distinct(x, 2)
            divisor = np.sqrt(np.sum((x.sample - mean) ** 2) / (len(x.sample) - 1))
        x.state.update(center=mean, scale=float(divisor))
    return (x.values - x.state["center"]) / x.state["scale"]
