"""The parameters that a table reports, with their names."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxqr.design import Grouping
from jaxqr.panel import spans
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.posterior.record import Posterior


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
    design, curves = posterior.design, np.moveaxis(posterior.curves[:, :, posterior.places], 2, 0)
    coefficients = curves[..., :-1] @ posterior.basis.fixed.T
    found = [Parameter("fixed", term, coefficients[..., index]) for index, term in enumerate(design.terms)]
    if not design.groupings:
        return found
    found.append(Parameter("loading", "loading", curves[..., -1]))
    return found + [
        each._replace(draws=np.broadcast_to(each.draws, curves.shape[:3]))
        for each in shared_parameters(posterior, posterior.roots)
    ]


def shared_parameters(posterior: JointPosterior, roots: Sequence[np.ndarray]) -> list[Parameter]:
    """The SDs and correlations of a joint fit, from values of its roots with any leading axes."""
    found = []
    for grouping, transform, root in zip(posterior.design.groupings, posterior.basis.random, roots[:-1], strict=True):
        found += covariance_parameters(grouping, transform @ root @ (transform @ root).swapaxes(-1, -2), True)
    return found


def joint_draws(posterior: JointPosterior) -> list[Parameter]:
    """`joint_parameters` and the SD of the spread effects, a nuisance that is exported but has no row in a table."""
    found = joint_parameters(posterior)
    spreads = [np.broadcast_to(each[..., 0, 0], found[0].draws.shape) for each in posterior.roots[-1:]]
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
