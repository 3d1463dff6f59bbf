"""A fit of the paper's model for ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from jaxqr.analysis.export import MOST_POINTWISE_VALUES, assembled, at_pointwise_draws, observed, variable_name
from jaxqr.models.separate.fitting.parameters import parameters
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.pointwise import log_likelihood, replicator
from jaxqr.models.separate.smoothing import Interval, Rounded
from jaxqr.posterior.dataset import posterior_dataset


def to_arviz(posterior: Posterior, quantile: float | None, pointwise: bool | None) -> Any:
    """An `InferenceData` for ArviZ 0.x, a `DataTree` for later versions."""
    design = posterior.design
    positions = list(range(len(posterior.quantiles))) if quantile is None else [posterior.position(quantile)]
    # The quantiles are separate models, whose likelihoods ArviZ must not add up, so each is a variable of its own.
    stem = variable_name(design)
    names = [stem if len(positions) == 1 else f"{stem}_q{posterior.quantiles[each]:g}" for each in positions]
    draws = posterior_dataset(posterior.quantiles, parameters(posterior)).isel(quantile=positions).copy(deep=True)
    rows = {"row": np.arange(len(design.y))}
    groups: dict[str, Any] = {
        "posterior": draws,
        "observed_data": xr.Dataset({name: ("row", observed(design)) for name in names}, rows),
    }
    if pointwise is None:
        values = len(positions) * posterior.scale[0, :, :: posterior.stride].size * len(design.y)
        pointwise = isinstance(posterior.model.smoothing, Interval | Rounded) and values <= MOST_POINTWISE_VALUES
    if pointwise:
        kept = groups["posterior"] = at_pointwise_draws(draws, posterior.stride)
        coordinates = {"chain": kept["chain"].values, "draw": kept["draw"].values, **rows}

        def group(arrays: list[np.ndarray]) -> xr.Dataset:
            return xr.Dataset(
                {name: (list(coordinates), each) for name, each in zip(names, arrays, strict=True)}, coordinates
            )

        groups["log_likelihood"] = group([log_likelihood(posterior, each) for each in positions])
        seed = posterior.settings.seed
        groups["posterior_predictive"] = group(
            [
                replicator(posterior, each, seed).draw(design).reshape(posterior.settings.replicates, -1, len(design.y))
                for each in positions
            ]
        )
    return assembled(groups)
