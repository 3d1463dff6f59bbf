"""The parameters that the paper's model reports, with their names."""

from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.posterior.parameters import Parameter, covariance_parameters, fixed_parameters


def parameters(posterior: Posterior) -> list[Parameter]:
    """The fixed effects, the smooths, sigma, the random effects' SDs and correlations, and the lasso's lambda^2."""
    design = posterior.design
    prior = posterior.model.prior
    found = fixed_parameters(design, posterior.coefficients)
    if posterior.smooths:
        found += posterior.smooths.parameters(design)
    found.append(Parameter("scale", "sigma", posterior.scale))
    for factor, grouping in enumerate(design.groupings):
        found += covariance_parameters(grouping, posterior.covariances(factor), prior.covariance.has_correlations)
    if prior.reports_penalty(design.plain, design.constant):
        found.append(Parameter("shrinkage", "lambda2", posterior.penalty))
    return found
