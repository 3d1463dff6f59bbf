"""The parameters that a table reports, with their names."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxqr.design import Design, Grouping
from jaxqr.panel import spans
from jaxqr.posterior.joint_record import FirstStage, JointPosterior, Run
from jaxqr.posterior.record import Posterior
from jaxqr.preparation.basis import Basis


class Parameter(NamedTuple):
    kind: str
    term: str
    draws: np.ndarray
    """(quantiles, replicates, draws)."""


def parameters(posterior: Posterior) -> list[Parameter]:
    """The fixed effects, sigma, the random effects' SDs and correlations, and the lasso's lambda^2."""
    design, prior = posterior.design, posterior.model.prior
    found = [Parameter("fixed", term, posterior.coefficients[..., index]) for index, term in enumerate(design.terms)]
    found.append(Parameter("scale", "sigma", posterior.scale))
    for factor, grouping in enumerate(design.groupings):
        found += covariance_parameters(grouping, posterior.covariances(factor), prior.covariance.has_correlations)
    if prior.reports_penalty(len(design.terms), design.constant):
        found.append(Parameter("shrinkage", "lambda2", posterior.penalty))
    return found


def joint_parameters(posterior: JointPosterior) -> list[Parameter]:
    """The fixed effects and the loading; then what all levels share, repeated for each."""
    return level_parameters(posterior.design, posterior.reported, np.moveaxis(posterior.reported.curves, 2, 0))


def level_parameters(design: Design, run: Run, curves: np.ndarray) -> list[Parameter]:
    """The same for curves that lead with their levels."""
    found, shared = curve_parameters(design, run.basis, curves), shared_parameters(design, run)
    return found + [each._replace(draws=np.broadcast_to(each.draws, found[0].draws.shape)) for each in shared]


def curve_parameters(design: Design, basis: Basis, curves: np.ndarray) -> list[Parameter]:
    """From standardised curves with any leading axes."""
    coefficients = curves[..., :-1] @ basis.fixed.T
    found = [Parameter("fixed", term, coefficients[..., index]) for index, term in enumerate(design.terms)]
    return found + [Parameter("loading", "loading", curves[..., -1])] * bool(design.groupings)


def shared_parameters(design: Design, run: Run) -> list[Parameter]:
    """The SDs and correlations of a joint fit, whose draws have no axis of levels."""
    found = []
    for grouping, transform, root in zip(design.groupings, run.basis.random, run.roots[:-1], strict=True):
        found += covariance_parameters(grouping, transform @ root @ (transform @ root).swapaxes(-1, -2), True)
    return found


def first_stage_parameters(stage: FirstStage) -> list[Parameter]:
    """What the curves mostly rest on: the location, the scale and tilt, and the covariances. They have one level."""
    found = [Parameter("fixed", "", each) for each in np.moveaxis(stage.coefficients @ stage.basis.fixed.T, -1, 0)]
    spreads = stage.shape.linear[:, :, :2].reshape(*stage.coefficients.shape[:2], -1)
    found += [Parameter("shape", "", each) for each in np.moveaxis(spreads, -1, 0)]
    return [each._replace(draws=each.draws[None]) for each in found + shared_parameters(stage.design, stage)]


def joint_draws(posterior: JointPosterior) -> list[Parameter]:
    """`joint_parameters` and the SD of the spread effects, a nuisance that is exported but has no row in a table."""
    found = joint_parameters(posterior)
    spreads = [np.broadcast_to(each[..., 0, 0], found[0].draws.shape) for each in posterior.reported.roots[-1:]]
    return found + [Parameter("scale", "spread_sd", each) for each in spreads]


def covariance_parameters(grouping: Grouping, covariance: np.ndarray, correlated: bool) -> list[Parameter]:
    """One factor's SDs and, if it may have any, its correlations."""
    terms, sds = grouping.terms, np.sqrt(np.einsum("...ii->i...", covariance))
    found = [Parameter("random", f"sd({term} | {grouping.name})", sds[at]) for at, term in enumerate(terms)]
    for span in spans(grouping.blocks) if correlated else ():
        for first, second in combinations(range(span.start, span.stop), 2):
            correlation = covariance[..., first, second] / (sds[first] * sds[second])
            found.append(Parameter("random", f"cor({terms[first]}, {terms[second]} | {grouping.name})", correlation))
    return found
