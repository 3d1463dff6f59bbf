"""A joint fit for ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from jaxqr.analysis.export import MOST_POINTWISE_VALUES, assembled, observed, variable_name
from jaxqr.models.joint.fitting.parameters import joint_draws
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference import probabilities
from jaxqr.models.joint.inference.simulation import simulator
from jaxqr.posterior.dataset import posterior_dataset


def to_arviz(posterior: JointPosterior, quantile: float | None, pointwise: bool | None) -> Any:
    """All quantiles have the one distribution, and so the one log-likelihood."""
    design, draws = posterior.design, posterior_dataset(posterior.quantiles, joint_draws(posterior))
    draws = draws if quantile is None else draws.isel(quantile=[posterior.position(quantile)])
    name, rows, positions = variable_name(design), {"row": np.arange(len(design.y))}, np.arange(posterior.kept)
    groups = {
        "posterior": draws.copy(deep=True),
        "observed_data": xr.Dataset({name: ("row", observed(design))}, rows),
    }
    if pointwise is None:  # A refit's rows do not belong to the draws that an earlier release saved.
        pointwise = not posterior.earlier and len(positions) * len(design.y) <= MOST_POINTWISE_VALUES
    if pointwise:
        replicates, length = posterior.coefficients.shape[:2]
        coordinates = {"chain": np.arange(replicates), "draw": np.arange(0, length, posterior.stride), **rows}
        for group, values in (
            ("log_likelihood", probabilities.log_likelihood(posterior, positions)),
            (
                "posterior_predictive",
                simulator(posterior, positions, design, posterior.settings.seed).draw(design),
            ),
        ):
            groups[group] = xr.Dataset(
                {name: (list(coordinates), values.reshape(replicates, -1, len(design.y)))}, coordinates
            )
    return assembled(groups)
