"""The parameters that the joint model reports, with their names."""

import numpy as np

from jaxqr.design import Design
from jaxqr.models.joint.fitting.record import FirstStage, JointPosterior, Run
from jaxqr.posterior.parameters import Parameter, covariance_parameters, fixed_parameters
from jaxqr.preparation.basis import Basis


def joint_parameters(posterior: JointPosterior) -> list[Parameter]:
    """The fixed effects and the loading; then what all quantiles share, repeated for each."""
    return quantile_parameters(posterior.design, posterior.reported, np.moveaxis(posterior.reported.curves, 2, 0))


def quantile_parameters(design: Design, run: Run, curves: np.ndarray) -> list[Parameter]:
    """The same for curves that lead with their quantiles."""
    found = curve_parameters(design, run.basis, curves)
    shared = shared_parameters(design, run)
    return found + [each._replace(draws=np.broadcast_to(each.draws, found[0].draws.shape)) for each in shared]


def in_user_units(design: Design, basis: Basis, coefficients: np.ndarray) -> np.ndarray:
    return design.origin + design.scaling.unit * (coefficients @ basis.fixed.T)


def curve_parameters(design: Design, basis: Basis, curves: np.ndarray) -> list[Parameter]:
    """From standardised curves with any leading axes."""
    coefficients = in_user_units(design, basis, curves[..., :-1])
    found = fixed_parameters(design, coefficients)
    return found + [Parameter("loading", "loading", curves[..., -1])] * bool(design.groupings)


def shared_parameters(design: Design, run: Run) -> list[Parameter]:
    """The location's smooths, and the SDs and correlations. Their draws have no axis of quantiles."""
    found = [each._replace(draws=each.draws[0]) for each in run.smooths.parameters(design)] if run.smooths else []
    for grouping, transform, root in zip(design.groupings, run.basis.random, run.roots[:-1], strict=True):
        root = design.scaling.unit * (transform @ root)
        found += covariance_parameters(grouping, root @ root.swapaxes(-1, -2), True)
    return found


def first_stage_parameters(stage: FirstStage) -> list[Parameter]:
    """What the curves mostly rest on: the location, the scale and tilt, and the covariances. As if at one quantile."""
    found = [Parameter("fixed", "", each) for each in np.moveaxis(stage.coefficients @ stage.basis.fixed.T, -1, 0)]
    linear = stage.shape.linear[:, :, :2].reshape(*stage.coefficients.shape[:2], -1)
    found += [Parameter("shape", "", each) for each in np.moveaxis(linear, -1, 0)]
    return [each._replace(draws=each.draws[None]) for each in found + shared_parameters(stage.design, stage)]


def joint_draws(posterior: JointPosterior) -> list[Parameter]:
    """`joint_parameters` and the SD of the spread effects, a nuisance that is exported but has no row in a table."""
    found = joint_parameters(posterior)
    spreads = [np.broadcast_to(each[..., 0, 0], found[0].draws.shape) for each in posterior.reported.roots[-1:]]
    return found + [Parameter("scale", "spread_sd", each) for each in spreads]
