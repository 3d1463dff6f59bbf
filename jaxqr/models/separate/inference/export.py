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
    p_indices = list(range(len(posterior.quantiles))) if quantile is None else [posterior.p_index(quantile)]
    # The quantiles are separate models, whose likelihoods ArviZ must not add up, so each is a variable of its own.
    stem = variable_name(design)
    names = [stem if len(p_indices) == 1 else f"{stem}_q{posterior.quantiles[each]:g}" for each in p_indices]
    draws = posterior_dataset(posterior.quantiles, parameters(posterior)).isel(quantile=p_indices).copy(deep=True)
    rows = {"row": np.arange(len(design.y))}
    groups: dict[str, Any] = {
        "posterior": draws,
        "observed_data": xr.Dataset({name: ("row", observed(design)) for name in names}, rows),
    }
    if pointwise is None:
        values = len(p_indices) * posterior.scale[0, :, :: posterior.stride].size * len(design.y)
        pointwise = isinstance(posterior.model.smoothing, Interval | Rounded) and values <= MOST_POINTWISE_VALUES
    if pointwise:
        kept = at_pointwise_draws(draws, posterior.stride)
        groups["posterior"] = kept
        coordinates = {"chain": kept["chain"].values, "draw": kept["draw"].values, **rows}

        def group(arrays: list[np.ndarray]) -> xr.Dataset:
            variables = {name: (list(coordinates), each) for name, each in zip(names, arrays, strict=True)}
            return xr.Dataset(variables, coordinates)

        groups["log_likelihood"] = group([log_likelihood(posterior, each) for each in p_indices])
        groups["posterior_predictive"] = group([_predictive_draws(posterior, each) for each in p_indices])
    return assembled(groups)


def _predictive_draws(posterior: Posterior, p_index: int) -> np.ndarray:
    """Replicated responses of the fitted rows, (replicates, kept draws, rows)."""
    settings = posterior.settings
    drawn = replicator(posterior, p_index, settings.seed).draw(posterior.design)
    return drawn.reshape(settings.replicates, -1, len(posterior.design.y))
