"""A posterior's draws as labelled xarray data sets, laid out as ArviZ expects."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxqr.posterior.parameters import Parameter

DRAW_AXES = ("chain", "draw", "quantile")


def chains_first(draws: np.ndarray) -> np.ndarray:
    """Move the axes from (quantiles, replicates, draws, ...) to (replicates, draws, quantiles, ...)."""
    return np.moveaxis(draws, 0, 2)


def posterior_dataset(quantiles: Sequence[float], found: Sequence[Parameter]) -> xr.Dataset:
    """Label the draws of `beta` and, if any, of `sigma`, `loading`, `spread_sd`, `random`, `edf` and `lambda2`."""
    _, replicates, draws = found[0].draws.shape
    fixed = [each for each in found if each.kind == "fixed"]
    dataset = xr.Dataset(
        {"beta": ((*DRAW_AXES, "term"), _stacked(fixed))},
        coords={
            "chain": np.arange(replicates),
            "draw": np.arange(draws),
            "quantile": list(quantiles),
            "term": [each.term for each in fixed],
        },
        attrs={"inference_library": "jaxqr"},
    )
    for each in found:
        if each.kind in ("scale", "shrinkage", "loading"):
            dataset[each.term] = DRAW_AXES, chains_first(each.draws)
    for kind, name in (("random", "random"), ("smooth", "edf")):
        if own := [each for each in found if each.kind == kind]:
            dataset.coords[f"{kind}_term"] = [each.term for each in own]
            dataset[name] = (*DRAW_AXES, f"{kind}_term"), _stacked(own)
    return dataset


def _stacked(parameters: Sequence[Parameter]) -> np.ndarray:
    """The draws as (replicates, draws, quantiles, parameters)."""
    return chains_first(np.stack([each.draws for each in parameters], axis=-1))
