"""A posterior as the installed ArviZ takes it."""

from typing import Any

import numpy as np
import xarray as xr

from jaxqr.analysis.joint import probabilities
from jaxqr.analysis.prediction.pointwise import log_likelihood, replicated_counts
from jaxqr.design import Design
from jaxqr.posterior.dataset import posterior_dataset
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.posterior.parameters import joint_draws, parameters
from jaxqr.posterior.record import Posterior
from jaxqr.sampler.smoothing import Interval

MOST_POINTWISE_VALUES = 25 * 10**6


def to_arviz(posterior: Posterior, quantile: float | None, pointwise: bool | None) -> Any:
    """An `InferenceData` for ArviZ 0.x, a `DataTree` for later versions."""
    design = posterior.design
    positions = list(range(len(posterior.quantiles))) if quantile is None else [posterior.position(quantile)]
    # The levels are separate models, whose likelihoods ArviZ must not add up, so each is a variable of its own.
    stem = _variable_name(design)
    names = [stem if len(positions) == 1 else f"{stem}_q{posterior.quantiles[each]:g}" for each in positions]
    draws = posterior_dataset(posterior.quantiles, parameters(posterior)).isel(quantile=positions).copy(deep=True)
    rows = {"row": np.arange(len(design.counts))}
    groups: dict[str, Any] = {
        "posterior": draws,
        "observed_data": xr.Dataset({name: ("row", design.counts.astype(np.int64)) for name in names}, rows),
    }
    if pointwise is None:
        values = len(positions) * posterior.scale[0, :, :: posterior.stride].size * len(design.counts)
        pointwise = isinstance(posterior.model.smoothing, Interval) and values <= MOST_POINTWISE_VALUES
    if pointwise:
        coordinates = {"chain": draws["chain"].values, "draw": draws["draw"].values[:: posterior.stride], **rows}

        def group(arrays: list[np.ndarray]) -> xr.Dataset:
            return xr.Dataset(
                {name: (list(coordinates), each) for name, each in zip(names, arrays, strict=True)}, coordinates
            )

        groups["log_likelihood"] = group([log_likelihood(posterior, each) for each in positions])
        seed = posterior.settings.seed
        groups["posterior_predictive"] = group([replicated_counts(posterior, each, design, seed) for each in positions])
    return _assembled(groups)


def joint_to_arviz(posterior: JointPosterior, quantile: float | None, pointwise: bool | None) -> Any:
    """All levels have the one distribution, and so the one log-likelihood."""
    design, draws = posterior.design, posterior_dataset(posterior.quantiles, joint_draws(posterior))
    draws = draws if quantile is None else draws.isel(quantile=[posterior.position(quantile)])
    name, rows, positions = _variable_name(design), {"row": np.arange(len(design.counts))}, np.arange(posterior.kept)
    groups = {
        "posterior": draws.copy(deep=True),
        "observed_data": xr.Dataset({name: ("row", design.counts.astype(np.int64))}, rows),
    }
    if pointwise is None:  # A refit's rows do not belong to the draws that an earlier release saved.
        pointwise = not posterior.earlier and len(positions) * len(design.counts) <= MOST_POINTWISE_VALUES
    if pointwise:
        replicates, length = posterior.coefficients.shape[:2]
        coordinates = {"chain": np.arange(replicates), "draw": np.arange(0, length, posterior.stride), **rows}
        for group, values in (
            ("log_likelihood", probabilities.log_likelihood(posterior, positions)),
            (
                "posterior_predictive",
                probabilities.predictive_draws(posterior, positions, design, posterior.settings.seed),
            ),
        ):
            groups[group] = xr.Dataset(
                {name: (list(coordinates), values.reshape(replicates, -1, len(design.counts)))}, coordinates
            )
    return _assembled(groups)


def _variable_name(design: Design) -> str:
    return design.response.replace("/", "_") + ("_" if design.response in ("row", "chain", "draw") else "")


def _assembled(groups: dict[str, Any]) -> Any:
    import arviz

    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
