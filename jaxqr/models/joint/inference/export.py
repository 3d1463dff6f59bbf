"""A joint fit for ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from jaxqr.analysis.export import MOST_POINTWISE_VALUES, assembled, at_pointwise_draws, observed, variable_name
from jaxqr.models.joint.fitting.parameters import joint_draws
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference import probabilities
from jaxqr.models.joint.inference.simulation import simulator
from jaxqr.models.joint.steps.hamiltonian import Path
from jaxqr.posterior.dataset import posterior_dataset
from jaxqr.posterior.parameters import Parameter

Groups = dict[str, xr.Dataset]


def to_arviz(posterior: JointPosterior, quantile: float | None, pointwise: bool | None) -> Any:
    """The fit as ArviZ takes it. By default, the `pointwise` groups are there if they are not too large."""
    design = posterior.design
    if pointwise is None:
        pointwise = posterior.kept * len(design.y) <= MOST_POINTWISE_VALUES
    groups = draws_and_data(posterior, joint_draws(design, posterior), quantile)
    if posterior.paths:
        groups["sample_stats"] = _sample_stats(posterior.paths, groups["posterior"])
    if pointwise:
        for name in groups.keys() - {"observed_data"}:
            groups[name] = at_pointwise_draws(groups[name], posterior.stride)
        groups |= _pointwise_groups(posterior, groups["posterior"])
    return assembled(groups)


def draws_and_data(posterior: JointPosterior, parameters: list[Parameter], quantile: float | None) -> Groups:
    """The two groups that every export has: these parameters' draws, at one quantile or all, and the responses."""
    design = posterior.design
    draws = posterior_dataset(posterior.quantiles, parameters)
    if quantile is not None:
        draws = draws.isel(quantile=[posterior.p_index(quantile)])
    if posterior.approximation:
        draws.attrs["inference_method"] = "Laplace approximation: independent draws, with no R-hat to check"
    responses = xr.Dataset({variable_name(design): ("row", observed(design))}, {"row": np.arange(len(design.y))})
    return {"posterior": draws.copy(deep=True), "observed_data": responses}


def _sample_stats(paths: Path, draws: xr.Dataset) -> xr.Dataset:
    axes = ("chain", "draw")
    variables = {"acceptance_rate": (axes, paths.acceptance.copy()), "diverging": (axes, paths.is_divergent.copy())}
    return xr.Dataset(variables, {axis: draws[axis].values for axis in axes})


def _pointwise_groups(posterior: JointPosterior, draws: xr.Dataset) -> Groups:
    """Each row's log-likelihood and a response drawn for it. All quantiles have the one distribution, and so these."""
    design = posterior.design
    positions = np.arange(posterior.kept)
    coordinates = {"chain": draws["chain"].values, "draw": draws["draw"].values, "row": np.arange(len(design.y))}

    def group(values: np.ndarray) -> xr.Dataset:
        by_chain = values.reshape(draws.sizes["chain"], -1, len(design.y))
        return xr.Dataset({variable_name(design): (list(coordinates), by_chain)}, coordinates)

    return {
        "log_likelihood": group(probabilities.log_likelihood(posterior, positions)),
        "posterior_predictive": group(simulator(posterior, positions, design, posterior.settings.seed).draw(design)),
    }
