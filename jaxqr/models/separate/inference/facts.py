"""The paper's model, its data and its run in words."""

from dataclasses import asdict
from typing import Any

from jaxqr.analysis.facts import describe_run, design_facts, prior_units, smooth_priors
from jaxqr.models.separate.fitting.record import Posterior


def facts(posterior: Posterior) -> dict[str, str]:
    """A line on each of the data, the smoothing, the prior and the sampler, keyed by its heading."""
    design = posterior.design
    model = posterior.model
    priors = model.prior.describe(design.constant, [each.blocks for each in design.groupings])
    priors += smooth_priors(design)
    columns = "standardised" if model.prior.standardised else "raw"
    lines = dict(design_facts(design))
    if not design.is_measured:
        lines["Smoothing"] = model.smoothing.name + _values(model.smoothing)
    lines["Prior"] = f"{model.prior.name}, on {prior_units(design, columns)}: {'; '.join(priors)}"
    lines["Sampler"] = f"{model.sampler}, {describe_run(posterior.settings, posterior.scale.shape[2])}"
    return lines


def _values(choice: Any) -> str:
    return "".join(f", {name} = {value:g}" for name, value in asdict(choice).items())
