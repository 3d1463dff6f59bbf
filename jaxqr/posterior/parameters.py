"""The parameters that a table reports, with their names."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxqr.panel import spans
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
        covariance, terms = posterior.covariances(factor), grouping.terms
        sds = np.sqrt(np.einsum("...ii->i...", covariance))
        found += [Parameter("random", f"sd({term} | {grouping.name})", sds[at]) for at, term in enumerate(terms)]
        for span in spans(grouping.blocks) if prior.covariance.has_correlations else ():
            for first, second in combinations(range(span.start, span.stop), 2):
                correlation = covariance[..., first, second] / (sds[first] * sds[second])
                found.append(
                    Parameter("random", f"cor({terms[first]}, {terms[second]} | {grouping.name})", correlation)
                )
    if prior.reports_penalty(len(design.terms), design.constant):
        found.append(Parameter("shrinkage", "lambda2", posterior.penalty))
    return found
