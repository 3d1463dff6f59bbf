"""What both models need to hand their draws to the installed ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from jaxqr.design import Design

MOST_POINTWISE_VALUES = 25 * 10**6


def observed(design: Design) -> np.ndarray:
    return design.y.astype(float if design.is_measured else np.int64)


def variable_name(design: Design) -> str:
    """The response's name in ArviZ, where it may hold no slash and may not be that of an axis."""
    name = design.response.replace("/", "_")
    return f"{name}_" if name in ("row", "chain", "draw") else name


def at_pointwise_draws(draws: xr.Dataset, stride: int) -> xr.Dataset:
    """The draws whose random effects were kept, which are those that have a log-likelihood.

    ArviZ takes every group to hold the same draws: `loo` divides the posterior's ESS by the log-likelihood's count.
    """
    return draws.isel(draw=slice(None, None, stride))


def assembled(groups: dict[str, Any]) -> Any:
    """Put the groups into the container that the installed ArviZ takes."""
    import arviz

    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
