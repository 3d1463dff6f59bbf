"""A joint fit for ArviZ."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxqr.analysis.export import MOST_POINTWISE_VALUES, assembled, at_pointwise_draws, observed, variable_name
from jaxqr.models.joint.fitting.parameters import joint_draws
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference import probabilities
from jaxqr.models.joint.inference.simulation import simulator
from jaxqr.posterior.dataset import posterior_dataset


def to_arviz(posterior: JointPosterior, quantile: float | None, pointwise: bool | None) -> Any:
    """All quantiles have the one distribution, and so the one log-likelihood."""
    design = posterior.design
    positions = np.arange(posterior.kept)
    if pointwise is None:
        pointwise = not posterior.earlier and len(positions) * len(design.y) <= MOST_POINTWISE_VALUES
    if pointwise:  # A refit's rows do not belong to the draws that an earlier release saved.
        posterior = replace(posterior, earlier=None)
    draws = posterior_dataset(posterior.quantiles, joint_draws(posterior))
    if quantile is not None:
        draws = draws.isel(quantile=[posterior.position(quantile)])
    if posterior.approximation:
        draws.attrs["inference_method"] = "Laplace approximation: independent draws, with no R-hat to check"
    name = variable_name(design)
    rows = {"row": np.arange(len(design.y))}
    groups = {
        "posterior": draws.copy(deep=True),
        "observed_data": xr.Dataset({name: ("row", observed(design))}, rows),
    }
    if posterior.paths and not posterior.earlier:
        by_draw = {"chain": draws["chain"].values, "draw": draws["draw"].values}
        statistics = {"acceptance_rate": posterior.paths.acceptance, "diverging": posterior.paths.is_divergent}
        variables = {name: (list(by_draw), values.copy()) for name, values in statistics.items()}
        groups["sample_stats"] = xr.Dataset(variables, by_draw)
    if pointwise:
        for drawn in groups.keys() - {"observed_data"}:
            groups[drawn] = at_pointwise_draws(groups[drawn], posterior.stride)
        kept = groups["posterior"]
        coordinates = {"chain": kept["chain"].values, "draw": kept["draw"].values, **rows}

        def group(values: np.ndarray) -> xr.Dataset:
            by_chain = values.reshape(kept.sizes["chain"], -1, len(design.y))
            return xr.Dataset({name: (list(coordinates), by_chain)}, coordinates)

        groups["log_likelihood"] = group(probabilities.log_likelihood(posterior, positions))
        groups["posterior_predictive"] = group(
            simulator(posterior, positions, design, posterior.settings.seed).draw(design)
        )
    return assembled(groups)
