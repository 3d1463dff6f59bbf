"""The parameters that the joint model reports, with their names and in the user's units."""

import numpy as np

from jaxqr.design import Design
from jaxqr.models.joint.fitting.record import FirstStage, Reported, Run
from jaxqr.posterior.parameters import Parameter, covariance_parameters, fixed_parameters
from jaxqr.preparation.basis import Basis


def coefficient_estimates(design: Design, run: Reported) -> np.ndarray:
    """The estimates of the fixed effects, (quantiles, terms)."""
    return _in_user_units(design, run.basis, run.mean_curves[:, :-1])


def joint_parameters(design: Design, run: Reported) -> list[Parameter]:
    """The draws of everything in a fit's summary."""
    return quantile_parameters(design, run, np.moveaxis(run.curves, 2, 0))


def joint_draws(design: Design, run: Reported) -> list[Parameter]:
    """`joint_parameters` and the SD of the spread effects, a nuisance that is exported but has no row in a table."""
    found = joint_parameters(design, run)
    if design.groupings:
        spread_sd = run.roots[-1][..., 0, 0]
        found.append(Parameter("scale", "spread_sd", np.broadcast_to(spread_sd, found[0].draws.shape)))
    return found


def quantile_parameters(design: Design, run: Run, curves: np.ndarray) -> list[Parameter]:
    """The parameters of `curves` that lead with their quantiles; then what all quantiles share, repeated for each."""
    found = curve_parameters(design, run.basis, curves)
    shape = found[0].draws.shape
    return found + [each._replace(draws=np.broadcast_to(each.draws, shape)) for each in shared_parameters(design, run)]


def curve_parameters(design: Design, basis: Basis, curves: np.ndarray) -> list[Parameter]:
    """The fixed effects and any loading, from standardised curves with any leading axes."""
    found = fixed_parameters(design, _in_user_units(design, basis, curves[..., :-1]))
    if design.groupings:
        found.append(Parameter("loading", "loading", curves[..., -1]))
    return found


def shared_parameters(design: Design, run: Run) -> list[Parameter]:
    """The location's smooths, and the SDs and correlations. Their draws have no axis of quantiles."""
    found = []
    if run.smooths:  # The first of their sets is the location's.
        found += [each._replace(draws=each.draws[0]) for each in run.smooths.parameters(design)]
    for at, grouping in enumerate(design.groupings):
        root = design.scaling.unit * (run.basis.random[at] @ run.roots[at])
        found += covariance_parameters(grouping, root @ root.mT, correlated=True)
    return found


def first_stage_parameters(stage: FirstStage) -> list[Parameter]:
    """What the curves mostly rest on: the location, the scale and tilt, and the covariances.

    They serve to judge the chains, so they need no names. Their draws have an axis of one quantile.
    """
    replicates, draws, _ = stage.coefficients.shape
    of_location = stage.coefficients @ stage.basis.fixed.T
    of_scale_and_tilt = stage.shape.linear[:, :, :2].reshape(replicates, draws, -1)
    found = [Parameter("fixed", "", each) for each in np.moveaxis(of_location, -1, 0)]
    found += [Parameter("shape", "", each) for each in np.moveaxis(of_scale_and_tilt, -1, 0)]
    found += shared_parameters(stage.design, stage)
    return [each._replace(draws=each.draws[None]) for each in found]


def _in_user_units(design: Design, basis: Basis, coefficients: np.ndarray) -> np.ndarray:
    return design.origin + design.scaling.unit * (coefficients @ basis.fixed.T)
